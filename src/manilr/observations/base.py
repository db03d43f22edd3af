"""What solvers may ask of the data: reductions only, never a per-entry vector.

Throughout, the matrix is `left @ right.T`, W holds the weights, and G is the gradient of the
weighted loss in the matrix. A method that takes `by_left` and `by_right` returns the pair
(M @ by_right, M.T @ by_left) for its matrix M, with None in place of a product not asked for.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from manilr.support.summary import Summary
from manilr.support.types import Array, Pair, Shape

Products: TypeAlias = tuple[Any, Any]
# `rule(values, weights, *samples)` gets a block of entries, and each pair's product at them.
# The weights are None if all are 1.
Rule: TypeAlias = Callable[..., Any]


class Misfit(Protocol):
    """A smooth loss at one matrix. Each part is computed when it is first asked for."""

    @property
    def value(self) -> float: ...

    @property
    def gradient(self) -> tuple[Array, Array, Array]:
        """G @ right, G.T @ left, and the gradient in the loss's own parameters."""

    def products(self, by_left: Array | None, by_right: Array | None) -> Products:
        """Products of G."""

    def curvature_products(self, by_left: Array | None, by_right: Array | None) -> Products:
        """Products of the weighted curvatures, made positive."""

    def hessian(
        self, d_left: Array, d_right: Array, shift: Array, linearised: bool = False
    ) -> tuple[Array, Array, Array]:
        """The derivative of `gradient` as the factors and the parameters move. If `linearised`,
        it lacks the products of G: that is Gauss and Newton's matrix."""


class Residuals(NamedTuple):
    """Weighted norms after one ALM update, and the loss of the split variable."""

    violation: float
    multiplier: float
    loss: float


class Splitting(Protocol):
    """The constraint `prediction + E = data`, with E and its multipliers. A step is 1 / mu."""

    @property
    def target(self) -> Observations:
        """What the matrix should fit next, by least squares."""

    def update(
        self, left: Array, right: Array, step: float, next_step: float, dual_step: float
    ) -> Residuals:
        """Minimise over E, move the multipliers, and set `target` for `next_step`."""

    def noise(self, left: Array, right: Array) -> float:
        """A robust scale of the data less the matrix."""

    def finish(self, left: Array, right: Array, step: float) -> tuple[float, Any]:
        """The loss, and the outliers as the user gets them. No other call may follow."""


class Coverage(NamedTuple):
    """The entries in each row and column, and the number of blocks that share neither."""

    rows: Array
    columns: Array
    blocks: int


def _one_each(values: Array, weights: Array | None) -> Array:
    return np.ones(values.shape) if weights is None else 1 / np.where(weights, weights, 1)


def _within(cutoff: float, values: Array, _: Any, predictions: Array) -> tuple[Array, None, int]:
    return np.abs(values - predictions) <= cutoff, None, 0


def _beyond(cutoff: float, values: Array, _: Any, predictions: Array) -> Array:
    residuals = values - predictions
    return residuals * (np.abs(residuals) > cutoff)


