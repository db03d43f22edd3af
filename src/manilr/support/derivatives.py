"""The one check that a user's function gets: autograd's derivative against finite differences."""

from collections.abc import Callable

import numpy as np

from manilr.support.types import Array

ADVICE = (
    "Write it with autograd.numpy in place of numpy: plain numpy.where, clip and asarray drop "
    "the derivative, and both branches of autograd.numpy.where must stay finite."
)


def disagreement(along: Callable[[float], Array], slopes: Array, scale: float) -> Array:
    """Where `slopes` are not the derivative of `along` at 0, for any of several step sizes."""
    wrong = np.ones(np.shape(slopes), bool)
    for step in (1e-4 * scale, 1e-6 * scale, 1e-8 * scale):
        ahead, behind = along(step), along(-step)
        estimate = (ahead - behind) / (2 * step)
        rounding = 10 * np.finfo(float).eps * np.abs(ahead) / step
        allowed = 1e-3 * (np.abs(estimate) + np.abs(slopes)) + rounding
        wrong &= ~(np.abs(estimate - slopes) <= allowed + 1e-7 * np.abs(slopes).max())
    return wrong
