"""A smooth loss, and one that the ALM loop splits off."""

from dataclasses import dataclass, replace

import numpy as np

from manilr.losses import Loss, ProximalLoss


@dataclass(frozen=True)
class LogCosh(Loss):
    """Squared for errors below `width` and linear beyond, with no kink in any derivative."""

    width: float | None = None

    def prepare(self, data):
        return self if self.width else replace(self, width=data.spread)

    def value(self, prediction, target):
        size = np.abs(prediction - target) / self.width
        return self.width**2 * (size + np.log1p(np.expm1(-2 * size) / 2))

    def slope(self, prediction, target):
        return self.width * np.tanh((prediction - target) / self.width)

    def curvature(self, prediction, target):
        return 1 - np.tanh((prediction - target) / self.width) ** 2


@dataclass(frozen=True)
class DeadZone(ProximalLoss):
    """The l1 loss of whatever lies beyond `margin`, for data that was rounded."""

    margin: float = 1e-3

    def value(self, residual):
        return np.maximum(np.abs(residual) - self.margin, 0)

    def prox(self, v, step):
        return v - np.sign(v) * np.minimum(self.value(v), step)
