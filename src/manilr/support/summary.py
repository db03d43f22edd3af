"""What a loss may know about the data before a solve: enough to check it and choose a scale."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from manilr.support.types import Array

MAD_TO_SIGMA = 1.4826  # a Gaussian's standard deviation over its median absolute deviation


def robust_scale(residuals: Array) -> float:
    """The standard deviation of centred Gaussian noise, whatever outliers are mixed with it."""
    sizes, middle = np.abs(residuals), residuals.size // 2
    return MAD_TO_SIGMA * float(np.partition(sizes, middle, axis=None)[middle])


@dataclass(frozen=True)
class Summary:
    """The observed values in brief.

    `sample` holds all of them when they are few, and an even spread of them otherwise.
    `extremes()` returns some values that include the least and the greatest, and `levels()`
    returns every distinct value, in order. Each of those reads all the data.
    """

    sample: Array
    extremes: Callable[[], Array]
    levels: Callable[[], Array]

    @cached_property
    def low(self) -> float:
        return float(self.extremes().min())

    @cached_property
    def high(self) -> float:
        return float(self.extremes().max())

    @cached_property
    def centre(self) -> float:
        return float(np.median(self.sample))

    @cached_property
    def spread(self) -> float:
        """A positive scale of the values about their centre, which outliers do not move."""
        deviations = np.abs(self.sample - self.centre)
        fallback = float(deviations.mean())
        return robust_scale(deviations) or fallback or max(-self.low, self.high) or 1.0

    @property
    def size(self) -> float:
        """A typical magnitude of the values, which outliers do not move."""
        return float(np.hypot(self.centre, self.spread))
