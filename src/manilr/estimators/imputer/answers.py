"""A model's belief about coded cells, turned back into each column's own values."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import ndtr

from manilr.estimators.imputer.coding import Coding
from manilr.estimators.imputer.holdout import cells_of
from manilr.estimators.imputer.model import Model
from manilr.support.types import Array
from manilr.tabular.types import Type, Variable

# Gauss-Hermite quadrature, for the mean of a curve.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


def _by_column(columns: Array, width: int) -> list[Array]:
    """Where each column's cells are, in the order of their rows."""
    order = np.argsort(columns.astype(np.min_scalar_type(width)), kind="stable")
    return np.split(order, np.cumsum(np.bincount(columns, minlength=width))[:-1])


class Answers:
    """For the cells of `values` that are `wanted`. Each answer lists them in row-major order.

    `variables` are those of the coding, within the user's bounds.
    """

    def __init__(
        self,
        model: Model,
        coding: Coding,
        variables: list[Variable],
        values: Array,
        wanted: Array,
        settings: Any,
        times: Array | None = None,
    ) -> None:
        self.cells, self._coding, self._variables = cells_of(wanted), coding, variables
        same = np.array_equal(coding.sources, np.arange(len(variables)))
        coded = self.cells if same else cells_of(wanted[:, coding.sources])
        self.belief = model.predictive(coding.coded(values), coded, settings, times)
        self._places = _by_column(self.cells[1], len(variables))
        self._coded = self._places if same else _by_column(coded[1], len(coding.sources))

    def _each(self, answer: Callable[[int, Array], Array]) -> Array:
        """`answer(k, at)` for each variable k, whose coded cells are `at`: a row for each cell if
        it is unordered."""
        out, coding = np.empty(len(self.cells[0])), self._coding
        own = dict(zip(coding.numbers.tolist(), self._coded, strict=False))
        for k, places in enumerate(self._places):
            if places.size and k not in own:
                own[k] = np.transpose([self._coded[j] for j in np.flatnonzero(coding.sources == k)])
            if places.size:
                out[places] = answer(k, own[k])
        return out

    @cached_property
    def _means(self) -> Array:
        return self.belief.means()

    @cached_property
    def _spreads(self) -> Array:
        return self.belief.spreads()

    def _nodes(self, k: int, at: Array) -> Array:
        return self._coding.decoded(k, self._means[at, None] + self._spreads[at, None] * _NODES)

    def _chances(self, k: int, coded: Array) -> Array:
        """Of each level of an unordered variable. Those out of bounds have none."""
        variable, levels = self._variables[k], np.array(self._variables[k].levels)
        inside = (levels >= variable.low) & (levels <= variable.high)
        chances = (self._coding.chances(k, coded) + 1e-12) * inside
        return chances / chances.sum(axis=1, keepdims=True)

    def _point(self, k: int, at: Array) -> Array:
        variable, coding = self._variables[k], self._coding
        if variable.type is Type.UNORDERED:
            return np.array(variable.levels)[self._chances(k, self._means[at]).argmax(axis=1)]
        if coding.is_curved(k):
            return variable.admissible(self._nodes(k, at) @ _WEIGHTS)
        return variable.admissible(coding.decoded(k, self._means[at]))

    def _spread(self, k: int, at: Array) -> Array:
        variable, coding = self._variables[k], self._coding
        if variable.type is Type.UNORDERED:
            return 1 - self._chances(k, self._means[at]).max(axis=1)
        point, mean = self._point(k, at), coding.decoded(k, self._means[at])
        first, last = variable.levels[:1], variable.levels[-1:]
        if variable.type is Type.BINARY:
            distance = np.abs(np.clip(mean, first, last) - point)
            return distance if variable.labels else np.sqrt(distance * np.subtract(last, first))
        std = self._spreads[at] * coding.scale[k]
        if variable.labels:  # in order, one apart
            mean = self._means[at] * coding.scale[k] + coding.centre[k]
            below, above = (ndtr((side * (mean - point) - 0.5) / (std + 1e-9)) for side in (-1, 1))
            return below * (point > first) + above * (point < last)
        if coding.is_curved(k) or variable.type is Type.ORDERED:
            return np.sqrt((self._nodes(k, at) - point[:, None]) ** 2 @ _WEIGHTS)
        return np.hypot(std, np.clip(point - mean, -0.5, 0.5)) if variable.whole else std

    def points(self) -> Array:
        """The admissible value nearest the mean, or the likeliest label."""
        return self._each(self._point)

    def spreads(self) -> Array:
        """A number's root mean square error, and the chance that a label is wrong."""
        _ = self._spreads  # A model without error bars says so, even if nothing is wanted.
        return self._each(self._spread)

    def draws(self, count: int, rng: np.random.Generator) -> Iterator[Array]:
        own = np.random.default_rng(rng.integers(2**63))
        for coded in self.belief.draws(count, rng):
            yield self._each(partial(self._drawn, coded, own))

    def _drawn(self, cells: Array, rng: np.random.Generator, k: int, at: Array) -> Array:
        variable, coded = self._variables[k], cells[at]
        if variable.type is not Type.UNORDERED:
            return variable.admissible(self._coding.decoded(k, coded))
        totals = np.cumsum(self._chances(k, coded), axis=1)
        chosen = np.sum(totals[:, :-1] <= rng.random((len(totals), 1)), axis=1)
        return np.array(variable.levels)[chosen]
