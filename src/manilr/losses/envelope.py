"""The Moreau envelope: a proximal loss with its kinks rounded off.

For a residual e and a step s it is the least  loss(x) + (e - x)**2 / (2 s),  and its slope in e is
(e - prox(e, s)) / s.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from manilr.losses.base import NO_PARAMETERS, Loss
from manilr.losses.function import Kinked
from manilr.losses.proximal import L1
from manilr.losses.smooth import Huber
from manilr.support.summary import Summary
from manilr.support.types import Array

_WIDTH = 0.1  # of the data's spread: a kink becomes a parabola over about this much


@dataclass(frozen=True)
class Envelope(Loss):
    loss: Any
    step: float

    @property
    def extras(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.loss.extras

    def value(self, prediction: Array, target: Array) -> Array:
        return self.evaluate(prediction, target, None)[0]

    def evaluate(
        self, prediction: Array, target: Array, weights: Array | None
    ) -> tuple[Array, Array, Array]:
        loss, residual = self.loss.at_targets(target), target - prediction
        split = loss.prox(residual, self.step)
        values, slopes = loss.value(split), (split - residual) / self.step
        if not np.ndim(values):  # a user's term may have summed them already
            values = values / split.size
        return values + self.step * slopes**2 / 2, slopes, NO_PARAMETERS

    def slope(self, prediction: Array, target: Array) -> Array:
        residual = target - prediction
        return (self.loss.at_targets(target).prox(residual, self.step) - residual) / self.step


@dataclass(frozen=True)
class Rounded(Loss):
    """The envelope of a function with a kink. A model file leaves the function out."""

    function: Callable[..., Any]
    extras: tuple[str, ...] = ()
    step: float = 1.0

    @property
    def _envelope(self) -> Envelope:
        return Envelope(Kinked(self.function, self.extras), self.step)

    def value(self, prediction: Array, target: Array) -> Array:
        return self._envelope.value(prediction, target)

    def slope(self, prediction: Array, target: Array) -> Array:
        return self._envelope.slope(prediction, target)

    def evaluate(
        self, prediction: Array, target: Array, weights: Array | None
    ) -> tuple[Array, Array, Array]:
        return self._envelope.evaluate(prediction, target, weights)


def smoothed(loss: Any, data: Summary) -> Loss:
    """The envelope, up to a factor. That of the l1 loss is Huber's, which a model file can hold."""
    y, width = data.sample.astype(np.float64), _WIDTH * data.spread
    if type(loss) is L1:
        return Huber(loss.noise + width)
    below, at, above = (
        np.sum(loss.at_targets(y).value(np.full(y.size, k * data.spread))) for k in (-1, 0, 1)
    )
    slope = float(abs(below - at) + abs(above - at)) / (2 * data.spread * y.size)
    step = width / slope if 0 < slope < np.inf else width
    return (
        Rounded(loss.function, loss.extras, step) if type(loss) is Kinked else Envelope(loss, step)
    )
