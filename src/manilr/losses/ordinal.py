"""Losses for ratings that are ordered but not evenly spaced, with thresholds t_k between them.

The cumulative link (McCullagh, 1980) has  P(y <= level k) = 1 / (1 + exp(p - t_k)).  An entry
between the thresholds a and b then costs

    log(1 + exp(a - p)) + log(1 + exp(p - b)) - log(1 - exp(a - b)).

For the all-threshold squared hinge, s_k is +1 where the target lies below threshold k and -1 where
it lies above, and an entry costs  sum_k max(0, 1 - s_k (t_k - p))**2 / 2.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import expit, logit

from manilr.losses.base import Loss
from manilr.losses.differences import total
from manilr.losses.special import softplus
from manilr.support.summary import Summary
from manilr.support.types import Array

_MOST_LEVELS = 64
_SMALLEST_GAP = 1e-6  # keeps the thresholds apart in single precision
_LARGEST_LOG_GAP = 6.0  # the exponential of such a gap is still finite


@dataclass(frozen=True, eq=False)
class _WithThresholds(Loss):
    levels: Any = None
    thresholds: Any = None

    def __post_init__(self) -> None:
        if self.levels is None:
            return
        levels = np.unique(np.asarray(self.levels, np.float64))
        if not 2 <= levels.size <= _MOST_LEVELS:
            raise ValueError(
                f"An ordinal loss needs from 2 to {_MOST_LEVELS} distinct levels, "
                f"not {levels.size}. For continuous values, use the squared loss."
            )
        evenly = 2.0 * np.arange(levels.size - 1) - (levels.size - 2)
        thresholds = evenly if self.thresholds is None else np.asarray(self.thresholds, np.float64)
        if thresholds.shape != evenly.shape or np.any(np.diff(thresholds) <= 0):
            raise ValueError(f"thresholds must be {evenly.size} increasing numbers: {thresholds}.")
        object.__setattr__(self, "levels", levels)
        object.__setattr__(self, "thresholds", thresholds)

    def prepare(self, data: Summary) -> Self:
        found = data.levels()
        if self.levels is None:
            return replace(self, levels=found)
        strange = np.setdiff1d(found, self.levels.astype(found.dtype))
        if strange.size:
            raise ValueError(f"The data holds {strange[0]:g}, which is not in {self.levels}.")
        return self

    @property
    def _spacings(self) -> Array:
        if self.levels is None:
            raise ValueError("An ordinal loss that has seen no data needs its levels to be given.")
        return np.diff(self.thresholds)

    @property
    def _cuts(self) -> Array:
        return (self.levels[1:] + self.levels[:-1]) / 2

    def _positions(self, target: Array) -> Array:
        """Each target's place among the levels. For so few, counting beats a binary search."""
        positions = np.zeros(target.shape, np.uint8)
        for cut in self._cuts.tolist():
            positions += (target > cut).view(np.uint8)
        return positions.astype(np.intp)

    def link(self, target: Array) -> Array:
        edges = np.r_[self.thresholds[0] - 2, self.thresholds, self.thresholds[-1] + 2]
        return ((edges[1:] + edges[:-1]) / 2)[self._positions(target)]


@dataclass(frozen=True, eq=False)
class Ordinal(_WithThresholds):
    """The negative log-likelihood of a cumulative logit link, whose thresholds are learned.

    `predict` gives the expected level.

    Parameters
    ----------
    levels : sequence of float, optional
        The possible targets, from 2 to 64 of them. The default is those in the data.
    thresholds : sequence of float, optional
        Where the thresholds start: one fewer than the levels, and increasing.
    """

    likelihood = True

    def prepare(self, data: Summary) -> Self:
        prepared = super().prepare(data)
        if self.thresholds is not None:
            return prepared
        # Start where a prediction of zero gives each level its share of the data.
        counts = 0.5 + np.bincount(prepared._positions(data.sample), None, prepared.levels.size)
        return replace(prepared, thresholds=logit(np.cumsum(counts)[:-1] / counts.sum()))

    def _beyond(self, prediction: Array, positions: Array) -> tuple[Array, Array]:
        """How far each prediction is below its level's lower threshold, and above the upper."""
        edges = np.r_[-np.inf, self.thresholds, np.inf].astype(prediction.dtype)
        return edges.take(positions) - prediction, prediction - edges[1:].take(positions)

    @property
    def _gaps(self) -> Array:
        """The width of each level. The first and the last are open."""
        return np.r_[np.inf, self._spacings, np.inf]

    def _evaluate(self, prediction: Array, positions: Array) -> tuple[Array, Array, Array]:
        """Each entry's value, and the probabilities of a lower level and of a higher one."""
        (below, lower), (above, higher) = map(softplus, self._beyond(prediction, positions))
        narrowness = -np.log(-np.expm1(-self._gaps)).astype(prediction.dtype)
        return below + above + narrowness.take(positions), lower, higher

    def value(self, prediction: Array, target: Array) -> Array:
        return self._evaluate(prediction, self._positions(target))[0]

    def slope(self, prediction: Array, target: Array) -> Array:
        below, above = self._beyond(prediction, self._positions(target))
        return softplus(above)[1] - softplus(below)[1]

    def curvature(self, prediction: Array, target: Array) -> Array:
        tails = (np.exp(-np.abs(z)) for z in self._beyond(prediction, self._positions(target)))
        below, above = (tail / (1 + tail) ** 2 for tail in tails)
        return below + above

    def evaluate(
        self, prediction: Array, target: Array, weights: Array | None
    ) -> tuple[Array, Array, Array]:
        positions = self._positions(target)
        values, lower, higher = self._evaluate(prediction, positions)

        def by_level(per_entry: Array | None) -> Array:
            return np.bincount(positions, per_entry, self.levels.size)

        pulls = (lower, higher) if weights is None else (lower * weights, higher * weights)
        widening = by_level(weights) * np.exp(-self._gaps) / -np.expm1(-self._gaps)
        by_threshold = (by_level(pulls[0]) + widening)[1:] - (by_level(pulls[1]) + widening)[:-1]
        by_step = np.cumsum(by_threshold[::-1])[::-1]  # a step moves every later threshold
        return values, higher - lower, by_step * np.r_[1, self._gaps[1:-1] - _SMALLEST_GAP]

    def predict(self, prediction: Array) -> Array:
        expected = np.full_like(prediction, self.levels[0])
        for threshold, rise in zip(self.thresholds, np.diff(self.levels), strict=True):
            expected += float(rise) * expit(prediction - float(threshold))
        return expected

    # The parameters are the first threshold and the logarithms of the gaps that follow.

    @property
    def parameters(self) -> Array:
        gaps = np.maximum(self._spacings - _SMALLEST_GAP, _SMALLEST_GAP**2)
        return np.r_[self.thresholds[0], np.log(gaps)]

    def with_parameters(self, parameters: Array) -> Self:
        first, *log_gaps = np.nan_to_num(parameters.astype(np.float64))
        gaps = np.exp(np.minimum(log_gaps, _LARGEST_LOG_GAP)) + _SMALLEST_GAP
        first = np.clip(first, -1 / _SMALLEST_GAP, 1 / _SMALLEST_GAP)  # or rounding closes a gap
        return replace(self, thresholds=np.cumsum(np.r_[first, gaps]))


