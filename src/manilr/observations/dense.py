"""A full or mostly observed array, visited in tiles of rows by BLAS."""

from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from manilr.kernels import elementwise, indexing
from manilr.kernels.threads import threads_for
from manilr.observations.base import Coverage, Products
from manilr.observations.scanning import Block
from manilr.observations.sparse import survey
from manilr.observations.stored import Stored
from manilr.support.types import Array, Pair

_TILE = 2**16  # cells, or up to four times as many where wide factors make the arithmetic dominate
_FEWEST_ROWS = 32  # below this, BLAS spends its time packing the right factor


@lru_cache
def _tiles(m: int, n: int, height: int, threads: int) -> list[list[Block]]:
    each = -(-m // height // threads)
    bounds = [m * k // (each * threads) for k in range(each * threads + 1)]
    blocks = [Block(a, b, slice(a * n, b * n)) for a, b in pairwise(bounds)]
    return [blocks[k * each : (k + 1) * each] for k in range(threads)]


class Dense(Stored):
    """The array is not copied. A gap is a weight of 0 or False, over any value."""

    tiled = True
    keeps_slopes = False

    def __init__(self, values: Array, weights: Array | None, *, came_dense: bool = True) -> None:
        shape = len(values), values.shape[1]
        super().__init__(shape, values.ravel(), None if weights is None else weights.ravel())
        self.starts, self._came_dense = np.arange(shape[0] + 1) * shape[1], came_dense

    def _shares(self, width: int, fused: bool) -> list[list[Block]]:
        m, n = self.shape
        height = max(_FEWEST_ROWS, _TILE // n, min(3 * width, 4 * _TILE // n))
        return _tiles(m, n, height, min(threads_for(m * n * (width + 32) / 8), m))

    def _sample(self, block: Block, left: Array, right: Array) -> Array:
        # Unlike matmul, dot stays in BLAS at rank one.
        return left[block.first : block.last].dot(right.T).ravel()

    def _multiply(self, block: Block, entries: Array, lefts: Any, rights: Any) -> None:
        (left, row_sums), (right, column_sums) = lefts, rights
        if not entries.size:
            if right is not None:
                row_sums[:] = right.sum(axis=0)
            if left is not None:
                column_sums += left.sum(axis=0)
            return
        tile = entries.reshape(-1, self.shape[1])
        if right is not None:
            np.matmul(tile, right, out=row_sums)
        if left is not None:
            column_sums += left.T.dot(tile).T

    def huber(
        self, cap: float, pair: Pair, by_left: Array | None, by_right: Array | None
    ) -> tuple[float, Products]:
        if self.values.size > _TILE or by_left is not pair[0] or by_right is not pair[1]:
            return super().huber(cap, pair, by_left, by_right)
        # One tile needs no scan, which would take longer than it does.
        left, right = np.asarray(pair[0], self.dtype), np.asarray(pair[1], self.dtype)
        tile = left.dot(right.T)
        value = elementwise.huber(tile.ravel(), self.values, self.weights, self.dtype.type(cap))
        return value, (tile.dot(right), tile.T.dot(left))

    def products(self, by_left: Array | None, by_right: Array | None, power: int) -> Products:
        if self.values.size > _TILE or not power:
            return super().products(by_left, by_right, power)
        tile = np.asarray(self._powers(slice(None), power), self.dtype).reshape(self.shape)
        return (
            None if by_right is None else tile.dot(np.asarray(by_right, self.dtype)),
            None if by_left is None else tile.T.dot(np.asarray(by_left, self.dtype)),
        )

    def line(self, pair: Pair, direction: Pair, rough: bool) -> Array:
        if self.values.size > _TILE:
            return super().line(pair, direction, rough)
        left, right, d_left, d_right = [np.asarray(x, self.dtype) for x in (*pair, *direction)]
        linear = d_left.dot(right.T)
        linear += left.dot(d_right.T)
        terms = left.dot(right.T).ravel(), linear.ravel(), d_left.dot(d_right.T).ravel()
        return np.array(elementwise.line(terms, self.values, self.weights))

    def huber_products(
        self, cap: float, pair: Pair, by_left: Array | None, by_right: Array | None
    ) -> Products:
        if self.weights.size or cap != np.inf:
            return super().huber_products(cap, pair, by_left, by_right)
        # The gradient is X - values, so X need not be formed.
        (left, right), (rows, columns) = pair, self.products(by_left, by_right, 1)
        return (
            None if by_right is None else left @ (right.T @ by_right) - rows,
            None if by_left is None else right @ (left.T @ by_left) - columns,
        )

    def _cells(self, positions: Array) -> Pair:
        return np.divmod(positions, self.shape[1])

    def scatter(self, entries: Array) -> Any:
        matrix = entries.reshape(self.shape)
        return matrix if self._came_dense else scipy.sparse.csr_array(matrix)

    @cached_property
    def coverage(self) -> Coverage:
        m, n = self.shape
        if not self.weights.size:
            return Coverage(np.full(m, n), np.full(n, m), 1)
        seen = self.weights.astype(bool, copy=False).reshape(m, n)
        rows, columns = seen.sum(axis=1), seen.sum(axis=0)
        if rows.max() + rows[rows > 0].min() > np.count_nonzero(columns):
            return Coverage(rows, columns, 1)  # every row shares a column with the fullest
        starts, indices, _ = indexing.compress(self.values.reshape(m, n), seen, self.count)
        return survey(starts, indices, n)
