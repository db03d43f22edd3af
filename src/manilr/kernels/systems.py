"""One small symmetric system for each row of a factor.

A symmetric d x d matrix is packed as its lower triangle, row by row. A row's Gram matrix is the
sum of the packed outer products of the columns that it observes, so the kernel that multiplies
the data by a factor also builds these systems.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from manilr.kernels.compiler import inline, kernel
from manilr.kernels.padding import padded_zeros
from manilr.kernels.threads import run_over_rows
from manilr.support.types import Array

_BUNDLE = 64  # bytes of systems that are eliminated side by side, one in each vector lane


def packed_size(side: Any) -> Any:
    return side * (side + 1) // 2


@cache
def _positions(side: int) -> tuple[Array, Array]:
    """Where each packed entry lies in the flat square, and each of the square's in the packed."""
    index = np.arange(side)
    rows, columns = np.tril_indices(side)
    high, low = np.maximum.outer(index, index), np.minimum.outer(index, index)
    return rows * side + columns, packed_size(high) + low


def pack(matrices: Array) -> Array:
    *batch, side, _ = matrices.shape
    return matrices.reshape(*batch, side * side).take(_positions(side)[0], axis=-1)


def unpack(packed: Array) -> Array:
    return packed.take(_positions(math.isqrt(2 * packed.shape[-1]))[1], axis=-1)


def traces(first: Array, second: Array) -> Array:
    """trace(A @ B) for each pair of packed matrices."""
    side = math.isqrt(2 * first.shape[-1])
    return np.einsum("ij,ij,j->i", first, second, pack(2 - np.eye(side, dtype=first.dtype)))


@inline
def _cell(i: int, j: int) -> int:
    return max(i, j) * (max(i, j) + 1) // 2 + min(i, j)


@kernel
def _add_outer(vectors: Array, out: Array) -> None:
    for row in range(len(vectors)):
        at = 0
        for i in range(vectors.shape[1]):
            for j in range(i + 1):
                out[row, np.uint64(at + j)] += vectors[row, i] * vectors[row, j]
            at += i + 1


def _bundle(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    """A pointer to one row of a work array, as a single vector."""
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(context.get_value_type(kind.dtype), _BUNDLE * 8 // kind.dtype.bitwidth)
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [row])


def _lanewise(combine: Callable[..., Any]) -> Any:
    """An intrinsic that sets `out[k] = combine(out[k], first[i], second[j])` in every lane.

    Left to itself, LLVM checks such short rows for overlap each time, which costs more than the
    arithmetic.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kind, pairs = signature.args[0], zip(arguments[::2], arguments[1::2], strict=True)
        pointers = [_bundle(context, builder, kind, *pair) for pair in pairs]
        vectors = (builder.load(pointer, align=4) for pointer in pointers)
        builder.store(combine(builder, *vectors), pointers[0], align=4)

    @intrinsic
    def apply(_: Any, out: Any, k: Any, first: Any, i: Any, second: Any, j: Any) -> Any:
        return types.void(out, types.int64, first, types.int64, second, types.int64), generate

    return apply


_FUSED = ("contract",)
_copy = _lanewise(lambda b, out, x, y: x)
_product = _lanewise(lambda b, out, x, y: b.fmul(x, y))
_plus_product = _lanewise(lambda b, out, x, y: b.fadd(out, b.fmul(x, y)))
_less_product = _lanewise(
    lambda b, out, x, y: b.fsub(out, b.fmul(x, y, flags=_FUSED), flags=_FUSED)
)


@kernel
def _invert(
    packed: Array, scales: Array, shift: Array, floor: float, work: Array, out: Array, pivots: Array
) -> None:
    """Gauss-Jordan sweeps, which keep the matrix symmetric and end at minus its inverse.

    `work` has a column for each lane, and rows for the matrix and then for scratch. Unless it is
    empty, `pivots` gets the reciprocal of each pivot, or 0 for one that was left out.
    """
    size, lanes = shift.size, work.shape[1]
    side = (len(work) - size - 1) // 3
    rounding, column, scaled, inverse = size, size + side, size + 2 * side, size + 3 * side
    for first in range(0, len(packed), lanes):
        for lane in range(lanes):
            row = min(first + lane, len(packed) - 1)
            scale = scales[row]
            for at in range(size):
                work[at, lane] = scale * packed[row, at] + shift[at]
        for k in range(side):
            for lane in range(lanes):
                work[rounding + k, lane] = floor * abs(work[_cell(k, k), lane])
        for k in range(side):
            # Row k now regresses direction k on the earlier ones, which scales up their rounding.
            _copy(work, inverse, work, rounding + k, work, 0)
            for j in range(k):
                _product(work, column, work, _cell(k, j), work, rounding + j)
                _plus_product(work, inverse, work, _cell(k, j), work, column)
            for lane in range(lanes):
                pivot = work[_cell(k, k), lane]
                work[inverse, lane] = 1 / pivot if pivot > work[inverse, lane] else 0.0
            for lane in range(min(lanes, len(pivots) - first)):
                pivots[first + lane, k] = work[inverse, lane]
            for i in range(side):
                _copy(work, column + i, work, _cell(i, k), work, 0)
                _product(work, scaled + i, work, column + i, work, inverse)
            for i in range(side):
                start = _cell(i, 0)
                for j in range(i + 1):
                    _less_product(work, start + j, work, column + i, work, scaled + j)
            for i in range(side):
                _copy(work, _cell(i, k), work, scaled + i, work, 0)
            for lane in range(lanes):
                work[_cell(k, k), lane] = -work[inverse, lane]
        for lane in range(min(lanes, len(packed) - first)):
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


def invert(
    packed: Array, shift: Array, scales: Array | float = 1.0, log_determinants: Array | None = None
) -> Array:
    """The packed inverses of `scales[i] * packed[i] + shift`, for a square `shift`.

    Any columns of `packed` after its matrices are ignored. Each matrix must be positive
    semidefinite. A direction that it does not determine is left out, so that a row with too few
    entries gets a finite solution. `log_determinants` is filled with those of the inverses.
    """
    packed, side = np.ascontiguousarray(packed), len(shift)
    shift = pack(shift).astype(np.float64)
    each = np.array(np.broadcast_to(scales, len(packed)), np.float64)
    floor = 16 * float(np.finfo(packed.dtype).eps)
    out = np.empty((len(packed), shift.size), packed.dtype)

    def eliminate(rows: slice) -> None:
        work = padded_zeros(shift.size + 3 * side + 1, _BUNDLE // out.itemsize, out.dtype)
        pivots = np.empty((0 if log_determinants is None else len(out[rows]), side), out.dtype)
        _invert(packed[rows], each[rows], shift, floor, work, out[rows], pivots)
        if log_determinants is not None:
            logarithms = np.log(pivots, out=pivots, where=pivots > 0)
            log_determinants[rows] = logarithms.sum(axis=1, dtype=np.float64)

    run_over_rows(eliminate, len(packed), side**3 + 8 * side**2)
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