@dataclass(frozen=True, eq=False)
class OrdinalHinge(_WithThresholds):
    """The all-threshold squared hinge, whose thresholds are learned and stay ordered.

    `predict` gives one of the levels.

    Parameters
    ----------
    levels : sequence of float, optional
        The possible targets, from 2 to 64 of them. The default is those in the data.
    thresholds : sequence of float, optional
        Where the thresholds start: one fewer than the levels, and increasing.
    """

    def _excess(self, prediction: Array, target: Array) -> Array:
        """For each threshold and entry, how far the prediction is past its margin, with sign."""
        # In place, with one-byte signs: fresh arrays of this size cost more than the arithmetic.
        sign = (target < self._cuts.astype(target.dtype)[:, None]) * np.int8(2) - np.int8(1)
        excess = prediction - self.thresholds.astype(prediction.dtype)[:, None]
        excess += sign
        excess *= (excess > 0) == (sign > 0)
        return excess

    def value(self, prediction: Array, target: Array) -> Array:
        return (self._excess(prediction, target) ** 2).sum(axis=0) / 2

    def slope(self, prediction: Array, target: Array) -> Array:
        return self._excess(prediction, target).sum(axis=0)

    def curvature(self, prediction: Array, target: Array) -> Array:
        return (self._excess(prediction, target) != 0).sum(axis=0, dtype=prediction.dtype)

    def evaluate(
        self, prediction: Array, target: Array, weights: Array | None
    ) -> tuple[Array, Array, Array]:
        excess = self._excess(prediction, target)
        gradient = self._jacobian.T @ -total(excess, weights)
        return np.einsum("ki,ki->i", excess, excess) / 2, excess.sum(axis=0), gradient

    def predict(self, prediction: Array) -> Array:
        return self.levels[np.searchsorted(self.thresholds, prediction)].astype(prediction.dtype)

    # The parameters are the first threshold and the square roots of the gaps that follow. With
    # logarithms instead, a gap that the data wants closed would never finish closing.

    @property
    def parameters(self) -> Array:
        gaps = np.maximum(self._spacings - _SMALLEST_GAP, 0)
        return np.r_[self.thresholds[0], np.sqrt(gaps)] if self._roots is None else self._roots

    _roots = None

    def with_parameters(self, parameters: Array) -> Self:
        parameters = parameters.astype(np.float64)
        steps = np.r_[parameters[0], parameters[1:] ** 2 + _SMALLEST_GAP]
        moved = replace(self, thresholds=np.cumsum(steps))
        object.__setattr__(moved, "_roots", parameters)  # keeps their signs
        return moved

    @property
    def _jacobian(self) -> Array:
        return np.tri(self.thresholds.size) * np.r_[1, 2 * self.parameters[1:]]

    def parameter_hessian(
        self, prediction: Array, target: Array, weights: Array | None, change: Array, shift: Array
    ) -> tuple[Array, Array]:
        excess = self._excess(prediction, target)
        active, moves = excess != 0, (self._jacobian @ shift)[:, None]
        pull_on_gaps = np.cumsum(-total(excess, weights)[::-1])[::-1]
        bending = np.r_[0, 2 * pull_on_gaps[1:] * shift[1:]]
        gradient_change = self._jacobian.T @ total(active * (moves - change), weights) + bending
        return -(active * moves).sum(axis=0), gradient_change