class Observations(ABC):
    """Observed values of an m x n matrix. Make one with `observe` or its two siblings.

    Attributes
    ----------
    shape : (int, int)
    count : int
        The number of observations.
    dtype : numpy.dtype
        float32 or float64. Solves keep to it.
    """

    shape: Shape
    count: int
    dtype: np.dtype[Any]
    entrywise = True  # each observation is one cell, so rows can be solved for one at a time
    in_memory = True  # of this process, and not of a cluster
    unobserved = 0.0  # the weight of the zero that stands in each cell without an entry
    tiled = False  # held as a dense array, where filling in the gaps costs nothing

    def __repr__(self) -> str:
        return f"Observations(shape={self.shape}, count={self.count}, dtype={self.dtype})"

    @property
    @abstractmethod
    def summary(self) -> Summary: ...

    @property
    @abstractmethod
    def extra_names(self) -> tuple[str, ...]:
        """Of what else is known about each entry. Targets and samples carry these extras."""

    @property
    @abstractmethod
    def coverage(self) -> Coverage: ...

    @property
    @abstractmethod
    def lipschitz(self) -> float:
        """The largest curvature of weighted least squares, as a function of the matrix."""

    @abstractmethod
    def misfit(self, loss: Any, left: Array, right: Array) -> Misfit: ...

    @abstractmethod
    def line(self, pair: Pair, direction: Pair, rough: bool) -> Array:
        """Along both factors at once the errors are e + t a + t**2 b. These are the weighted
        sums of e a, e b, a a, a b and b b. If `rough`, they may be estimated from a sample."""

    def sampled_line(
        self, loss: Any, pair: Pair, direction: Pair
    ) -> tuple[float, Callable[[float], float]] | None:
        """From a few thousand entries, if that is quick: the sum of a a in `line`, and how much the
        slope of the loss along that line has risen at t."""
        return None

    @abstractmethod
    def products(self, by_left: Array | None, by_right: Array | None, power: int) -> Products:
        """Products of W * values**power."""

    def sums_for(self, side: int, other: Array, power: int = 0) -> Array:
        """For each row (side 0) or column (1), the sum of the rows of `other` that it meets, each
        times its entry's weight and this power of its value."""
        return self.products(other if side else None, None if side else other, power)[side]

    def each_row_sums(self, tables: Pair, visit: Callable[[slice, Pair], None]) -> None:
        """Call `visit(rows, sums)` on runs of rows, from several threads. The sums are those of
        `sums_for`, and may have spare columns. The first table has the power 0. The second has
        the power 2 in its first column, and 1 in the others."""
        raise TypeError("The rows are on other machines. Use by_rows to go to them.")

    def column_sums(self, tables_at: Callable[[slice], Pair]) -> Pair:
        """The same sums for all columns, from tables that are made a run of rows at a time."""
        raise TypeError("The rows are on other machines. Use by_rows to go to them.")

    @abstractmethod
    def residual_sample(self, left: Array, right: Array) -> Array:
        """Data less predictions, for a few thousand observations: the same ones each time."""

    @abstractmethod
    def split(self, loss: Any) -> Splitting: ...

    @abstractmethod
    def mapped(self, function: Callable[[Array], Array]) -> Observations:
        """The same cells, with an element-wise function of their values."""

    @abstractmethod
    def reweighted(self, rule: Rule, pairs: Sequence[Pair]) -> tuple[Observations, Any]:
        """The same cells with other weights. `rule` returns a factor for each weight, new values or
        None, and something to sum. The result includes that sum."""

    @abstractmethod
    def line_sums(self, rule: Rule, pairs: Sequence[Pair]) -> Pair:
        """The weighted sums of what `rule` returns, over each row and over each column."""

    @abstractmethod
    def as_matrix(self, rule: Rule, pairs: Sequence[Pair]) -> Any:
        """What `rule` returns, as a matrix like the outliers of a `Splitting`."""

    def check_loss(self, loss: Any) -> None:  # noqa: B027
        """Raise a `ValueError` if this loss cannot be summed over these observations."""

    def in_single(self) -> Observations | None:
        """A copy in single precision, or None if passes over it would be no quicker."""
        return None

    def within(self, cutoff: float, left: Array, right: Array) -> Observations:
        """The observations whose residual is at most `cutoff` in size."""
        return self.reweighted(partial(_within, cutoff), [(left, right)])[0]

    def beyond(self, cutoff: float, left: Array, right: Array) -> Any:
        """The other residuals, as a matrix."""
        return self.as_matrix(partial(_beyond, cutoff), [(left, right)])

    @abstractmethod
    def linked(self, link: Callable[[Array], Array]) -> Observations:
        """`mapped`, but the extras stay, and the observed values become one of them."""

    @abstractmethod
    def with_columns(self) -> Observations:
        """The same, with each entry's column as an extra."""

    @abstractmethod
    def in_columns(self, chosen: Array) -> Observations:
        """The observations in the columns for which `chosen` holds."""

    @abstractmethod
    def hold_out(self, share: float, seed: int) -> tuple[Observations, Observations]:
        """The rest, and a random `share` of the observations."""

    @cached_property
    def totals(self) -> Pair:
        """The total weight of each row, and of each column."""
        return self._line_totals(0)

    @cached_property
    def counts(self) -> Pair:
        """The number of observations in each row, and in each column."""
        rows, columns = self.line_sums(_one_each, [])
        return rows.round(), columns.round()

    def _line_totals(self, power: int) -> Pair:
        left, right = (np.ones((size, 1), self.dtype) for size in self.shape)
        rows, columns = self.products(left, right, power)
        return rows[:, 0].copy(), columns[:, 0].copy()

    @cached_property
    def squares(self) -> Pair:
        """The weighted sum of the squared values in each row, and in each column."""
        return self._line_totals(2)

    @cached_property
    def total(self) -> float:
        return float(self.totals[0].sum(dtype=np.float64))

    @property
    @abstractmethod
    def norm(self) -> float:
        """The root of the weighted sum of the squared values."""

    @property
    def is_full(self) -> bool:
        """Whether each cell is observed, once."""
        return self.tiled and self.count == self.shape[0] * self.shape[1]

    @property
    def extent(self) -> Shape:
        """The numbers of rows and of columns in which something is observed."""
        m, n = (max(int(np.count_nonzero(totals)), 1) for totals in self.totals)
        return m, n

    @property
    def density(self) -> float:
        """The mean weight of a cell in those: without weights, the share that is observed."""
        return self.total / self.extent[0] / self.extent[1]

    def zeros(self, rank: int = 0) -> Pair:
        """Factors of the zero matrix."""
        m, n = self.shape
        return np.zeros((m, rank), self.dtype), np.zeros((n, rank), self.dtype)
