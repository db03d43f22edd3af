"""One small symmetric system for each row of a factor.

A symmetric d x d matrix is packed as its lower triangle, row by row. A row's Gram matrix is the
sum of the packed outer products of the columns that it observes, so the kernel that multiplies
the data by a factor also builds these systems.
"""

import math

import numpy as np

from manilr.kernels.compiler import kernel
from manilr.kernels.threads import run_over_rows
from manilr.support.types import Array

_LANES = 32  # systems eliminated side by side, one in each vector lane


def packed_size(side: int) -> int:
    return side * (side + 1) // 2


def pack(matrices: Array) -> Array:
    rows, columns = np.tril_indices(matrices.shape[-1])
    return matrices[..., rows, columns]


def unpack(packed: Array) -> Array:
    index = np.arange(math.isqrt(2 * packed.shape[-1]))
    return packed[..., packed_size(np.maximum.outer(index, index)) + np.minimum.outer(index, index)]


def traces(first: Array, second: Array) -> Array:
    """trace(A @ B) for each pair of packed matrices."""
    side = math.isqrt(2 * first.shape[-1])
    return np.einsum("ij,ij,j->i", first, second, pack(2 - np.eye(side, dtype=first.dtype)))


@kernel
def _add_outer(vectors: Array, out: Array) -> None:
    for row in range(len(vectors)):
        at = 0
        for i in range(vectors.shape[1]):
            for j in range(i + 1):
                out[row, np.uint64(at + j)] += vectors[row, i] * vectors[row, j]
            at += i + 1


@kernel
def _invert(
    packed: Array, scales: Array, shift: Array, side: int, floor: float, out: Array
) -> None:
    """Gauss-Jordan sweeps, which keep the matrix symmetric and end at minus its inverse."""
    size = shift.size
    work, diagonal = np.empty((size, _LANES)), np.empty((side, _LANES))
    column, scaled, inverse = np.empty((side, _LANES)), np.empty((side, _LANES)), np.empty(_LANES)
    for first in range(0, len(packed), _LANES):
        for lane in range(_LANES):
            row = min(first + lane, len(packed) - 1)
            for at in range(size):
                work[at, lane] = scales[row] * packed[row, at] + shift[at]
        for k in range(side):
            for lane in range(_LANES):
                diagonal[k, lane] = work[k * (k + 3) // 2, lane]
        for k in range(side):
            for lane in range(_LANES):
                pivot = work[k * (k + 3) // 2, lane]
                inverse[lane] = 1 / pivot if pivot > floor * abs(diagonal[k, lane]) else 0.0
            for i in range(side):
                cell = np.uint64(max(i, k) * (max(i, k) + 1) // 2 + min(i, k))
                for lane in range(_LANES):
                    column[i, lane] = work[cell, lane]
                    scaled[i, lane] = work[cell, lane] * inverse[lane]
            for i in range(side):
                for j in range(i + 1):
                    cell = np.uint64(i * (i + 1) // 2 + j)
                    for lane in range(_LANES):
                        work[cell, lane] -= column[i, lane] * scaled[j, lane]
            for i in range(side):
                cell = np.uint64(max(i, k) * (max(i, k) + 1) // 2 + min(i, k))
                for lane in range(_LANES):
                    work[cell, lane] = -inverse[lane] if i == k else scaled[i, lane]
        for lane in range(min(_LANES, len(packed) - first)):
            for at in range(size):
                out[first + lane, at] = -work[at, lane]


@kernel
def _multiply(packed: Array, vectors: Array, out: Array) -> None:
    for row in range(len(vectors)):
        at = 0
        for i in range(vectors.shape[1]):
            total = packed[row, at + i] * vectors[row, i]
            for j in range(i):
                entry = packed[row, np.uint64(at + j)]
                total += entry * vectors[row, j]
                out[row, j] += entry * vectors[row, i]
            out[row, i] = total
            at += i + 1


def outer(vectors: Array, onto: Array | None = None) -> Array:
    """Each row's packed outer product, added to the leading columns of `onto` if it is given."""
    vectors = np.ascontiguousarray(vectors)
    size = packed_size(vectors.shape[1])
    out = np.zeros((len(vectors), size), vectors.dtype) if onto is None else onto
    run_over_rows(lambda rows: _add_outer(vectors[rows], out[rows]), len(vectors), 8 * size)
    return out


def invert(packed: Array, shift: Array, scales: Array | float = 1.0) -> Array:
    """The packed inverses of `scales[i] * packed[i] + shift`, for a square `shift`.

    Each must be positive semidefinite. A direction that it does not determine is left out, so
    that a row with too few entries gets a finite solution.
    """
    packed, side = np.ascontiguousarray(packed), len(shift)
    shift = pack(shift).astype(np.float64)
    each = np.array(np.broadcast_to(scales, len(packed)), np.float64)
    floor = 50 * float(np.finfo(packed.dtype).eps)
    out = np.empty((len(packed), shift.size), packed.dtype)
    run_over_rows(
        lambda rows: _invert(packed[rows], each[rows], shift, side, floor, out[rows]),
        len(packed),
        side**3 + 8 * side**2,
    )
    return out


def multiply(packed: Array, vectors: Array) -> Array:
    """Each packed matrix times its own row of `vectors`."""
    packed = np.ascontiguousarray(packed)
    vectors = np.ascontiguousarray(vectors, packed.dtype)
    out = np.empty_like(vectors)
    run_over_rows(
        lambda rows: _multiply(packed[rows], vectors[rows], out[rows]),
        len(vectors),
        8 * vectors.shape[1] ** 2,
    )
    return out
