"""Smooth losses of a prediction p and a target y."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit, logit, xlogy

from manilr.losses.base import Loss
from manilr.support.checks import check_number
from manilr.support.summary import Summary
from manilr.support.types import Array


@dataclass(frozen=True)
class Squared(Loss):
    """``(p - y)**2 / 2``, for Gaussian noise."""

    convex = True

    @property
    def cap(self) -> float:
        return np.inf

    def value(self, prediction: Array, target: Array) -> Array:
        return (prediction - target) ** 2 / 2

    def slope(self, prediction: Array, target: Array) -> Array:
        return prediction - target

    def curvature(self, prediction: Array, target: Array) -> Array:
        return np.ones_like(prediction)


@dataclass(frozen=True)
class _WithWidth(Loss):
    width: float | None = None

    def __post_init__(self) -> None:
        if self.width is not None:
            object.__setattr__(self, "width", check_number(self.width, "width", positive=True))

    def prepare(self, data: Summary) -> Self:
        return self if self.width else replace(self, width=data.spread)

    @property
    def _width(self) -> float:
        return self.width or 1.0


class Huber(_WithWidth):
    """Squared for errors up to `width`, and linear beyond.

    Parameters
    ----------
    width : float, optional
        In the data's units. The default is a robust scale of the data.
    """

    convex = True

    @property
    def cap(self) -> float:
        return self._width

    def value(self, prediction: Array, target: Array) -> Array:
        error = prediction - target
        inner = np.clip(error, -self._width, self._width)
        return inner * (error - inner / 2)


class Cauchy(_WithWidth):
    """``width**2 / 2 * log(1 + ((p - y) / width)**2)``, which all but ignores gross errors.

    Parameters
    ----------
    width : float, optional
        In the data's units. The default is a robust scale of the data.
    """

    def value(self, prediction: Array, target: Array) -> Array:
        return self._width**2 / 2 * np.log1p(((prediction - target) / self._width) ** 2)


@dataclass(frozen=True)
class Logistic(Loss):
    """``log(1 + exp(p)) - y * p``: the matrix holds log-odds.

    Targets are 0 and 1, shares between them, or -1 and 1. `predict` gives the expected target.

    Parameters
    ----------
    signed : bool
        Whether the targets are -1 and 1. It is set when the data has a negative value.
    """

    convex = True

    signed: bool = False

    likelihood = True

    def prepare(self, data: Summary) -> Self:
        signed = data.low == -1 and data.high <= 1 and 0 not in data.levels()
        if (data.low < 0 and not signed) or data.high > 1:
            raise ValueError(
                "The logistic loss needs values from 0 to 1, or only -1 and 1, "
                f"but the data runs from {data.low:g} to {data.high:g}."
            )
        return replace(self, signed=signed or (self.signed and data.low == 1))

    def _share(self, target: Array) -> Array:
        return (target + 1) / 2 if self.signed else target

    def value(self, prediction: Array, target: Array) -> Array:
        return np.logaddexp(0, prediction) - self._share(target) * prediction

    def link(self, target: Array) -> Array:
        return logit(0.25 + self._share(target) / 2)

    def predict(self, prediction: Array) -> Array:
        return np.tanh(prediction / 2) if self.signed else expit(prediction)


@dataclass(frozen=True)
class Poisson(Loss):
    """``exp(p) - y * p``: the matrix holds the logarithms of the rates of counts."""

    likelihood = True
    convex = True

    def infimum(self, target: Array) -> Array:
        return target - xlogy(target, target)

    def prepare(self, data: Summary) -> Self:
        if data.low < 0:
            raise ValueError(f"The Poisson loss needs counts, but the data holds {data.low:g}.")
        return self

    def value(self, prediction: Array, target: Array) -> Array:
        return np.exp(prediction) - target * prediction

    def link(self, target: Array) -> Array:
        return np.log(target + 0.5)

    def predict(self, prediction: Array) -> Array:
        return np.exp(prediction)
