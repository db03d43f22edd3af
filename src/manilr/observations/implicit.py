"""Implicit feedback: some observed entries, and a zero of a small weight u in every other cell.

A sum over those other cells is the sum over all cells, less that over the observed ones. For least
squares the first needs only the two factors' Gram matrices, so nothing is of size m x n (Hu, Koren
and Volinsky, "Collaborative filtering for implicit feedback datasets", 2008).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np
import scipy.sparse

from manilr.kernels import indexing
from manilr.observations.base import Coverage, Misfit, Observations, Products, Rule, Splitting
from manilr.observations.sparse import Sparse
from manilr.observations.stored import PROBE_SIZE, SUMMARY_SIZE, Stored, residuals
from manilr.support.checks import check_number, warn
from manilr.support.summary import Summary
from manilr.support.types import Array, Pair


def _refuse(what: str) -> NoReturn:
    raise ValueError(
        f"With unobserved, {what} would have to visit every cell. It works with the squared loss, "
        "in solve and complete. For anything else, give the zeros and their weights as an array."
    )


def with_unobserved(seen: Observations, unobserved: Any) -> Observations:
    """`seen`, with a zero of this weight in every other cell. None and 0 leave those cells out."""
    if unobserved is None or not check_number(unobserved, "unobserved"):
        return seen
    if isinstance(seen, Implicit):
        return Implicit(seen.seen, float(unobserved))
    if not (isinstance(seen, Stored) and seen.entrywise):
        raise ValueError("unobserved needs entries of a matrix, in this process's memory.")
    if seen.extra_names:
        raise ValueError("unobserved cannot go with extras, which the other cells do not have.")
    if seen.is_full:
        warn("unobserved has no effect, as zeros are observed too. Make them NaN, or go sparse.")
    if not isinstance(seen, Sparse) or seen.count < seen.values.size:
        rows, columns, values, weights = seen.entries_in(np.ones(seen.shape[0], bool))
        starts = indexing.row_starts(rows, seen.shape[0])
        weights = None if weights is None else weights.astype(seen.dtype)
        seen = Sparse(seen.shape, starts, columns.astype(np.int32), values, weights)
    return Implicit(seen, float(unobserved))


class Lines(NamedTuple):
    """The entries of each row or of each column, as they enter its normal equations."""

    starts: Array
    others: Array  # the column of each entry, or its row
    excess: Array  # its weight, less that of the zero which it replaces
    targets: Array  # its weight times its value


class Implicit(Observations):
    """`seen`, and a zero of the weight `unobserved` in each cell that it lacks."""

    def __init__(self, seen: Sparse, unobserved: float) -> None:
        self.seen, self.unobserved = seen, unobserved
        self.shape, self.dtype = seen.shape, seen.dtype
        self.count = seen.shape[0] * seen.shape[1]

    def __repr__(self) -> str:
        return f"{repr(self.seen)[:-1]}, unobserved={self.unobserved:g})"

    def _matrix(self, entries: Array) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((entries, self.seen.columns, self.seen.starts), self.shape)

    @cached_property
    def _shares(self) -> Array | None:
        """Each entry's share of its cell, or None if no cell is observed twice."""
        seen = self.seen
        ones = np.ones(seen.count, seen.dtype)
        if self._matrix(ones).has_canonical_format:
            return None
        counts = seen.summed(ones)
        return None if counts.nnz == seen.count else 1 / seen.at_cells(counts)

    @cached_property
    def _replaced(self) -> Sparse:
        """The zeros whose places the entries take, each of weight 1."""
        seen = self.seen
        return Sparse(self.shape, seen.starts, seen.columns, 0 * seen.values, self._shares)

    @cached_property
    def rows(self) -> Lines:
        seen = self.seen
        weights = seen.weights if seen.weights.size else np.ones_like(seen.values)
        excess = weights - self.unobserved * (1 if self._shares is None else self._shares)
        return Lines(seen.starts, seen.columns, excess, seen.weighted(slice(None), seen.values))

    @cached_property
    def columns(self) -> Lines:
        (m, n), (starts, columns, *vectors) = self.shape, self.rows
        rows = np.repeat(np.arange(m, dtype=np.int32), np.diff(starts))
        starts = indexing.row_starts(columns, n)
        return Lines(starts, *(indexing.arrange(columns, starts, x) for x in (rows, *vectors)))

    def _whole(self, seen: Any, everywhere: Any, replaced: Any) -> Any:
        """A sum over all cells, from its three parts. The last two are for zeros of weight 1."""
        return None if seen is None else seen + self.unobserved * (everywhere - replaced)

    def misfit(self, loss: Any, left: Array, right: Array) -> Misfit:
        return _Misfit(self, loss, left, right)

    def check_loss(self, loss: Any) -> None:
        if not (loss.smooth and loss.cap == np.inf):
            _refuse(f"the loss {type(loss).__name__}")

    def line(self, pair: Pair, direction: Pair, rough: bool) -> Array:
        rank = pair[0].shape[1]
        left, right = (
            _gram(np.hstack(both)).reshape(2, rank, 2, rank)
            for both in zip(pair, direction, strict=True)
        )
        # The inner products of the four matrices (L or dL) @ (R or dR).T with one another.
        inner = np.einsum("aibj,cidj->acbd", left, right).reshape(4, 4)
        e, a, b = np.array([[1, 0, 0, 0], [0, 1, 1, 0], [0, 0, 0, 1]])
        everywhere = np.array([x @ inner @ y for x, y in ((e, a), (e, b), (a, a), (a, b), (b, b))])
        seen, replaced = (x.line(pair, direction, False) for x in (self.seen, self._replaced))
        return self._whole(seen, everywhere, replaced)

    def products(self, by_left: Array | None, by_right: Array | None, power: int) -> Products:
        if power:
            return self.seen.products(by_left, by_right, power)
        seen, replaced = (x.products(by_left, by_right, 0) for x in (self.seen, self._replaced))
        sums = (
            by if by is None else by.sum(axis=0, dtype=self.dtype) for by in (by_right, by_left)
        )
        rows, columns = map(self._whole, seen, sums, replaced)
        return rows, columns

    def _sample(self, size: int) -> tuple[Array, Array, Array]:
        """The rows, columns and values of some cells, drawn in proportion to their weights."""
        seen, rng = self.seen, np.random.default_rng(0)
        taken = min(max(round(size * seen.total / self.total), 1), size)
        positions = rng.integers(seen.count, size=taken)
        rows, columns = (
            np.append(cells, rng.integers(side, size=size - taken))
            for cells, side in zip(seen.entries_at(positions), self.shape, strict=False)
        )
        values = np.asarray(seen.scatter(seen.values)[rows, columns])
        order = rng.permutation(size)  # Callers take every so many.
        return rows[order], columns[order], values[order]

    @cached_property
    def _probe(self) -> tuple[Array, Array, Array]:
        return self._sample(PROBE_SIZE)

    def residual_sample(self, left: Array, right: Array) -> Array:
        return residuals(self._probe, left, right)

    @cached_property
    def summary(self) -> Summary:
        seen = self.seen.summary
        return Summary(
            self._sample(SUMMARY_SIZE)[2],
            lambda: np.append(seen.extremes(), 0),
            lambda: np.union1d(seen.levels(), 0),
        )

    @property
    def extra_names(self) -> tuple[str, ...]:
        return ()

    @property
    def coverage(self) -> Coverage:
        m, n = self.shape
        return Coverage(np.full(m, n), np.full(n, m), 1)

    @cached_property
    def counts(self) -> Pair:
        return self.coverage.rows, self.coverage.columns

    @property
    def is_full(self) -> bool:
        return True

    @property
    def lipschitz(self) -> float:
        return max(self.seen.lipschitz, self.unobserved)

    @property
    def norm(self) -> float:
        return self.seen.norm

    def hold_out(self, share: float, seed: int) -> tuple[Observations, Observations]:
        _refuse("holding out a share of the cells")

    def split(self, loss: Any) -> Splitting:
        _refuse("splitting off outliers")

    def mapped(self, function: Callable[[Array], Array]) -> Observations:
        _refuse("a function of the values")

    def linked(self, link: Callable[[Array], Array]) -> Observations:
        _refuse("a link function")

    def reweighted(self, rule: Rule, pairs: Sequence[Pair]) -> tuple[Observations, Any]:
        _refuse("a weight that depends on the fit")

    def line_sums(self, rule: Rule, pairs: Sequence[Pair]) -> Pair:
        _refuse("a sum over the residuals")

    def as_matrix(self, rule: Rule, pairs: Sequence[Pair]) -> Any:
        _refuse("a matrix of the residuals")

    def with_columns(self) -> Observations:
        _refuse("a loss for each column")

    def in_columns(self, chosen: Array) -> Observations:
        _refuse("a loss for each column")


