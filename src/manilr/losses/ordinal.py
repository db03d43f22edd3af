"""Losses for ratings that are ordered but not evenly spaced, with thresholds t_k between them.

The cumulative link (McCullagh, 1980) has  P(y <= level k) = 1 / (1 + exp(p - t_k)).  An entry
between the thresholds a and b then costs

    log(1 + exp(a - p)) + log(1 + exp(p - b)) - log(1 - exp(a - b)).

For the all-threshold squared hinge, s_k is +1 where the target lies below threshold k and -1 where
it lies above, and an entry costs  sum_k max(0, 1 - s_k (t_k - p))**2 / 2.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
from scipy.special import expit, logit

from manilr.kernels.expressions import pure
from manilr.losses.differences import total
from manilr.losses.parametric import Parametric
from manilr.support.summary import Summary
from manilr.support.types import Array

_MOST_LEVELS = 64
_SMALLEST_GAP = 1e-6  # keeps the thresholds apart in single precision
_LARGEST_LOG_GAP = 6.0  # the exponential of such a gap is still finite


@pure
def _cumulative_link(prediction: Any, target: Any, *numbers: Any) -> Any:
    """`numbers` are the cuts between the levels, and then the thresholds."""
    cuts, thresholds = numbers[: len(numbers) // 2], numbers[len(numbers) // 2 :]
    above = [target > cut for cut in cuts]
    at_level = [~above[0], *(low & ~high for low, high in pairwise(above)), above[-1]]

    def own(*by_level: Any) -> Any:
        # A sum, and not nested choices, so that each threshold's derivative is one term.
        return sum(np.where(at, x, 0.0) for at, x in zip(at_level, by_level, strict=True))

    below, beyond = own(-np.inf, *thresholds) - prediction, prediction - own(*thresholds, np.inf)
    narrowness = own(0.0, *(-np.log(-np.expm1(a - b)) for a, b in pairwise(thresholds)), 0.0)
    return np.logaddexp(0, below) + np.logaddexp(0, beyond) + narrowness


@pure
def _hinges(prediction: Any, target: Any, *numbers: Any) -> Any:
    pairs = zip(numbers[: len(numbers) // 2], numbers[len(numbers) // 2 :], strict=True)
    past = (np.where(target < cut, prediction - t, t - prediction) + 1 for cut, t in pairs)
    return 0.5 * sum(np.where(x < 0, 0.0, x) ** 2 for x in past)


@dataclass(frozen=True, eq=False)
class _WithThresholds(Parametric):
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
    def _numbers(self) -> list[float]:
        if self.levels is None:
            raise ValueError("An ordinal loss that has seen no data needs its levels to be given.")
        return self.thresholds.tolist()

    @property
    def _spacings(self) -> Array:
        return np.diff(self._numbers)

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

    def _cost(self, prediction: Any, target: Any, *thresholds: Any) -> Any:
        return _cumulative_link(prediction, target, *self._cuts.tolist(), *thresholds)

    def predict(self, prediction: Array) -> Array:
        expected = np.full_like(prediction, self.levels[0])
        for threshold, rise in zip(self.thresholds, np.diff(self.levels), strict=True):
            expected += float(rise) * expit(prediction - float(threshold))
        return expected

    # The parameters are the first threshold and the logarithms of the gaps that follow.

    def _as_parameters(self) -> Array:
        gaps = np.maximum(self._spacings - _SMALLEST_GAP, _SMALLEST_GAP**2)
        return np.r_[self.thresholds[0], np.log(gaps)]

    @property
    def _jacobian(self) -> Array:
        return np.tri(self.thresholds.size) * np.append(1, self._spacings - _SMALLEST_GAP)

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

    def _cost(self, prediction: Any, target: Any, *thresholds: Any) -> Any:
        return _hinges(prediction, target, *self._cuts.tolist(), *thresholds)

    def predict(self, prediction: Array) -> Array:
        return self.levels[np.searchsorted(self.thresholds, prediction)].astype(prediction.dtype)

    # The parameters are the first threshold and the square roots of the gaps that follow. With
    # logarithms instead, a gap that the data wants closed would never finish closing.

    def _as_parameters(self) -> Array:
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
