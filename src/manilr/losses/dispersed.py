"""A table's losses as one likelihood, in which each column of numbers has a noise of its own.

A loss of the residual, such as the squared one, is a likelihood only up to a dispersion d. With
that, an entry costs  loss / d + log(d) / 2,  which for the squared loss is exactly Gaussian.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from manilr.losses.columns import ByColumn
from manilr.losses.envelope import smoothed
from manilr.losses.grouping import needs_dispersion
from manilr.support.targets import COLUMN, extras_of
from manilr.support.types import Array


@dataclass(frozen=True, eq=False)
class Dispersed(ByColumn):
    """The automatic fits learn `dispersions`, which are 1 where a column's loss is a likelihood."""

    dispersions: Any = None

    likelihood = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.dispersions is None:
            object.__setattr__(self, "dispersions", np.ones(len(self.losses)))

    def _prepared(self, data: Any) -> list[Any]:
        """The Bayes loop needs slopes, so a kink is rounded off."""
        losses = super()._prepared(data)
        for column in (k for k, loss in enumerate(losses) if not loss.smooth):
            own = data.in_columns(np.arange(len(losses)) == column)
            losses[column] = smoothed(losses[column], (own if own.count else data).summary)
        return losses

    def _own(self, target: Array) -> Array:
        return self.dispersions[extras_of(target)[COLUMN]]

    def value(self, prediction: Array, target: Array) -> Array:
        own = self._own(target)
        return super().value(prediction, target) / own + np.log(own) / 2

    def slope(self, prediction: Array, target: Array) -> Array:
        return super().slope(prediction, target) / self._own(target)

    def curvature(self, prediction: Array, target: Array) -> Array:
        return super().curvature(prediction, target) / self._own(target)

    def evaluate(
        self, prediction: Array, target: Array, weights: Array | None
    ) -> tuple[Array, Array, Array]:
        own, (values, slopes, gradient) = (
            self._own(target),
            super().evaluate(prediction, target, weights),
        )
        return values / own + np.log(own) / 2, slopes / own, gradient

    def refitted(self, means: Array, least: float) -> Self:
        """With the best dispersions, given the mean of `value` in each column, or NaN."""
        best = np.maximum(self.dispersions * (2 * means - np.log(self.dispersions)), least)
        free = self.where(needs_dispersion) & np.isfinite(best)
        return self._like(replace(self, dispersions=np.where(free, best, self.dispersions)))
