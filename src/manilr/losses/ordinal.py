"""The all-threshold squared hinge, for ratings that are ordered but not evenly spaced.

With thresholds t_k between the levels, and s_k = +1 where the target lies below threshold k
and -1 where it lies above, an entry costs  sum_k max(0, 1 - s_k (t_k - p))**2 / 2.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from manilr.losses.base import Loss
from manilr.support.summary import Summary
from manilr.support.types import Array

_MOST_LEVELS = 64
_SMALLEST_GAP = 1e-6


@dataclass(frozen=True, eq=False)
class OrdinalHinge(Loss):
    """The all-threshold squared hinge, whose thresholds are learned and stay ordered.

    `predict` gives one of the levels.

    Parameters
    ----------
    levels : sequence of float, optional
        The possible targets, from 2 to 64 of them. The default is those in the data.
    thresholds : sequence of float, optional
        Where the thresholds start: one fewer than the levels, and increasing.
    """

    levels: Any = None
    thresholds: Any = None

    def __post_init__(self) -> None:
        if self.levels is None:
            return
        levels = np.unique(np.asarray(self.levels, np.float64))
        if not 2 <= levels.size <= _MOST_LEVELS:
            raise ValueError(
                f"The ordinal hinge needs from 2 to {_MOST_LEVELS} distinct levels, "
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
    def _cuts(self) -> Array:
        return (self.levels[1:] + self.levels[:-1]) / 2

    def _excess(self, prediction: Array, target: Array) -> Array:
        """For each threshold and entry, how far the prediction is past its margin, with sign."""
        # In place, with one-byte signs: fresh arrays of this size cost more than the arithmetic.
        sign = (target < self._cuts.astype(target.dtype)[:, None]) * np.int8(2) - np.int8(1)
        excess = prediction - self.thresholds.astype(prediction.dtype)[:, None]
        excess += sign
        excess *= (excess > 0) == (sign > 0)
        return excess

    def value(self, prediction: Array, target: Array) -> Array:
        return self.evaluate(prediction, target, None)[0]

    def slope(self, prediction: Array, target: Array) -> Array:
        return self._excess(prediction, target).sum(axis=0)

    def curvature(self, prediction: Array, target: Array) -> Array:
        return (self._excess(prediction, target) != 0).sum(axis=0, dtype=prediction.dtype)

    def evaluate(
        self, prediction: Array, target: Array, weights: Array | None
    ) -> tuple[Array, Array, Array]:
        excess = self._excess(prediction, target)
        gradient = self._jacobian.T @ -_total(excess, weights)
        return np.einsum("ki,ki->i", excess, excess) / 2, excess.sum(axis=0), gradient

    def link(self, target: Array) -> Array:
        edges = np.r_[self.thresholds[0] - 2, self.thresholds, self.thresholds[-1] + 2]
        return ((edges[1:] + edges[:-1]) / 2)[np.searchsorted(self._cuts, target)]

    def predict(self, prediction: Array) -> Array:
        return self.levels[np.searchsorted(self.thresholds, prediction)].astype(prediction.dtype)

    # The parameters are the first threshold and the square roots of the gaps that follow. With
    # logarithms instead, a gap that the data wants closed would never finish closing.

    @property
    def parameters(self) -> Array:
        gaps = np.maximum(np.diff(self.thresholds) - _SMALLEST_GAP, 0)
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
        pull_on_gaps = np.cumsum(-_total(excess, weights)[::-1])[::-1]
        bending = np.r_[0, 2 * pull_on_gaps[1:] * shift[1:]]
        gradient_change = self._jacobian.T @ _total(active * (moves - change), weights) + bending
        return -(active * moves).sum(axis=0), gradient_change


def _total(per_entry: Array, weights: Array | None) -> Array:
    return per_entry.sum(axis=1) if weights is None else per_entry @ weights
