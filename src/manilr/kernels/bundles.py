"""Arithmetic on several small symmetric systems at once, one in each lane of a vector.

A bundle is an array with a row for each number and a column for each lane. A symmetric matrix is
packed as its lower triangle, row by row.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import DTypeLike

from manilr.kernels.compiler import inline, kernel
from manilr.kernels.padding import CACHE_LINE
from manilr.support.types import Array


@kernel
def zeros(rows: int, like: Array) -> Array:
    """A bundle that starts on a cache line."""
    lanes = CACHE_LINE // like.itemsize
    raw = np.zeros((rows + 1) * lanes, like.dtype)
    start = lanes - np.int64(raw.ctypes.data) % CACHE_LINE // like.itemsize
    return raw[start : start + rows * lanes].reshape(rows, lanes)


def _pointer(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    """To one row of a bundle, as a single vector."""
    data = context.make_array(kind)(context, builder, array).data
    lanes = CACHE_LINE * 8 // kind.dtype.bitwidth
    vector = ir.VectorType(context.get_value_type(kind.dtype), lanes)
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [row])


def _lanewise(combine: Callable[..., Any]) -> Any:
    """An intrinsic that sets `out[k] = combine(out[k], first[i], second[j])` in every lane.

    Left to itself, LLVM checks such short rows for overlap each time, which costs more than the
    arithmetic.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kind, pairs = signature.args[0], zip(arguments[::2], arguments[1::2], strict=True)
        pointers = [_pointer(context, builder, kind, *pair) for pair in pairs]
        vectors = (builder.load(pointer, align=4) for pointer in pointers)
        builder.store(combine(builder, *vectors), pointers[0], align=4)

    @intrinsic
    def apply(_: Any, out: Any, k: Any, first: Any, i: Any, second: Any, j: Any) -> Any:
        return types.void(out, types.int64, first, types.int64, second, types.int64), generate

    return apply


def _reciprocal_if_above(b: Any, _: Any, x: Any, floor: Any) -> Any:
    ones = x.type([1] * x.type.count)
    return b.select(b.fcmp_ordered(">", x, floor), b.fdiv(ones, x), x.type(None))


_FUSED = ("contract",)
copy = _lanewise(lambda b, out, x, y: x)
negative = _lanewise(lambda b, out, x, y: b.fneg(x))
plus = _lanewise(lambda b, out, x, y: b.fadd(x, y))
minus = _lanewise(lambda b, out, x, y: b.fsub(x, y))
product = _lanewise(lambda b, out, x, y: b.fmul(x, y))
plus_product = _lanewise(lambda b, out, x, y: b.fadd(out, b.fmul(x, y)))
less_product = _lanewise(lambda b, out, x, y: b.fsub(out, b.fmul(x, y, flags=_FUSED), flags=_FUSED))
reciprocal_if_above = _lanewise(_reciprocal_if_above)


@inline
def cell(i: int, j: int) -> int:
    return max(i, j) * (max(i, j) + 1) // 2 + min(i, j)


@kernel
def load(source: Array, first: int, out: Array) -> None:
    """Fill `out` from the rows of `source` from `first` on. Spare lanes repeat the last row."""
    for lane in range(out.shape[1]):
        row = np.uint64(min(first + lane, len(source) - 1))
        for at in range(len(out)):
            out[at, lane] = source[row, at]


@kernel
def store(source: Array, out: Array, first: int) -> None:
    for lane in range(min(source.shape[1], len(out) - first)):
        row = np.uint64(first + lane)
        for at in range(len(source)):
            out[row, at] = source[at, lane]


@kernel
def multiply(matrix: Array, vector: Array, out: Array) -> None:
    for i in range(len(vector)):
        product(out, i, matrix, cell(i, 0), vector, 0)
    for j in range(1, len(vector)):
        for i in range(len(vector)):
            plus_product(out, i, matrix, cell(i, j), vector, j)


@kernel
def invert(matrix: Array, floor: float, pivots: Array, scratch: Array) -> None:
    """Gauss-Jordan sweeps, which keep the matrix symmetric and end at minus its inverse.

    `pivots` gets the reciprocal of each pivot, or 0 for one below the share `floor` of what it
    came from: that direction is left out. `scratch` has three rows for each pivot.
    """
    side = len(pivots)
    rounding, column, scaled = 0, side, 2 * side
    for k in range(side):
        for lane in range(matrix.shape[1]):
            scratch[k, lane] = floor * abs(matrix[np.uint64(cell(k, k)), lane])
    for k in range(side):
        # Row k now regresses direction k on the earlier ones, which scales up their rounding.
        copy(pivots, k, scratch, rounding + k, scratch, 0)
        for j in range(k):
            product(scratch, column, matrix, cell(k, j), scratch, rounding + j)
            plus_product(pivots, k, matrix, cell(k, j), scratch, column)
        reciprocal_if_above(pivots, k, matrix, cell(k, k), pivots, k)
        for i in range(side):
            copy(scratch, column + i, matrix, cell(i, k), scratch, 0)
            product(scratch, scaled + i, scratch, column + i, pivots, k)
        for i in range(side):
            start = cell(i, 0)
            for j in range(i + 1):
                less_product(matrix, start + j, scratch, column + i, scratch, scaled + j)
        for i in range(side):
            copy(matrix, cell(i, k), scratch, scaled + i, scratch, 0)
        negative(matrix, cell(k, k), pivots, k, pivots, 0)
    for at in range(len(matrix)):
        negative(matrix, at, matrix, at, matrix, 0)


def for_kernels(array: Any, dtype: DTypeLike) -> Array:
    """They would compile again for any other layout."""
    return np.require(array, dtype, ["C", "W"])


def pivot_floor(dtype: DTypeLike) -> float:
    return 16 * float(np.finfo(dtype).eps)


def log_determinants(pivots: Array) -> Array:
    """Those of the inverses, from a row of `invert`'s pivots for each. It overwrites them."""
    return np.log(pivots, out=pivots, where=pivots > 0).sum(axis=1, dtype=np.float64)
