"""Conjugate gradients on each row's own least squares, for ranks too high to form its matrix.

With r_k the rows of `table` that a row's entries meet, its system is

    (diag(shared) + ridge * I + sum_k w_k r_k r_k.T) x = ridge * mean + sum_k b_k r_k.

A product with it costs O(rank) for each entry. One row takes all its steps before the next
begins, so its part of the table is read from memory once and then stays in cache.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from manilr.kernels.compiler import inline, kernel
from manilr.kernels.vectors import INDEX, INT, Arithmetic
from manilr.support.types import Array

LANES = 16  # every row is padded with zeros to a multiple of this
_GROUP = 4  # entries taken together, which share each load and store of the vectors


def _emit_group(context: Any, b: Any, signature: Any, values: Any) -> Any:
    table, x, out = (
        context.make_array(kind)(context, b, value)
        for kind, value in zip(signature.args[:3], values[:3], strict=True)
    )
    columns, coming, weights, targets = (cgutils.unpack_tuple(b, value) for value in values[3:])
    a, vector = Arithmetic(b), ir.VectorType(weights[0].type, LANES)
    width = b.extract_value(table.shape, 1)
    count = b.udiv(width, INDEX(LANES))

    def part(pointer: Any, index: Any) -> Any:
        return b.gep(b.bitcast(pointer, vector.as_pointer()), [index])

    rows, later = (
        [a.item(table, b.mul(b.zext(column, INDEX), width)) for column in group]
        for group in (columns, coming)
    )
    byte = ir.IntType(8).as_pointer()
    kind = ir.FunctionType(ir.VoidType(), [byte, INT, INT, INT])
    prefetch = cgutils.get_or_insert_function(b.module, kind, "llvm.prefetch.p0")
    dots = [a.variable(vector(None)) for _ in rows]
    with cgutils.for_range(b, count) as loop:
        own = a.load(part(x.data, loop.index))
        for total, row in zip(dots, rows, strict=True):
            a.accumulate(total, own, a.load(part(row, loop.index)))
    sums = a.sums(*map(a.load, dots))
    slopes, cost, half = [], weights[0].type(0), weights[0].type(0.5)
    for k, (weight, target) in enumerate(zip(weights, targets, strict=True)):
        prediction = b.extract_element(sums, INT(k))
        weighted = a.times(prediction, weight)
        slopes.append(a.broadcast(a.minus(weighted, target), LANES))
        cost = a.add(cost, a.times(prediction, a.minus(a.times(weighted, half), target)))
    with cgutils.for_range(b, count) as loop:
        total = a.load(part(out.data, loop.index))
        for slope, row, wanted in zip(slopes, rows, later, strict=True):
            b.call(prefetch, [b.bitcast(part(wanted, loop.index), byte), *map(INT, (0, 3, 1))])
            total = a.add(a.times(slope, a.load(part(row, loop.index))), total)
        a.store(total, part(out.data, loop.index))
    return cost


@intrinsic
def _add_group(
    _: Any, table: Any, x: Any, out: Any, columns: Any, coming: Any, weights: Any, targets: Any
) -> Any:
    """With p_k = r_k @ x, return sum_k (w_k p_k / 2 - b_k) p_k and add its gradient to `out`.
    The `coming` rows are fetched meanwhile."""
    return table.dtype(table, x, out, columns, coming, weights, targets), _emit_group


@inline
def _four(vector: Array, k: Any, last: Any) -> Any:
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    return (
        vector[min(k, last)],
        vector[min(k + one, last)],
        vector[min(k + two, last)],
        vector[min(k + three, last)],
    )


@inline
def _scaled(four: Any, by: Any, left: int) -> Any:
    """Times `by`, and zero beyond the `left` entries that the row still has."""
    zero = by - by
    return (
        four[0] * by,
        four[1] * (by if left > 1 else zero),
        four[2] * (by if left > 2 else zero),
        four[3] * (by if left > 3 else zero),
    )


@inline
def _product(
    entries: Any, row: int, table: Array, diagonal: Array, x: Array, out: Array, with_b: Any
) -> float:
    """Write the row's matrix times `x`, less `with_b` times its sum of b_k r_k. Return the
    entries' part of the cost."""
    starts, columns, weights, targets = entries
    one, last, cost = table.dtype.type(1), np.uint64(len(columns) - 1), 0.0
    for c in range(len(x)):
        out[c] = diagonal[c] * x[c]
    end = starts[row + 1]
    for k in range(starts[row], end, _GROUP):
        at = np.uint64(k)
        cost += _add_group(
            table,
            x,
            out,
            _four(columns, at, last),
            _four(columns, at + np.uint64(2 * _GROUP), last),
            _scaled(_four(weights, at, last), one, end - k),
            _scaled(_four(targets, at, last), with_b, end - k),
        )
    return cost


@inline
def _dot(x: Array, y: Array, scales: Array) -> Any:
    total = x.dtype.type(0)
    for c in range(len(x)):
        total += x[c] * y[c] * scales[c]
    return total


@kernel
def improve(
    span: tuple[int, int],
    entries: tuple[Array, Array, Array, Array],
    table: Array,
    diagonals: tuple[Array, Array],
    priors: tuple[Array, Array],
    factor: Array,
    steps: int,
    relaxation: Any,
) -> tuple[float, float]:
    """Take `steps` steps on the rows `span` of `factor`, in place, and stretch each row's whole
    move by `relaxation`. Return the cost that they leave, without the ridge, and its decrease.

    `entries` are the CSR starts and columns, w and b. `diagonals` are `shared` and a typical
    r_k**2, which preconditions. `priors` are each row's ridge and mean. No means stand for zeros.
    """
    (shared, typical), (ridges, means) = diagonals, priors
    width, one, zero = table.shape[1], table.dtype.type(1), table.dtype.type(0)
    work = np.zeros((8, width), table.dtype)
    diagonal, inverse, slope, search = work[0], work[1], work[2], work[3]
    image, x, away, ones = work[4], work[5], work[6], work[7]
    ones += one
    cost = decrease = 0.0
    for row in range(span[0], span[1]):
        ridge, count = ridges[row], table.dtype.type(entries[0][row + 1] - entries[0][row])
        for c in range(width):
            x[c] = away[c] = factor[row, c]
            diagonal[c] = shared[c] + ridge
            inverse[c] = one / (diagonal[c] + count * typical[c])
        cost += _product(entries, row, table, diagonal, x, slope, one)
        for c in range(width if len(means) else 0):
            slope[c] -= ridge * means[row, c]
            away[c] -= means[row, c]
        cost += (_dot(x, x, shared) + ridge * _dot(away, away, ones)) / 2
        size = first = _dot(slope, slope, inverse)
        memory = zero
        for _ in range(steps):
            if not size > 1e-10 * first:
                break
            for c in range(width):
                search[c] = memory * search[c] - inverse[c] * slope[c]
            _product(entries, row, table, diagonal, search, image, zero)
            curvature = _dot(search, image, ones)
            if not curvature > 0:
                break
            length = size / curvature
            decrease += relaxation * (2 - relaxation) * length * size / 2
            for c in range(width):
                away[c] += relaxation * length * search[c]
                x[c] += relaxation * length * search[c]
                slope[c] += length * image[c]
            previous, size = size, _dot(slope, slope, inverse)
            memory = size / previous
        cost -= ridge * _dot(away, away, ones) / 2
        for c in range(width):
            factor[row, c] = x[c]
    return cost - decrease, decrease
