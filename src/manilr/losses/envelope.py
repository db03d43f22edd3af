"""The Moreau envelope: a proximal loss with its kinks rounded off.

For a residual e and a step s it is the least  loss(x) + (e - x)**2 / (2 s),  and its slope in e is
(e - prox(e, s)) / s.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from manilr.losses.base import Loss
from manilr.losses.proximal import L1
from manilr.losses.smooth import Huber
from manilr.support.types import Array


@dataclass(frozen=True)
class Envelope(Loss):
    loss: Any
    step: float

    @property
    def extras(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.loss.extras

    def value(self, prediction: Array, target: Array) -> Array:
        loss, residual = self.loss.at_targets(target), target - prediction
        split = loss.prox(residual, self.step)
        values = loss.value(split)
        if not np.ndim(values):  # a user's term may have summed them already
            values = values / split.size
        return values + (residual - split) ** 2 / (2 * self.step)

    def slope(self, prediction: Array, target: Array) -> Array:
        residual = target - prediction
        return (self.loss.at_targets(target).prox(residual, self.step) - residual) / self.step


def smoothed(loss: Any, step: float) -> Loss:
    """The envelope, up to a factor. That of the l1 loss is Huber's, which a model file can hold."""
    return Huber(loss.noise + step) if type(loss) is L1 else Envelope(loss, step)
