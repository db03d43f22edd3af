"""The parts of a step on a small problem, each in one call. At this size a call of NumPy takes
longer than its arithmetic, and so does laying out the factors for the vector kernels.

A point is one array: the rows of L, and then those of R. With offsets, it has one column more than
the rank. Entry k lies in the rows `ends[k, 0]` and `ends[k, 1]`. `data[k]` is its value and weight.
"""

import math
from typing import Any

from manilr.kernels.compiler import inline, kernel
from manilr.support.types import Array

_ORTHOGONAL, _MOST_SWEEPS = 1e-15, 30  # a cosine, which about six sweeps of rotations reach


@kernel
def huber(ends: Array, data: Array, cap: float, rank: int, x: Array, gradient: Array) -> float:
    """Huber's loss at `x`. Its gradient is added to the last argument."""
    total, offsets = 0.0, x.shape[1] > rank
    for k in range(len(ends)):
        i, j = ends[k, 0], ends[k, 1]
        error = x[i, rank] + x[j, rank] - data[k, 0] if offsets else -data[k, 0]
        for c in range(rank):
            error += x[i, c] * x[j, c]
        clipped = cap if error > cap else -cap if error < -cap else error
        slope = data[k, 1] * clipped
        total += slope * (error - clipped / 2)
        for c in range(rank):
            gradient[i, c] += slope * x[j, c]
            gradient[j, c] += slope * x[i, c]
        if offsets:
            gradient[i, rank] += slope
            gradient[j, rank] += slope
    return total


@kernel
def line(ends: Array, data: Array, rank: int, x: Array, move: Array) -> Any:
    """At `x + t * move` the errors are e + t a + t**2 b: weighted sums of e b, a a, a b, b b."""
    eb = aa = ab = bb = 0.0
    for k in range(len(ends)):
        i, j = ends[k, 0], ends[k, 1]
        e, a, b = -1.0 * data[k, 0], 0.0, 0.0
        if x.shape[1] > rank:
            e, a = e + x[i, rank] + x[j, rank], a + move[i, rank] + move[j, rank]
        for c in range(rank):
            e += x[i, c] * x[j, c]
            a += move[i, c] * x[j, c] + x[i, c] * move[j, c]
            b += move[i, c] * move[j, c]
        weight = data[k, 1]
        eb, aa = eb + weight * e * b, aa + weight * a * a
        ab, bb = ab + weight * a * b, bb + weight * b * b
    return eb, aa, ab, bb


@inline
def _factorise(block: Array, floor: float) -> None:
    """Cholesky's lower triangle in place, with the reciprocals on its diagonal. A direction that
    is lost in rounding gets zeros, and so takes no step."""
    for a in range(len(block)):
        for b in range(a + 1):
            rest = block[a, b]
            for c in range(b):
                rest -= block[a, c] * block[b, c]
            if b < a:
                block[a, b] = rest * block[b, b]
            else:
                block[a, a] = 1 / math.sqrt(rest) if rest > floor * block[a, a] else 0.0


@kernel
def precondition(
    m: int, totals: Array, x: Array, metrics: Array, floor: float, work: Array, vector: Array
) -> None:
    """Solve in place with `totals[i] * moment + metric` in each row, where the moment is the
    weighted mean of the other factor's outer products. `work` is two squares."""
    moment, block, rank = work[0], work[1], work.shape[1]
    for side in range(2):
        first, last = (m, len(x)) if side else (0, m)
        begin, end = (0, m) if side else (m, len(x))
        total, shared = 0.0, True
        for j in range(begin, end):
            total += totals[j]
        for a in range(rank):
            for b in range(a + 1):
                product = 0.0
                for j in range(begin, end):
                    product += totals[j] * x[j, a] * x[j, b]
                moment[a, b] = product / total
            shared = shared and metrics[side, a, a] == 0
        for i in range(first, last):
            scale = 1 / totals[i] if totals[i] > 0 else 0.0
            if i == first or not shared:  # without a metric, the blocks differ only in scale
                weight = 1.0 if shared else totals[i]
                for a in range(rank):
                    for b in range(a + 1):
                        block[a, b] = weight * moment[a, b] + metrics[side, a, b]
                _factorise(block, floor)
            for a in range(rank):
                rest = vector[i, a] * (scale if shared else 1.0)
                for c in range(a):
                    rest -= block[a, c] * vector[i, c]
                vector[i, a] = rest * block[a, a]
            for a in range(rank - 1, -1, -1):
                rest = 1.0 * vector[i, a]
                for c in range(a + 1, rank):
                    rest -= block[c, a] * vector[i, c]
                vector[i, a] = rest * block[a, a]
            if x.shape[1] > rank:
                vector[i, rank] *= scale


@kernel
def _dot(x: Array, a: int, b: int, length: int) -> float:
    total = 0.0
    for i in range(length):
        total += x[a, i] * x[b, i]
    return total


@kernel
def _triangle(columns: Array, out: Array) -> None:
    """The triangle of a QR factorisation by modified Gram-Schmidt, which is as accurate as
    Householder's. It overwrites the `columns`, which are given as rows."""
    rank, length = columns.shape
    for a in range(rank):
        inverse = 1 / math.sqrt(_dot(columns, a, a, length))
        for b in range(a, rank):
            out[a, b] = _dot(columns, a, b, length) * inverse
            for i in range(length if b > a else 0):
                columns[b, i] -= out[a, b] * inverse * columns[a, i]


@kernel
def gauge(left: Array, right: Array, work: Array, out: Array) -> bool:
    """`linalg.gauge` of the transposed factors, which it overwrites, by Jacobi's rotations of the
    rows of the core. `work` is zeros for the triangles. `out` gets A, then B, then s.

    The values come in any order, and may be NaN at a lower rank. It returns whether it converged.
    """
    r, first, second = len(left), work[0], work[1]
    _triangle(left, first)
    _triangle(right, second)
    # Each row holds one of the core, and one of the first triangle, which turns along with it.
    rows = work[2:].reshape(r, 2 * r)
    for a in range(r):
        for b in range(r):
            rows[a, r + b] = first[a, b]
            for c in range(r):
                rows[a, b] += first[a, c] * second[b, c]
    sweeps, turned = 0, True
    while turned and sweeps < _MOST_SWEEPS:
        sweeps, turned = sweeps + 1, False
        for a in range(r):
            for b in range(a):
                aa, bb, ab = _dot(rows, a, a, r), _dot(rows, b, b, r), _dot(rows, a, b, r)
                if abs(ab) > _ORTHOGONAL * math.sqrt(aa) * math.sqrt(bb):
                    turned, angle = True, 0.5 * math.atan(2 * ab / (aa - bb))
                    cos, sin = math.cos(angle), math.sin(angle)
                    for c in range(2 * r):
                        x, y = rows[a, c], rows[b, c]
                        rows[a, c], rows[b, c] = cos * x + sin * y, cos * y - sin * x
    for a in range(r):
        out[2 * r, a] = value = math.sqrt(_dot(rows, a, a, r))
        for b in range(r):
            out[r + b, a], total = rows[a, r + b] / math.sqrt(value), 0.0
            for c in range(r):
                total += rows[a, c] * second[c, b]
            out[b, a] = total / value / math.sqrt(value)
    return not turned
