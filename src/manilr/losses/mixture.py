"""The likelihood of data in which some entries are replaced by values of another origin."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from manilr.losses.base import Loss
from manilr.support.summary import Summary
from manilr.support.types import Array

_SHARES = 1e-3, 0.7  # new rows may have outliers if the old had none; and the matrix needs entries


@dataclass(frozen=True)
class InliersAndOutliers(Loss):
    """Minus the logarithm of  (1 - share) N(y; p, noise**2) + share Cauchy(y; centre, width).

    The automatic fits learn its four numbers, and report it as their loss.
    """

    noise: float
    share: float
    centre: float
    width: float

    likelihood = True

    def inlier_density(self, squares: Array, variance: Any) -> Array:
        """The logarithm of the first term, for these squared residuals and this variance."""
        return math.log1p(-self.share) - (squares / variance + np.log(2 * math.pi * variance)) / 2

    def outlier_density(self, target: Array) -> Array:
        """The logarithm of the second term."""
        height = math.log(self.share / self.width / math.pi)
        return height - np.log1p(((target - self.centre) / self.width) ** 2)

    def value(self, prediction: Array, target: Array) -> Array:
        inlier = self.inlier_density((prediction - target) ** 2, self.noise**2)
        return -np.logaddexp(inlier, self.outlier_density(target))

    @classmethod
    def as_wide_as(cls, data: Summary, noise: float, share: float) -> Self:
        """With outliers that are spread like all the data."""
        width = max(float(data.sample.std(dtype=np.float64)), data.spread)
        return cls(noise, share, data.centre, width)

    def refitted(self, noise: float, spread: float, entries: int, *moments: float) -> Self:
        """For data of this robust `spread`. The `moments` are the expected count of outliers among
        the `entries`, and the sums of their distances from `centre` and of the squares of those."""
        count, total, squares = moments
        share, shift = min(max(count / entries, _SHARES[0]), _SHARES[1]), total / (count + 1)
        # Narrower than the data, the second term could claim every copy of one common value.
        width = math.sqrt(max(squares / (count + 1) - shift**2, spread**2))
        return type(self)(*map(float, (noise, share, self.centre + shift, width)))
