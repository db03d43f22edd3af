"""Derivatives that a loss does not supply, by central differences in double precision."""

from collections.abc import Callable
from typing import Any

import numpy as np

from manilr.support.derivatives import disagreement
from manilr.support.types import Array

# Steps, relative to what moves. Each balances truncation against the rounding of what it divides.
_SLOPE_STEP = 1e-6  # small, so that few entries straddle a corner such as Huber's
_GRADIENT_STEP = 1e-5  # about the cube root of the machine's precision
_HESSIAN_STEP = 1e-4  # larger, since the gradient may itself be a difference
PROBES, UNLUCKY = 256, 0.02  # entries tried, and the share that may overflow or meet a corner


def total(per_entry: Array, weights: Array | None) -> Any:
    """The weighted sum over the entries, which lie along the last axis."""
    return (per_entry if weights is None else per_entry * weights).sum(axis=-1, dtype=np.float64)


def derivative(function: Callable[..., Array], prediction: Array, target: Array) -> Array:
    p, y = prediction.astype(np.float64), target.astype(np.float64)
    step = _SLOPE_STEP * (np.abs(p - y).mean() + 1e-3 * np.abs(p).mean() or 1)
    return (function(p + step, y) - function(p - step, y)) / (2 * step)


def slope_fits(loss: Any, sample: Array) -> bool:
    """Whether `slope` is the derivative of `value`, for most predictions near a fit."""
    y = sample[:: 1 + sample.size // PROBES].astype(np.float64)
    centre = loss.link(y)
    scale = float(centre.std()) or 1.0
    p = centre + scale * np.random.default_rng(0).standard_normal(y.size)
    with np.errstate(all="ignore"):
        wrong = disagreement(lambda t: loss.value(p + t, y), loss.slope(p, y), scale)
    return bool(wrong.mean() <= UNLUCKY)


def _gradient(per_entry: Callable[[Any], Array], loss: Any, weights: Array | None) -> Array:
    """The gradient in the loss's parameters of the weighted sum of `per_entry(loss)`."""
    centre = np.asarray(loss.parameters, np.float64)

    def rise(move: Array) -> float:
        ahead, behind = (per_entry(loss.with_parameters(centre + m)) for m in (move, -move))
        return total(ahead - behind, weights)

    steps = _GRADIENT_STEP * np.maximum(np.abs(centre), 1)
    return np.array([rise(move) for move in np.diag(steps)]) / (2 * steps)


def parameter_gradient(loss: Any, prediction: Array, target: Array, weights: Array | None) -> Array:
    p, y = prediction.astype(np.float64), target.astype(np.float64)
    return _gradient(lambda moved: moved.value(p, y), loss, weights)


def parameter_hessian(
    loss: Any, prediction: Array, target: Array, weights: Array | None, change: Array, shift: Array
) -> tuple[Array, Array]:
    p, y = prediction.astype(np.float64), target.astype(np.float64)
    centre = np.asarray(loss.parameters, np.float64)
    change, shift = change.astype(np.float64), shift.astype(np.float64)

    step = _HESSIAN_STEP / (np.abs(shift).max() or 1)
    ahead, behind = (
        loss.with_parameters(centre + t * shift).evaluate(p, y, weights) for t in (step, -step)
    )
    slopes, by_shift = ((ahead[k] - behind[k]) / (2 * step) for k in (1, 2))

    # Mixed derivatives commute, so the slopes' gradient gives the effect of the change.
    pull = change if weights is None else change * weights
    by_change = _gradient(lambda moved: moved.slope(p, y), loss, pull)
    return slopes.astype(prediction.dtype), by_shift + by_change
