"""A line search that usually accepts its first trial, whose gradient the next step needs anyway.

The first trial is the problem's own estimate, which is exact for least squares, times what the
last search learned about that estimate's bias. On large data it is made from a sample, with
longer and longer pauses when that proves inaccurate. A step must lower the cost and flatten the
slope. Near the minimum, where rounding hides the first of those, the slope decides alone.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from manilr.problems.objective import Local

_DECREASE, _FLATNESS, _ROUGH = 1e-4, 0.3, 0.2
_MOST_TRIALS, _MOST_REFINEMENTS = 60, 6


class Found(NamedTuple):
    """The next iterate, the direction as transported to it, the multiple that was taken, and the
    slope that is left."""

    local: Local
    direction: Any
    length: float
    slope: float


class LineSearch:
    """`flatness` is the share of the slope that may be left."""

    def __init__(
        self, at: Callable[[Any], Local], rounding: float, flatness: float = _FLATNESS
    ) -> None:
        self._at, self._rounding, self._flatness = at, rounding, flatness
        self._bias, self._steps, self._exact_until = 1.0, 0, 0

    def __call__(
        self, start: Local, direction: Any, slope: float, first: float | None = None
    ) -> Found | None:
        """None if no step lowers the cost. `first` is the first trial, if the caller knows it."""
        manifold, point = start.manifold, start.point
        rough = self._steps >= self._exact_until
        guess = first or start.step(direction, slope, rough)
        guess = guess or -slope / start.inner(direction, direction)
        length, best, refinements = first or guess * self._bias, None, 0
        low, low_slope, high = 0.0, slope, math.inf  # the minimum lies between low and high
        for _ in range(_MOST_TRIALS):
            if not length > low:  # the bracket has closed, to rounding error
                break
            trial = self._at(manifold.retraction(point, length * direction))
            excess = trial.cost - start.cost - length * slope
            if not excess <= self._rounding - (1 - _DECREASE) * length * slope:
                if best is not None:
                    break
                parabola = -slope * length / (2 * excess) if math.isfinite(excess) else 0.0
                high, length = length, length * min(max(parabola, 0.05), 0.5)
                continue
            carried = manifold.transport(point, trial.point, direction)
            new_slope = trial.inner(trial.gradient, carried)
            rise = (new_slope - low_slope) / (length - low)
            secant = length - new_slope / rise if rise > 0 else math.inf
            if best is None or trial.cost <= best.local.cost + self._rounding:
                best = Found(trial, carried, length, new_slope)
                self._bias = min(max(secant, length / 2), 2 * length) / guess
            refinements += 1
            if rough and self._steps > 2 and abs(new_slope) > -_ROUGH * slope:
                self._exact_until = self._steps + 2 + self._steps // 4
            if abs(new_slope) <= -self._flatness * slope or refinements >= _MOST_REFINEMENTS:
                break
            if new_slope < 0:
                low, low_slope = length, new_slope
            else:
                high = length
            reach = min(high, low + 100 * length) - low
            secant = secant if secant < math.inf else low + min(reach / 2, 3 * length)
            length = min(max(secant, low + 0.005 * reach), low + 0.9 * reach)
        self._steps += 1
        return best
