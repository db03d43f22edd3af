"""Scattered entries in CSR order, visited by the vector kernels."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
import scipy.sparse

from manilr.kernels import entries as kernels
from manilr.kernels import indexing, padding, powers, staged
from manilr.kernels.threads import threads_for
from manilr.observations.base import Coverage, Products
from manilr.observations.scanning import Block
from manilr.observations.stored import Stored
from manilr.support.types import Array, Pair, Shape

_BLOCK = 2**16  # entries handed to NumPy at a time
_ROW_COST = 16  # starting a row takes as long as this many entries
_ROUGH_SAMPLE = 2**14  # the fewest entries that a rough line search reads
_SPARSEST, _RUN = 32, 16  # it reads at least one entry in so many, in runs of this length
_LINE_SUMS = np.array([0, 4, 1, 2, 6])  # e a, e b, a a, a b and b b, among those of the kernel
_ONE = {np.dtype(kind): np.ones(1, kind) for kind in (np.float32, np.float64)}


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
        self.starts, self.columns = starts.astype(np.int64, copy=False), columns
        self._came_dense = came_dense
        self._cuts: dict[tuple[int, int], list[list[Block]]] = {}

    def _cut(self, first: int, last: int, pieces: int) -> list[Block]:
        """Runs of whole rows that take about equally long, even if the busy ones come first."""
        work = self.starts[first : last + 1] + _ROW_COST * np.arange(last + 1 - first)
        wanted = np.linspace(work[0], work[-1], pieces + 1)[1:-1]
        bounds = sorted({first, *(first + np.searchsorted(work, wanted)).tolist(), last})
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

    def _right(self, factor: Array) -> Array:
        return padding.table([factor], self.dtype)

    def _column_sums(self, by_left: Array) -> Array:
        return padding.padded_zeros(self.shape[1], by_left.shape[1], self.dtype)

    def _frame(self, block: Block, table: Array, offset: int, width: int) -> kernels.Frame:
        scratch = padding.padded_zeros(2, width, self.dtype)
        return (block.first, block.last, offset), self.starts, self.columns, table, scratch

    def _or_ones(self, entries: Array) -> Array:
        return np.asarray(entries, self.dtype) if entries.size else _ONE[self.dtype]

    def _data(self, block: Block) -> Pair:
        return self.values[block.span], self._or_ones(self.weights[block.span])

    def _sample(self, block: Block, left: Array, right: Array) -> Array:
        out = np.empty(block.span.stop - block.span.start, self.dtype)
        kernels.sample(self._frame(block, right, 0, right.shape[1]), left, out)
        return out

    def _panels(self, block: Block, table: Any) -> Iterator[kernels.Frame]:
        """A frame for each panel of a table, if there is one, and factors with the block's rows."""
        rows, starts = block.last - block.first, self.starts[block.first :]
        for offset, width in () if table is None else padding.panels(table):
            scratch = padding.padded_zeros(2, width, self.dtype)
            yield (0, rows, offset), starts, self.columns, table, scratch

    def _multiply(self, block: Block, entries: Array, lefts: Any, rights: Any) -> None:
        (left, row_sums), (right, column_sums), entries = lefts, rights, self._or_ones(entries)
        for frame in self._panels(block, right):
            kernels.gather(frame, entries, row_sums)
        for frame in self._panels(block, column_sums):
            kernels.scatter(frame, entries, left)

    def _multiply_by_values(self, block: Block, lefts: Any, rights: Any) -> None:
        entries = self._observed(block.span), self._or_ones(self.weights[block.span])
        for frame in self._panels(block, rights[0]):
            powers.gather(frame, *entries, lefts[1])
        for frame in self._panels(block, rights[1]):
            powers.scatter(frame, *entries, lefts[0])

    def products(self, by_left: Array | None, by_right: Array | None, power: int) -> Products:
        if power > 1 or (power and self.weights.size):
            return super().products(by_left, by_right, power)
        return self.products_of(self.values if power else self.weights, by_left, by_right)

    def huber(
        self, cap: float, pair: Pair, by_left: Array | None, by_right: Array | None
    ) -> tuple[float, Products]:
        if by_left is not pair[0] or by_right is not pair[1]:
            return super().huber(cap, pair, by_left, by_right)
        left, cap = self._left(pair[0]), self.dtype.type(cap)

        def each(block: Block, rows: Array, table: Array) -> float:
            frame = self._frame(block, table, 0, table.shape[1] // 2)
            if cap == np.inf and not self.weights.size:
                return kernels.squares(frame, self.values[block.span], left, rows)
            return kernels.huber(frame, *self._data(block), cap, left, rows)

        return self._gradient(each, pair)

    def slope_products(self, fused: Any, pair: Pair) -> tuple[Array, Products]:
        predictions = np.empty(0, self.dtype)
        arguments = predictions, self._tagged(slice(None)), self.weights_of(slice(None))
        bound = fused.compiled and fused.compiled.bound(*arguments)
        if not bound or bound.program.dtype != self.dtype:
            return super().slope_products(fused, pair)
        (program, constants), left = bound, self._left(pair[0])
        arrays = [*map(np.ascontiguousarray, bound.inputs(arguments)), predictions]
        vectors = np.array([(x.ctypes.data, x.size and x.itemsize) for x in arrays], np.int64)

        def each(block: Block, rows: Array, table: Array) -> Array:
            frame, sums = self._frame(block, table, 0, table.shape[1] // 2), np.zeros(program.sums)
            staged.gradient(frame, program.address, vectors, constants, left, rows, sums)
            return sums

        sums, products = self._gradient(each, pair)
        return fused.in_parameters(sums), products

    def _gradient(self, each: Any, pair: Pair) -> tuple[Any, Products]:
        def beside_right(_: Array) -> Array:
            return padding.table([pair[1]], self.dtype, spare=1)

        return self._reduce(each, 3 * pair[0].shape[1], *pair, fused=True, column_sums=beside_right)

    @cached_property
    def _sampled(self) -> tuple[Sparse, Array, Array] | None:
        """Evenly spaced runs of entries, with the rows that they lie in and their positions."""
        size = self.values.size
        stride = min(size // _ROUGH_SAMPLE, _SPARSEST)
        if stride < 2:
            return None
        firsts = np.arange(0, size - stride * _RUN + 1, stride * _RUN)
        # Or else rows of one length could all give the same columns.
        firsts += np.random.default_rng(0).integers((stride - 1) * _RUN + 1, size=firsts.size)
        positions = (firsts[:, None] + np.arange(_RUN)).ravel()
        starts = np.searchsorted(positions, self.starts)
        rows = np.flatnonzero(np.diff(starts))
        shape, starts = (rows.size, self.shape[1]), np.append(starts[rows], positions.size)
        weights = self.weights[positions] if self.weights.size else None
        sample = Sparse(shape, starts, self.columns[positions], self.values[positions], weights)
        return sample, rows, positions

    def _copy(self, *stale: str) -> Self:
        return super()._copy("_sampled", *stale)

    def line(self, pair: Pair, direction: Pair, rough: bool) -> Array:
        if rough and self._sampled:
            sample, rows, positions = self._sampled
            self.values.take(positions, out=sample.values, mode="clip")  # they may be rewritten
            pair, direction = ((left.take(rows, 0), right) for left, right in (pair, direction))
            return sample.line(pair, direction, False) * (self.values.size / positions.size)
        lefts = self._left(pair[0]), self._left(direction[0])
        table = padding.table([pair[1], direction[1]], self.dtype)

        def each(block: Block, *_: None) -> Array:
            frame, sums = self._frame(block, table, 0, table.shape[1] // 2), np.empty((2, 4))
            kernels.line(frame, *self._data(block), *lefts, sums)
            return sums

        return self._reduce(each, 4 * lefts[0].shape[1], None, None, fused=True)[0].take(_LINE_SUMS)

    def _cells(self, positions: Array) -> Pair:
        return np.searchsorted(self.starts, positions, "right") - 1, self.columns[positions]

    def summed(self, entries: Array) -> scipy.sparse.csr_array:
        matrix = scipy.sparse.csr_array((entries, self.columns, self.starts), self.shape, copy=True)
        matrix.sum_duplicates()
        return matrix

    def scatter(self, entries: Array) -> Any:
        matrix = self.summed(entries)
        if matrix.nnz < entries.size:  # a repeated cell gets the mean of its entries
            matrix.data /= self.summed(np.ones_like(entries)).data
        matrix.eliminate_zeros()
        return matrix.toarray() if self._came_dense else matrix

    @cached_property
    def lipschitz(self) -> float:
        return indexing.heaviest_cell(self.starts, self.columns, self.weights, self.shape[1])

    @cached_property
    def coverage(self) -> Coverage:
        return survey(self.starts, self.columns, self.shape[1])
