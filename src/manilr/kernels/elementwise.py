"""Fused arithmetic on a block of entries whose predictions are at hand.

Empty `weights` mean that all are 1. A value whose weight is 0 may be anything, NaN included.
"""

from typing import Any

import numpy as np

from manilr.kernels.compiler import kernel
from manilr.support.types import Array


@kernel
def huber(out: Array, values: Array, weights: Array, cap: Any) -> float:
    """Turn the predictions in `out` into weighted Huber slopes, and return the loss."""
    one, zero, half = out.dtype.type(1), out.dtype.type(0), out.dtype.type(0.5)
    total = 0.0
    for k in range(values.size):
        weight = out.dtype.type(weights[k]) if weights.size else one
        error = out[k] - values[k]
        error = error if weight != zero else zero
        slope = min(max(error, -cap), cap)
        out[k] = weight * slope
        total += weight * slope * (error - half * slope)
    return total


@kernel
def line(terms: tuple[Array, Array, Array], values: Array, weights: Array) -> Any:
    """For errors e + t a + t**2 b, the weighted sums of e a, e b, a a, a b and b b."""
    constant, linear, quadratic = terms
    ea = eb = aa = ab = bb = 0.0
    for k in range(values.size):
        weight = np.float64(weights[k]) if weights.size else 1.0
        error = weight * np.float64(constant[k] - values[k]) if weight != 0 else 0.0
        a, b = np.float64(linear[k]), np.float64(quadratic[k])
        ea += error * a
        eb += error * b
        aa += weight * a * a
        ab += weight * a * b
        bb += weight * b * b
    return ea, eb, aa, ab, bb


@kernel
def multiplier_step(
    predictions: Array,
    values: Array,
    weights: Array,
    multipliers: Array,
    targets: Array,
    settings: Array,
) -> Array:
    """One ALM update for a term whose `v - prox(v)` is a clip.

    It moves `multipliers` and writes the next least-squares `targets`. It returns the weighted
    sums of the squared violations, the squared multipliers, and the loss of the split variable.
    """
    slope, low, high = settings[0], settings[1], settings[2]
    step, next_step, gain = settings[3], settings[4], settings[5]
    one, zero = predictions.dtype.type(1), predictions.dtype.type(0)
    share = (one + one / slope) / (one + one)
    violations = sizes = loss = zero
    for k in range(predictions.size):
        weight = predictions.dtype.type(weights[k]) if weights.size else one
        shift = multipliers[k] * step
        error = values[k] - predictions[k]
        v = error + shift if weight != zero else zero
        kept = min(max(slope * v, low), high)
        violation = kept - shift
        multiplier = multipliers[k] + gain * violation
        multipliers[k] = multiplier
        targets[k] = predictions[k] + violation + multiplier * next_step
        violations += weight * violation * violation
        sizes += weight * multiplier * multiplier
        loss += weight * kept * (v - share * kept)
    return np.array([violations, sizes, loss / step], np.float64)
