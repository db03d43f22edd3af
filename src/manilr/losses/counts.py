"""The negative binomial: counts y with mean m = exp(p) and variance m + a m**2.

For large counts, or a small dispersion a, the terms of the usual formula are far larger than their
sum. So an entry's cost is written about the mean m = y, where they cancel on paper. With r = 1 / a,
d = p - log(y), w = y / (y + r), and S for the error of Stirling's formula, it is

    (y + r) log(1 + w (exp(d) - 1)) - y d  +  log(2 pi y (1 + a y)) / 2 + S(y) + S(r) - S(y + r).

A count of 0 is written about m = 1. All of it is in double precision.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from manilr.losses.base import Loss
from manilr.losses.differences import total
from manilr.losses.special import stirling_error
from manilr.support.checks import check_number
from manilr.support.summary import Summary
from manilr.support.types import Array

_LOG_DISPERSIONS = -50.0, 15.0  # from Poisson's to double precision, to nearly all zeros
_FARTHEST = 1e100  # times any count, it is still finite
_LINEAR_FROM = 200.0  # beyond it the cost is linear to double precision, and before it finite
_BELOW_ONE = 1 - np.finfo(float).eps


@dataclass(frozen=True)
class NegativeBinomial(Loss):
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

    def _at_anchor(self, counts: Array) -> tuple[Array, Array]:
        """The cost where the mean is the count's anchor, and its derivative in log(a)."""
        a, r, y = self.dispersion, 1 / self.dispersion, _anchors(counts)
        (of_r, slope_r), (of_sum, slope_sum) = stirling_error(r), stirling_error(y + r)
        value = np.log(2 * np.pi * y * (1 + a * y)) / 2 + stirling_error(y)[0] + (of_r - of_sum)
        slope = y / (y + r) / 2 - r * (slope_r - slope_sum)
        zero = r * np.log1p(a)
        return np.where(counts, value, zero), np.where(counts, slope, 1 / (1 + a) - zero)

    def _constants(self, counts: Array) -> tuple[Array, Array]:
        """`_at_anchor`, from a table if the counts are whole and repeat themselves."""
        whole = counts.astype(np.intp)
        repeat = 0 <= whole.min(initial=0) <= whole.max(initial=0) < counts.size
        if not (repeat and np.array_equal(whole, counts)):
            return self._at_anchor(counts)
        value, slope = self._at_anchor(np.arange(whole.max() + 1.0))
        return value[whole], slope[whole]

    def _evaluate(self, prediction: Array, target: Array) -> tuple[Array, Array, Array]:
        """Each entry's value, and its derivatives in p and in log(a)."""
        r, y = 1 / self.dispersion, target.astype(np.float64)
        anchors, (constant, constant_slope) = _anchors(y), self._constants(y)
        d = np.clip(prediction - np.log(anchors), -_FARTHEST, _FARTHEST)
        near, w = np.minimum(d, _LINEAR_FROM), np.minimum(anchors / (anchors + r), _BELOW_ONE)
        rise = w * np.expm1(near)
        logs = np.log1p(rise) + (d - near)
        pull = r * (y + r) / (anchors + r) * rise / (1 + rise)
        slopes = (pull + r * w * (y == 0)).astype(prediction.dtype)
        return (y + r) * logs - y * d + constant, slopes, pull - r * logs + constant_slope

    def _odds(self, prediction: Array) -> Array:
        """a m, which is 1 where the variance is twice Poisson's."""
        return self.dispersion * np.exp(np.minimum(prediction, _LINEAR_FROM), dtype=np.float64)

    def value(self, prediction: Array, target: Array) -> Array:
        return self._evaluate(prediction, target)[0]

    def slope(self, prediction: Array, target: Array) -> Array:
        odds = self._odds(prediction)
        return ((odds / self.dispersion - target) / (1 + odds)).astype(prediction.dtype)

    def curvature(self, prediction: Array, target: Array) -> Array:
        odds = self._odds(prediction)
        return (odds / (1 + odds) ** 2 * (target + 1 / self.dispersion)).astype(prediction.dtype)

    def evaluate(
        self, prediction: Array, target: Array, weights: Array | None
    ) -> tuple[Array, Array, Array]:
        values, slopes, by_parameter = self._evaluate(prediction, target)
        return values, slopes, np.array([total(by_parameter, weights)])

    def energy(self, target: Array) -> float:
        """The slopes at zero grow with the counts, but the curvature near a fit does not."""
        return self.stiffness(target) * float(np.mean(self.link(target) ** 2))

    def link(self, target: Array) -> Array:
        return np.log(target + 0.5)

    def predict(self, prediction: Array) -> Array:
        return np.exp(np.minimum(prediction, np.log(np.finfo(prediction.dtype).max) - 1))

    @property
    def parameters(self) -> Array:
        return np.log([self.dispersion])

    def parameter_stiffness(self, target: Array) -> Array:
        """Fisher's information, as if the counts were Gaussian with their variance."""
        excess = self.dispersion * (target + 0.5)
        return np.array([np.mean((excess / (1 + excess)) ** 2) / 2])

    def with_parameters(self, parameters: Array) -> Self:
        bounded = np.clip(np.nan_to_num(parameters[0]), *_LOG_DISPERSIONS)
        return replace(self, dispersion=np.exp(float(bounded)))


def _anchors(counts: Array) -> Array:
    return counts + (counts == 0)
