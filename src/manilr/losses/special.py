"""Special functions that the likelihoods share, in forms that neither overflow nor cancel."""

import numpy as np
from scipy.special import digamma, gammaln

from manilr.support.types import Array

_STIRLING_FROM = 30.0  # from here on, the series below are exact to double precision


def softplus(z: Array) -> tuple[Array, Array]:
    """``log(1 + exp(z))`` and its derivative, the logistic function. `z` may be minus infinity."""
    tail = np.log1p(np.exp(-np.abs(z)))
    return np.maximum(z, 0) + tail, np.exp(np.minimum(z, 0) - tail)


def log_rising(r: float, y: Array) -> tuple[Array, Array]:
    """``log(gamma(r + y) / (gamma(r) * r**y))``, and its derivative in ``log(r)``.

    Both vanish as `r` grows, while the log-gammas that they are differences of grow without
    bound. Stirling's series lets the large terms cancel on paper.
    """
    if r < _STIRLING_FROM:
        value = gammaln(r + y) - gammaln(r) - y * np.log(r)
        return value, r * (digamma(r + y) - digamma(r)) - y
    growth = np.log1p(y / r)
    (end, end_slope), (start, start_slope) = _stirling(r + y), _stirling(np.asarray(r))
    value = (r + y - 0.5) * growth - y + (end - start)
    return value, r * growth - y + y / (2 * (r + y)) + r * (end_slope - start_slope)


def _stirling(x: Array) -> tuple[Array, Array]:
    """What Stirling's formula leaves of ``log(gamma(x))``, and the derivative of that."""
    u = 1 / x**2
    value = (1 / 12 - u * (1 / 360 - u * (1 / 1260 - u / 1680))) / x
    return value, -u * (1 / 12 - u * (1 / 120 - u * (1 / 252 - u / 240)))
