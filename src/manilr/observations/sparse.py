"""Scattered entries in CSR order, visited by the vector kernels."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from manilr.kernels import entries as kernels
from manilr.kernels import indexing, lanes
from manilr.kernels.threads import threads_for
from manilr.observations.base import Coverage, Products
from manilr.observations.stored import Block, Stored
from manilr.support.types import Array, Pair, Shape

_BLOCK = 2**15  # entries handed to NumPy at a time


def survey(starts: Array, columns: Array, width: int) -> Coverage:
    counts, labels = indexing.survey(starts, columns, width)
    blocks = np.count_nonzero((labels == np.arange(width)) & (counts > 0))
    return Coverage(np.diff(starts), counts, int(blocks))


class Sparse(Stored):
    """Columns need not be sorted within a row, and a cell may be observed more than once."""

    def __init__(
        self,
        shape: Shape,
        starts: Array,
        columns: Array,
        values: Array,
        weights: Array | None = None,
        *,
        came_dense: bool = False,
    ) -> None:
        super().__init__(shape, values, weights)
        self.starts, self.columns, self._came_dense = starts, columns, came_dense
        self._cuts: dict[tuple[int, int], list[list[Block]]] = {}

    def _cut(self, first: int, last: int, pieces: int) -> list[Block]:
        """Runs of whole rows with about equal numbers of entries."""
        wanted = np.linspace(self.starts[first], self.starts[last], pieces + 1)[1:-1]
        bounds = sorted({first, *np.searchsorted(self.starts, wanted).tolist(), last})
        return [Block(a, b, slice(self.starts[a], self.starts[b])) for a, b in pairwise(bounds)]

    def _shares(self, width: int, fused: bool) -> list[list[Block]]:
        block_size = 2**62 if fused else _BLOCK
        size, (m, n) = self.values.size, self.shape
        # Each thread sums into a right factor of its own, which must not outweigh its entries.
        threads = min(threads_for(size * (width + 16)), 1 + size // (2 * n))
        if (threads, block_size) not in self._cuts:
            self._cuts[threads, block_size] = [
                self._cut(first, last, 1 + (span.stop - span.start) // block_size)
                for first, last, span in self._cut(0, m, threads)
            ]
        return self._cuts[threads, block_size]

    def _prepare(self, factor: Array) -> Array:
        return lanes.pad(factor, self.dtype)

    def _zeros(self, rows: int, width: int) -> Array:
        return lanes.padded_zeros(rows, width, self.dtype)

    def _rows(self, block: Block) -> tuple[int, int, Array, Array]:
        return block.first, block.last, self.starts, self.columns

    def _sample(self, block: Block, left: Array, right: Array) -> Array:
        return kernels.sample(*self._rows(block), left, right)

    def _multiply(self, block: Block, entries: Array, lefts: Any, rights: Any) -> None:
        absent = np.empty((0, 0), self.dtype)
        lefts, rights = (tuple(absent if x is None else x for x in xs) for xs in (lefts, rights))
        kernels.products(*self._rows(block), entries, lefts, rights)

    def huber(
        self, cap: float, pair: Pair, by_left: Array | None, by_right: Array | None
    ) -> tuple[float, Products]:
        if by_left is not pair[0] or by_right is not pair[1]:
            return super().huber(cap, pair, by_left, by_right)
        left, right = map(self._prepare, pair)
        data = self.values, self.weights, self.dtype.type(cap)

        def each(block: Block, rows: Array, columns: Array) -> float:
            return kernels.huber_gradient(*self._rows(block), *data, (left, rows), (right, columns))

        return self._reduce(each, 3 * left.shape[1], *pair, fused=True)

    def line(self, left: Array, right: Array, d_left: Array, d_right: Array) -> Array:
        a, da, b, db = map(self._prepare, (left, d_left, right, d_right))

        def each(block: Block, *_: None) -> Array:
            return kernels.line(*self._rows(block), self.values, self.weights, (a, da), (b, db))

        return self._reduce(each, 4 * a.shape[1], None, None, fused=True)[0]

    def _cells(self, positions: Array) -> Pair:
        return np.searchsorted(self.starts, positions, "right") - 1, self.columns[positions]

    def _summed(self, entries: Array) -> scipy.sparse.csr_array:
        matrix = scipy.sparse.csr_array((entries, self.columns, self.starts), self.shape, copy=True)
        matrix.sum_duplicates()
        return matrix

    def scatter(self, entries: Array) -> Any:
        matrix = self._summed(entries)
        if matrix.nnz < entries.size:  # a repeated cell gets the mean of its entries
            matrix.data /= self._summed(np.ones_like(entries)).data
        matrix.eliminate_zeros()
        return matrix.toarray() if self._came_dense else matrix

    @cached_property
    def lipschitz(self) -> float:
        weights = self.weights if self.weights.size else np.ones_like(self.values)
        return float(self._summed(weights).data.max())

    @cached_property
    def coverage(self) -> Coverage:
        return survey(self.starts, self.columns, self.shape[1])
