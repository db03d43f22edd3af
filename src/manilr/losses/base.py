"""The two kinds of loss: smooth ones, and those known by their proximal operator."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from manilr.support.summary import Summary
from manilr.support.types import Array

NO_PARAMETERS = np.empty(0)


class _Term:
    def prepare(self, data: Summary) -> Self:
        """This loss with its defaults chosen for `data`. Raise ValueError if it cannot fit it."""
        return self

    def predict(self, prediction: Array) -> Array:
        """Entries of the matrix, turned into values on the data's scale."""
        return prediction

    # A smooth loss may have a few parameters of its own, which are fitted with the matrix.

    @property
    def parameters(self) -> Array:
        return NO_PARAMETERS

    def with_parameters(self, parameters: Array) -> Self:
        return self


class Loss(_Term, ABC):
    """A smooth, element-wise loss. A subclass defines `value` and `slope`.

    Both take 1-D arrays, and are called on chunks of the data from several threads.
    """

    smooth = True

    @abstractmethod
    def value(self, prediction: Array, target: Array) -> Array:
        """The loss of each entry."""

    @abstractmethod
    def slope(self, prediction: Array, target: Array) -> Array:
        """The derivative of `value` in `prediction`."""

    def curvature(self, prediction: Array, target: Array) -> Array:
        """The derivative of `slope`; by default, a central difference."""
        p, y = prediction.astype(np.float64), target.astype(np.float64)
        step = 1e-6 * (np.abs(p - y).mean() + 1e-3 * np.abs(p).mean()) or 1e-6
        return (self.slope(p + step, y) - self.slope(p - step, y)) / (2 * step)

    def __call__(self, prediction: Array, target: Array) -> Array:
        return self.value(prediction, target)

    def link(self, target: Array) -> Array:
        """Predictions that would fit `target` well, as a place to start."""
        return target

    @property
    def cap(self) -> float | None:
        """The width at which this loss is Huber's, if it is one. Those run in a fused kernel."""
        return None

    def evaluate(
        self, prediction: Array, target: Array, weights: Array | None
    ) -> tuple[Array, Array, Array]:
        """`value`, `slope`, and the weighted gradient in `parameters`, which can share work."""
        return self.value(prediction, target), self.slope(prediction, target), NO_PARAMETERS

    def parameter_hessian(
        self, prediction: Array, target: Array, weights: Array | None, change: Array, shift: Array
    ) -> tuple[Any, Array]:
        """When predictions `change` and parameters `shift`: what the shift adds to the slopes,
        and the whole change of the weighted gradient in `parameters`."""
        return 0.0, NO_PARAMETERS


class ProximalLoss(_Term, ABC):
    """A loss of the residual ``target - prediction`` that the ALM loop splits off.

    A subclass defines `value` and `prox`. An element-wise loss gets 1-D chunks of residuals.
    One that sets `groups` to ``"rows"`` or ``"columns"`` is a sum of functions of each group's
    Euclidean norm, and gets those norms.
    """

    smooth = False
    groups: str | None = None

    @abstractmethod
    def value(self, residual: Array) -> Array:
        """The loss of each residual."""

    @abstractmethod
    def prox(self, v: Array, step: float) -> Array:
        """The `e` that minimises ``step * value(e) + (e - v)**2 / 2``."""

    def __call__(self, residual: Array) -> Array:
        return self.value(residual)

    def gross(self, residual: Array) -> Array:
        """The part of `residual` that this loss regards as outliers, and not as noise."""
        return residual

    def clipping(self, step: float) -> tuple[float, float, float] | None:
        """(slope, low, high), if `v - prox(v)` is `clip(slope * v, low, high)`. Such losses run
        in a fused kernel."""
        return None
