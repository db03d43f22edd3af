"""Finite differences, and the check of autograd's derivative that a user's function gets."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from manilr.support.tracing import Weighted, as_array, real_dot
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


def directional(
    function: Callable[..., Any], arrays: Sequence[Array], move: Sequence[Array]
) -> Any:
    """The derivative of `function(*arrays)` along `move`, by a central difference."""
    pairs = list(zip(arrays, move, strict=True))
    # No array may change by more than the share that balances truncation and rounding.
    speed = max(float(np.linalg.norm(d)) / (float(np.linalg.norm(x)) or 1) for x, d in pairs)
    step = float(np.finfo(arrays[0].dtype).eps) ** (1 / 3) / (speed or 1)
    ahead, behind = (function(*(x + t * d for x, d in pairs)) for t in (step, -step))
    return (ahead - behind) / (2 * step)


def check_function(
    function: Any, arrays: Sequence[Array], move: Sequence[Array], name: str, arguments: str
) -> None:
    """Refuse a function with an array of values that fails, or that autograd gets wrong."""
    try:
        with np.errstate(all="ignore"):
            value = np.asarray(as_array(function(*arrays)))
            if value.dtype.kind in "fc":
                weights = np.random.default_rng(0).standard_normal(value.shape)
                slope = sum(map(real_dot, Weighted(function, arrays, weights).gradient, move))
    except Exception as error:
        raise ValueError(f"{name} fails when given {arguments}: {error!r}. {ADVICE}") from error
    if value.dtype.kind not in "fc" or not value.size:
        raise ValueError(
            f"{name} must return real numbers, but returns {value.size} of the type {value.dtype}. "
            "For a == b or a <= b, return a - b."
        )

    def along(t: float) -> Array:
        moved = (x + t * d for x, d in zip(arrays, move, strict=True))
        return np.array([real_dot(weights, as_array(function(*moved)))])

    with np.errstate(all="ignore"):
        if np.isfinite(value).all() and disagreement(along, np.array([slope]), 1.0).any():
            raise ValueError(f"{name} has a wrong derivative under autograd. {ADVICE}")
