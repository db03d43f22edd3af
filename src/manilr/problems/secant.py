"""The best step along a line, for a loss that has no closed form there.

The cost's slope at the start is known exactly, and a sample of the entries tells how it rises. The
secant method finds where it reaches zero, in far less time than a trial on all the data takes.
"""

import math
from collections.abc import Callable

_FLAT, _MOST_STEPS = 0.05, 6  # of the first slope. The sample is no more accurate than that.
_GROWTH = 4.0  # of the step, from one try to the next
_LEAST_SHARE = 0.1  # of an interval that holds the zero


def flat_step(slope: float, rise: Callable[[float], float], first: float) -> float:
    """Roughly where `slope + rise(t)` is zero, searching from t = `first`."""
    t, low, low_slope, high, high_slope = first, 0.0, slope, math.inf, math.inf
    for _ in range(_MOST_STEPS):
        here = slope + rise(t)
        if abs(here) <= -_FLAT * slope:
            break
        if here < 0:
            bend, low, low_slope = (here - low_slope) / (t - low or math.inf), t, here
        else:
            low_slope /= 1 if high == math.inf else 2  # the Illinois rule, or `high` would creep
            high, high_slope = t, here if here < math.inf else math.inf  # or it is NaN
        if high == math.inf:
            t = min(t - here / bend, _GROWTH * t) if bend > 0 else _GROWTH * t
        else:  # a slope that grows exponentially would hold the secant at the low end
            t = low + (high - low) * max(low_slope / (low_slope - high_slope), _LEAST_SHARE)
    return t