def _gram(factor: Array) -> Array:
    """In double precision throughout, since most of it is then subtracted again."""
    factor = factor.astype(np.float64, copy=False)
    return factor.T @ factor


class _Misfit:
    """`base.Misfit` has the meanings. Over all cells the loss is |X|**2 / 2, and G is X."""

    def __init__(self, data: Implicit, loss: Any, left: Array, right: Array) -> None:
        self._data, self._pair = data, (left, right)
        self._seen, self._replaced = (
            x.misfit(loss, left, right) for x in (data.seen, data._replaced)
        )

    @cached_property
    def _grams(self) -> Pair:
        return _gram(self._pair[0]), _gram(self._pair[1])

    @property
    def value(self) -> float:
        everywhere = float(np.vdot(*self._grams)) / 2
        return self._data._whole(self._seen.value, everywhere, self._replaced.value)

    @cached_property
    def gradient(self) -> tuple[Array, Array, Array]:
        pairs = zip(self._pair, self._grams[::-1], strict=True)
        everywhere = (own @ gram.astype(own.dtype) for own, gram in pairs)
        left, right = map(
            self._data._whole, self._seen.gradient, everywhere, self._replaced.gradient
        )
        return left, right, np.empty(0)

    def products(self, by_left: Array | None, by_right: Array | None) -> Products:
        left, right = self._pair
        everywhere = (
            by if by is None else (own @ (other.T @ by)).astype(self._data.dtype, copy=False)
            for own, other, by in ((left, right, by_right), (right, left, by_left))
        )
        seen, replaced = (x.products(by_left, by_right) for x in (self._seen, self._replaced))
        rows, columns = map(self._data._whole, seen, everywhere, replaced)
        return rows, columns

    def curvature_products(self, by_left: Array | None, by_right: Array | None) -> Products:
        return self._data.products(by_left, by_right, 0)

    def hessian(
        self, d_left: Array, d_right: Array, shift: Array, linearised: bool = False
    ) -> tuple[Array, Array, Array]:
        moves, everywhere = (d_left, d_right), []
        for side in (0, 1):
            own, cross = self._pair[side], moves[1 - side].T @ self._pair[1 - side]
            turn = cross if linearised else cross + cross.T
            everywhere.append(moves[side] @ self._grams[1 - side].astype(own.dtype) + own @ turn)
        seen, replaced = (
            x.hessian(*moves, shift, linearised) for x in (self._seen, self._replaced)
        )
        left, right = map(self._data._whole, seen, everywhere, replaced)
        return left, right, seen[2]
