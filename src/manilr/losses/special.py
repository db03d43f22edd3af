"""Special functions that the likelihoods need, in forms that neither overflow nor cancel."""

import math
from typing import Any

import numpy as np

_STIRLING_FROM = 10  # from here on, the series is exact to double precision
_SERIES = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156


def stirling_error(x: Any) -> Any:
    """``log(gamma(x)) - (x - 1/2) log(x) + x - log(2 pi) / 2``, for positive x."""
    near = x < _STIRLING_FROM
    small, large = np.where(near, x, 1.0), np.where(near, x + _STIRLING_FROM, x)
    inverse, series = 1 / large, 0.0
    for coefficient in reversed(_SERIES):
        series = series * (inverse * inverse) + coefficient
    # A small argument is raised by the recurrence  gamma(x + 1) = x gamma(x).
    product = math.prod((small + k) * inverse for k in range(_STIRLING_FROM))
    raising = (0.5 - small) * np.log(small * inverse) - np.log(product) - _STIRLING_FROM
    return series * inverse + np.where(near, raising, 0.0)
