"""A pass over entries in memory, in blocks of whole rows that are small enough to stay in cache.

A kind of storage says how to cut blocks, sample a block and multiply by one.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from manilr.kernels.threads import run_each
from manilr.observations.base import Observations, Products
from manilr.support.types import Array, Pair


def _once_each(prepare: Callable[[Array], Array], by: Any, factors: list[Array]) -> list[Any]:
    """`by`, which may be None or one of the factors, and then the factors: all prepared."""
    ready = None if by is None else prepare(by)
    return [ready, *[ready if factor is by else prepare(factor) for factor in factors]]


class Block(NamedTuple):
    """Rows `first` to `last`, whose entries are `span` of each per-entry vector."""

    first: int
    last: int
    span: slice


class Scanned(Observations):
    @abstractmethod
    def _shares(self, width: int, fused: bool) -> list[list[Block]]:
        """Each thread's blocks, for factors of this total width. A fused kernel keeps no vector
        for its block, which can then be of any size."""

    @abstractmethod
    def _sample(self, block: Block, left: Array, right: Array) -> Array: ...

    @abstractmethod
    def _multiply(self, block: Block, entries: Array, lefts: Any, rights: Any) -> None:
        """With lefts = (L, P) and rights = (R, Q), set P to G @ R and add G.T @ L to Q, where they
        are not None. G holds `entries`, or ones if that is empty. L and P have the block's rows."""

    @abstractmethod
    def _powers(self, span: slice, power: int) -> Array:
        """W * values**power, which is empty if they are all 1."""

    def _left(self, factor: Array) -> Array:
        """A left factor as the blocks take it. Kernels would compile again for a read-only one."""
        factor = np.ascontiguousarray(factor, self.dtype)
        return factor if factor.flags.writeable else factor.copy()

    def _right(self, factor: Array) -> Array:
        return self._left(factor)

    def _column_sums(self, by_left: Array) -> Array:
        """Where one thread sums a product with `by_left`, in the leading columns."""
        return np.zeros((self.shape[1], by_left.shape[1]), self.dtype)

    def scan(
        self,
        visit: Callable[..., tuple[Array | None, Any]],
        pairs: Sequence[Pair] = (),
        by_left: Array | None = None,
        by_right: Array | None = None,
        fused: bool = False,
    ) -> tuple[Any, Products]:
        """Call `visit(span, *predictions)` on each block, with a prediction for each pair.

        It returns that block of a matrix, and something to sum. The result is the sum, and the
        products of that matrix.
        """
        left, *lefts = _once_each(self._left, by_left, [pair[0] for pair in pairs])
        right, *rights = _once_each(self._right, by_right, [pair[1] for pair in pairs])

        def each(block: Block, row_sums: Any, column_sums: Any) -> Any:
            entries, part = visit(block.span, *map(self._sample, repeat(block), lefts, rights))
            if entries is not None:
                entries = np.ascontiguousarray(entries, self.dtype)
                own = [x if x is None else x[block.first : block.last] for x in (left, row_sums)]
                self._multiply(block, entries, own, (right, column_sums))
            return part

        width = sum([x.shape[1] for x in (by_left, by_right, *lefts) if x is not None])
        return self._reduce(each, width, by_left, by_right, fused)

    def products_of(
        self, entries: Array, by_left: Array | None, by_right: Array | None
    ) -> Products:
        """Products of a per-entry vector, or of ones if it is empty."""
        fused = entries.dtype == self.dtype  # or else each block is converted
        return self.scan(lambda span: (entries[span], 0), (), by_left, by_right, fused)[1]

    def _multiply_by_values(self, block: Block, lefts: Any, rights: Any) -> None:
        """`_multiply` by W * values, but by W * values**2 in the first column."""
        for power, columns in ((2, slice(1)), (1, slice(1, None))):
            own = [x if x is None else x[:, columns] for x in (*lefts, *rights)]
            self._multiply(block, self._powers(block.span, power), own[:2], own[2:])

    def each_row_sums(self, tables: Pair, visit: Callable[[slice, Pair], None]) -> None:
        first, second = map(self._right, tables)

        def work(blocks: list[Block]) -> None:
            for block in blocks:
                rows = slice(block.first, block.last)
                a, b = (
                    np.empty((rows.stop - rows.start, x.shape[1]), x.dtype) for x in (first, second)
                )
                self._multiply(block, self._powers(block.span, 0), (None, a), (first, None))
                self._multiply_by_values(block, (None, b), (second, None))
                visit(rows, (a, b))

        run_each(work, self._shares(sum(x.shape[1] for x in tables), False))

    def column_sums(self, tables_at: Callable[[slice], Pair]) -> Pair:
        empty = tables_at(slice(0, 0))

        def work(blocks: list[Block]) -> Pair:
            a, b = map(self._column_sums, empty)
            for block in blocks:
                first, second = tables_at(slice(block.first, block.last))
                self._multiply(block, self._powers(block.span, 0), (first, None), (None, a))
                self._multiply_by_values(block, (second, None), (None, b))
            return a, b

        (a, b), *others = run_each(work, self._shares(sum(x.shape[1] for x in empty), False))
        for other in others:
            a += other[0]
            b += other[1]
        return a, b

    def _reduce(
        self,
        each: Callable[..., Any],
        width: int,
        by_left: Array | None,
        by_right: Array | None,
        fused: bool = False,
        column_sums: Callable[[Array], Array] | None = None,
    ) -> tuple[Any, Products]:
        """Sum `each(block, P, Q)`. Threads share P by rows, and each has a Q of its own."""
        rows = (
            None if by_right is None else np.zeros((self.shape[0], by_right.shape[1]), self.dtype)
        )
        new = column_sums or self._column_sums

        def work(blocks: list[Block]) -> tuple[Any, Any]:
            columns = None if by_left is None else new(by_left)
            total = each(blocks[0], rows, columns)
            for block in blocks[1:]:
                total = total + each(block, rows, columns)
            return total, columns

        shares = self._shares(width, fused)
        (total, columns), *others = run_each(work, shares) if shares[1:] else [work(shares[0])]
        if by_left is not None:
            columns = np.ascontiguousarray(columns[:, : by_left.shape[1]])
        for part, more in others:
            total = total + part
            if by_left is not None:
                columns += more[:, : by_left.shape[1]]
        return total, (rows, columns)
