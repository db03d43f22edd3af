"""One small symmetric system for each row of a factor.

A symmetric d x d matrix is packed as its lower triangle, row by row. A row's Gram matrix is the
sum of the packed outer products of the columns that it observes, so the kernel that multiplies
the data by a factor also builds these systems.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from manilr.kernels import bundles
from manilr.kernels.compiler import kernel
from manilr.kernels.threads import run_over_rows
from manilr.support.types import Array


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
    packed: Array, scales: Array, shift: Array, floor: float, out: Array, pivots: Array
) -> None:
    size, side = out.shape[1], pivots.shape[1]
    system, common = bundles.zeros(size, out), bundles.zeros(size, out)
    scale, own, work = bundles.zeros(1, out), bundles.zeros(side, out), bundles.zeros(3 * side, out)
    bundles.load(shift, 0, common)
    for first in range(0, len(packed), scale.shape[1]):
        bundles.load(packed, first, system)
        bundles.load(scales, first, scale)
        for at in range(size):
            bundles.product(system, at, system, at, scale, 0)
            bundles.plus(system, at, system, at, common, at)
        bundles.invert(system, floor, own, work)
        bundles.store(system, out, first)
        bundles.store(own, pivots, first)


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


@kernel
def _congruent(packed: Array, change: Array, out: Array) -> None:
    rows, columns = change.shape
    old, new = bundles.zeros(packed.shape[1], out), bundles.zeros(out.shape[1], out)
    image, basis = bundles.zeros(rows, out), bundles.zeros(rows * columns, out)
    bundles.load(change.T.copy().reshape(1, -1), 0, basis)
    for first in range(0, len(packed), old.shape[1]):
        bundles.load(packed, first, old)
        new[:] = 0
        for i in range(columns):
            bundles.multiply(old, basis[i * rows : (i + 1) * rows], image)
            for k in range(rows):
                for j in range(i + 1):
                    bundles.plus_product(new, bundles.cell(i, j), image, k, basis, j * rows + k)
        bundles.store(new, out, first)


def congruent(packed: Array, change: Array) -> Array:
    """`change.T @ A @ change` for each packed matrix A."""
    packed, change = (bundles.for_kernels(x, packed.dtype) for x in (packed, change))
    out = np.empty((len(packed), packed_size(change.shape[1])), packed.dtype)
    work = len(change) * change.size
    run_over_rows(lambda rows: _congruent(packed[rows], change, out[rows]), len(packed), work)
    return out


def invert(
    packed: Array, shift: Array, scales: Array | float = 1.0, log_determinants: Array | None = None
) -> Array:
    """The packed inverses of `scales[i] * packed[i] + shift`, for a square `shift`.

    Any columns of `packed` after its matrices are ignored. Each matrix must be positive
    semidefinite. A direction that it does not determine is left out, so that a row with too few
    entries gets a finite solution. `log_determinants` is filled with those of the inverses.
    """
    (count, _), side, dtype = packed.shape, len(shift), packed.dtype
    each = np.broadcast_to(scales, count)[:, None]
    packed, each, shift = (bundles.for_kernels(x, dtype) for x in (packed, each, pack(shift)[None]))
    out, pivots = np.empty((count, shift.size), dtype), np.empty((count, side), dtype)

    def eliminate(rows: slice) -> None:
        _invert(
            packed[rows], each[rows], shift, bundles.pivot_floor(dtype), out[rows], pivots[rows]
        )

    run_over_rows(eliminate, count, side**3 + 8 * side**2)
    if log_determinants is not None:
        log_determinants[:] = bundles.log_determinants(pivots)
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
