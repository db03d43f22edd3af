"""The negative binomial: counts y with mean m = exp(p) and variance m + a m**2.

For large counts, or a small dispersion a, the terms of the usual formula are far larger than their
sum. So an entry's cost is written about the mean m = y, where they cancel on paper. With r = 1 / a,
d = p - log(y), w = y / (y + r), and S for the error of Stirling's formula, it is

    (y + r) log(1 + w (exp(d) - 1)) - y d  +  log(2 pi y (1 + a y)) / 2 + S(y) + S(r) - S(y + r).

A count of 0 is written about m = 1. All of it is in double precision.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from manilr.kernels.expressions import pure
from manilr.losses.parametric import Parametric
from manilr.losses.special import stirling_error
from manilr.support.checks import check_number
from manilr.support.summary import Summary
from manilr.support.types import Array

_LOG_DISPERSIONS = -50.0, 15.0  # from Poisson's to double precision, to nearly all zeros
_FARTHEST = 1e100  # times any count, it is still finite
_LINEAR_FROM = 200.0  # beyond it the cost is linear to double precision, and before it finite
_BELOW_ONE = 1 - np.finfo(float).eps


@pure
def _minus_log_probability(prediction: Any, target: Any, log_dispersion: Any) -> Any:
    a, r, y = np.exp(log_dispersion), np.exp(-log_dispersion), target.astype(np.float64)
    m = y + (y == 0)
    d = np.clip(prediction - np.log(m), -_FARTHEST, _FARTHEST)
    near, w = np.minimum(d, _LINEAR_FROM), np.minimum(m / (m + r), _BELOW_ONE)
    errors = stirling_error(m) + (stirling_error(r) - stirling_error(m + r))
    at_m = np.where(y != 0, np.log(2 * np.pi * m * (1 + a * m)) / 2 + errors, r * np.log1p(a))
    return (y + r) * (np.log1p(w * np.expm1(near)) + (d - near)) - y * d + at_m


@dataclass(frozen=True)
class NegativeBinomial(Parametric):
    """The negative log-likelihood of counts that vary more than Poisson's do.

    The matrix holds the logarithms of the means, and `predict` gives the mean.

    Parameters
    ----------
    dispersion : float, default 1
        Where the learned dispersion starts. The variance is ``mean + dispersion * mean**2``.
    """

    dispersion: float = 1.0

    likelihood = True

    def __post_init__(self) -> None:
        dispersion = check_number(self.dispersion, "dispersion", positive=True)
        object.__setattr__(self, "dispersion", dispersion)

    def prepare(self, data: Summary) -> Self:
        if data.low < 0:
            raise ValueError(
                f"The negative-binomial loss needs counts, but the data holds {data.low:g}."
            )
        return self

    @property
    def _numbers(self) -> tuple[float]:
        return (math.log(self.dispersion),)

    @property
    def _jacobian(self) -> Array:
        return np.ones((1, 1))

    def _cost(self, prediction: Any, target: Any, *numbers: Any) -> Any:
        return _minus_log_probability(prediction, target, *numbers)

    def energy(self, target: Array) -> float:
        """The slopes at zero grow with the counts, but the curvature near a fit does not."""
        return self.stiffness(target) * float(np.mean(self.link(target) ** 2))

    def link(self, target: Array) -> Array:
        return np.log(target + 0.5)

    def predict(self, prediction: Array) -> Array:
        return np.exp(np.minimum(prediction, np.log(np.finfo(prediction.dtype).max) - 1))

    def _as_parameters(self) -> Array:
        return np.log([self.dispersion])

    def parameter_stiffness(self, target: Array) -> Array:
        """Fisher's information, as if the counts were Gaussian with their variance."""
        excess = self.dispersion * (target + 0.5)
        return np.array([np.mean((excess / (1 + excess)) ** 2) / 2])

    def with_parameters(self, parameters: Array) -> Self:
        bounded = np.clip(np.nan_to_num(parameters[0]), *_LOG_DISPERSIONS)
        return replace(self, dispersion=np.exp(float(bounded)))
