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

_BLOCK = 2**16  # entries handed to NumPy at a time
_CACHE = 2**18  # bytes: half of a small second-level cache
_SHORTEST_RUN = 32
_ROUGH_SAMPLE = 2**15  # the fewest entries that a rough line search reads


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

    def _bands(self, *rights: Array) -> int:
        """Enough bands for their share of `rights` to stay in cache, while runs stay long."""
        wanted = -(-sum(right.nbytes for right in rights) // _CACHE)
        return max(1, min(wanted, self.values.size // self.shape[0] // _SHORTEST_RUN))

    def _rows(self, block: Block, bands: int) -> tuple[kernels.Rows, Array, Array]:
        return (block.first, block.last, bands), self.starts, self.columns

    def _sample(self, block: Block, left: Array, right: Array) -> Array:
        out = np.empty(block.span.stop - block.span.start, self.dtype)
        kernels.sample(*self._rows(block, self._bands(right)), left, right, out)
        return out

    def _multiply(self, block: Block, entries: Array, lefts: Any, rights: Any) -> None:
        absent = np.empty((0, 0), self.dtype)
        lefts, rights = (tuple(absent if x is None else x for x in xs) for xs in (lefts, rights))
        kernels.products(*self._rows(block, self._bands(*rights)), entries, lefts, rights)

    def huber(
        self, cap: float, pair: Pair, by_left: Array | None, by_right: Array | None
    ) -> tuple[float, Products]:
        if by_left is not pair[0] or by_right is not pair[1]:
            return super().huber(cap, pair, by_left, by_right)
        left, right = map(self._prepare, pair)
        data = self.values, self.weights, self.dtype.type(cap)

        def each(block: Block, rows: Array, columns: Array) -> float:
            where = self._rows(block, self._bands(right, columns))
            return kernels.huber_gradient(*where, *data, (left, rows), (right, columns))

        return self._reduce(each, 3 * left.shape[1], *pair, fused=True)

    def line(self, pair: Pair, direction: Pair, rough: bool) -> Array:
        a, b, da, db = map(self._prepare, (*pair, *direction))
        stride = min(max(self.values.size // _ROUGH_SAMPLE, 1), 8) if rough else 1
        bands = -(-self._bands(b, db) // stride) * stride  # so that every row and column is met
        data = self.values, self.weights, stride

        def each(block: Block, *_: None) -> Array:
            return kernels.line(*self._rows(block, bands), *data, (a, da), (b, db))

        return self._reduce(each, 4 * a.shape[1] // stride, None, None, fused=True)[0]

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
