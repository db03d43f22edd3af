"""Whether a loss has a kink, found by halving intervals towards the largest rise in its slope."""

from typing import Any, NamedTuple

import numpy as np

from manilr.support.types import Array

_CELLS = 48  # intervals for each target
_REACH = 4.0  # of the grid, in units of the predictions' scale
_HALVINGS = 24  # what is left of a smooth rise is then a ten-millionth of it
_JUMP = 0.01  # of a typical slope. Less comes from guards such as clipping a probability.
_ROUNDING = 1e-9  # of a typical slope


class Shape(NamedTuple):
    kinked: bool
    convex: bool


def shape_of(loss: Any, target: Array, centres: Array, scale: float) -> Shape:
    """How `loss` bends for predictions about `centres`. A concave kink does not count, since a
    descent never comes to rest on one."""
    # The grid is off centre, so that no point falls on a kink at a round number.
    grid = scale * (np.linspace(-_REACH, _REACH, _CELLS + 1) + np.pi / 100)
    y = target[np.repeat(np.arange(target.size), _CELLS)]
    low, high = ((centres[:, None] + ends).ravel() for ends in (grid[:-1], grid[1:]))
    below, above = loss.slope(low, y), loss.slope(high, y)
    sizes = np.abs(below[np.isfinite(below) & (below != 0)])
    typical = float(np.median(sizes)) if sizes.size else np.inf
    convex = bool(np.all(above - below >= -_ROUNDING * typical))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        slope = loss.slope(middle, y)
        upper = above - slope > slope - below
        low, below = np.where(upper, middle, low), np.where(upper, slope, below)
        high, above = np.where(upper, high, middle), np.where(upper, above, slope)
    steepest = np.maximum(np.abs(below), np.abs(above))
    jumps = above - below > _JUMP * np.maximum(typical, steepest)
    # Where rounding makes a staircase of a function, as in a far tail, its value jumps too.
    continuous = np.abs(loss.value(high, y) - loss.value(low, y)) <= 2 * steepest * (high - low)
    return Shape(bool(np.any(jumps & continuous)), convex)
