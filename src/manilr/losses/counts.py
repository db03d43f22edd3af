"""The negative binomial: counts with mean m = exp(p) and variance m + a m**2.

With r = 1 / a and z = p + log(a), an entry costs

    (y + r) log(1 + exp(z)) - y p - log(gamma(r + y) / (gamma(r) r**y)) + log(y!),

which tends to Poisson's cost as the dispersion a vanishes. For large counts these terms are far
larger than their sum, so they are always formed in double precision.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import gammaln

from manilr.losses.base import Loss
from manilr.losses.differences import total
from manilr.losses.special import log_rising, softplus
from manilr.support.checks import check_number
from manilr.support.summary import Summary
from manilr.support.types import Array

_LARGEST_PARAMETER = 30.0  # a dispersion of exp(-30) is Poisson's for any count up to 1e9
_LARGEST_PREDICTION = 1e100  # times any count, it is still finite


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

    def _log_odds(self, prediction: Array) -> Array:
        p = np.clip(prediction.astype(np.float64), -_LARGEST_PREDICTION, _LARGEST_PREDICTION)
        return p + np.log(self.dispersion)

    def _normaliser(self, counts: Array) -> tuple[Array, Array]:
        """The terms without the prediction, and their derivative in log(a)."""
        whole = counts.astype(np.intp)
        repeats = 0 <= whole.min(initial=0) <= whole.max(initial=0) < counts.size
        tabulated = repeats and np.array_equal(whole, counts)
        distinct = np.arange(whole.max() + 1.0) if tabulated else counts
        rising, slope = log_rising(1 / self.dispersion, distinct)
        value = gammaln(distinct + 1) - rising
        return (value[whole], slope[whole]) if tabulated else (value, slope)

    def _evaluate(self, prediction: Array, target: Array) -> tuple[Array, Array, Array]:
        """Each entry's value, and its derivatives in p and in log(a)."""
        r, y, z = 1 / self.dispersion, target.astype(np.float64), self._log_odds(prediction)
        (soft, share), (constant, constant_slope) = softplus(z), self._normaliser(y)
        values = (y + r) * soft - y * (z + np.log(r)) + constant
        pull = (y + r) * share
        return values, (pull - y).astype(prediction.dtype), pull - r * soft + constant_slope

    def value(self, prediction: Array, target: Array) -> Array:
        return self._evaluate(prediction, target)[0]

    def slope(self, prediction: Array, target: Array) -> Array:
        y, share = target.astype(np.float64), softplus(self._log_odds(prediction))[1]
        return ((y + 1 / self.dispersion) * share - y).astype(prediction.dtype)

    def curvature(self, prediction: Array, target: Array) -> Array:
        tail = np.exp(-np.abs(self._log_odds(prediction)))
        return (tail / (1 + tail) ** 2 * (target + 1 / self.dispersion)).astype(prediction.dtype)

    def evaluate(
        self, prediction: Array, target: Array, weights: Array | None
    ) -> tuple[Array, Array, Array]:
        values, slopes, by_parameter = self._evaluate(prediction, target)
        return values, slopes, np.array([total(by_parameter, weights)])

    def link(self, target: Array) -> Array:
        return np.log(target + 0.5)

    def predict(self, prediction: Array) -> Array:
        return np.exp(np.minimum(prediction, np.log(np.finfo(prediction.dtype).max) - 1))

    @property
    def parameters(self) -> Array:
        return np.log([self.dispersion])

    def with_parameters(self, parameters: Array) -> Self:
        bounded = np.clip(np.nan_to_num(parameters[0]), -_LARGEST_PARAMETER, _LARGEST_PARAMETER)
        return replace(self, dispersion=np.exp(float(bounded)))
