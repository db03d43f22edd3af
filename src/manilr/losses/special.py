"""Special functions that the likelihoods share, in forms that neither overflow nor cancel."""

import numpy as np
from scipy.special import digamma, gammaln

from manilr.support.types import Array

_STIRLING_FROM = 30.0  # from here on, the series below are exact to double precision


def softplus(z: Array) -> tuple[Array, Array]:
    """``log(1 + exp(z))`` and its derivative, the logistic function. `z` may be minus infinity."""
    tail = np.log1p(np.exp(-np.abs(z)))
    return np.maximum(z, 0) + tail, np.exp(np.minimum(z, 0) - tail)


def stirling_error(x: Array | float) -> tuple[Array, Array]:
    """``log(gamma(x)) - (x - 1/2) log(x) + x - log(2 pi) / 2``, and its derivative."""
    small, large = np.minimum(x, _STIRLING_FROM), np.maximum(x, _STIRLING_FROM)
    log, u = np.log(small), 1 / large**2
    direct = gammaln(small) - (small - 0.5) * log + small - np.log(2 * np.pi) / 2
    direct_slope = digamma(small) - log + 0.5 / small
    series = (1 / 12 - u * (1 / 360 - u * (1 / 1260 - u / 1680))) / large
    series_slope = -u * (1 / 12 - u * (1 / 120 - u * (1 / 252 - u / 240)))
    far = x > _STIRLING_FROM
    return np.where(far, series, direct), np.where(far, series_slope, direct_slope)
