"""The units in which a penalty parameter and a tolerance mean the same on every problem.

Data gives a cost its units. A whole cost or a user's constraint has none that are known, so they
are measured from its values a short way off in a few random directions: at every turn, since a
start may be orders of magnitude from the answer.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from manilr.support.types import Array

# Random directions give the length of a gradient to within about a third with this many.
PROBES = 6
# How far they reach, as a share of the point's size: curvature shows, and rounding does not.
REACH = 1e-3
# A size is never taken below this share of the first, or a solution at zero would have no units.
LEAST_SIZE = 1e-8
# Units within this factor are the same for the purpose of a tolerance.
_ALIKE = 10
# The multiples of the point's size at which a violated constraint is looked for.
_WIDENINGS = 4.0 ** np.arange(36)


class Units(NamedTuple):
    """A typical second derivative of the cost, and the size of the point."""

    curvature: float
    size: float

    @property
    def scale(self) -> float:
        """What the norm of the data is to least squares."""
        return self.curvature**0.5 * self.size


def are_alike(before: Any, after: Any) -> bool:
    """Whether two weights are of one order of magnitude. For arrays, in the geometric mean."""
    return bool(abs(np.mean(np.log(after / before))) < np.log(_ALIKE))


class Probes:
    """`around(distance)` gives pairs of points that far to either side of `centre`."""

    def __init__(
        self, centre: Any, around: Callable[[float], Sequence[Any]], size: float, dimension: int
    ) -> None:
        self._centre, self._around, self._dimension = centre, around, max(dimension, 1)
        self._size, self._spacing = size, REACH * size
        self.neighbours = around(self._spacing)

    def _values(
        self, function: Callable[[Any], Any], neighbours: Any = None
    ) -> tuple[Array, Array]:
        """The changes ahead and behind. A probe that leaves the function's domain has none."""
        with np.errstate(all="ignore"):
            values = [[function(point) for point in pair] for pair in neighbours or self.neighbours]
            changes = np.array(values) - function(self._centre)
        changes[~np.isfinite(changes)] = 0
        return changes[:, 0], changes[:, 1]

    def reaching(self, function: Callable[[Any], Array], constraint: Any) -> Probes:
        """These probes, for a size that is at least the distance to where a constraint holds.
        Otherwise a point that is far too small could shrink for ever, along with its units."""
        value = function(self._centre)
        needed = np.abs(value - constraint.prox(value, 0.0)) ** 2
        slopes = self._squared_slopes(*self._values(function))
        if np.all(needed <= slopes * (_ALIKE * self._size) ** 2):
            return self
        for size in self._size * _WIDENINGS:
            with np.errstate(all="ignore"):
                changes = np.abs(self._values(function, self._around(float(size))))
            if np.all(needed <= self._dimension * np.mean(changes**2, axis=(0, 1))):
                return Probes(self._centre, self._around, float(size), self._dimension)
        return self

    def _squared_slopes(self, ahead: Array, behind: Array) -> Array:
        """The squared length of each entry's gradient."""
        return self._dimension * np.mean(np.abs((ahead - behind) / 2 / self._spacing) ** 2, axis=0)

    def units(self, smooth: Callable[[Any], float], whole: Callable[[Any], float]) -> Units:
        """From the cost's `smooth` part, or from the slope of the `whole` where that is larger:
        a linear cost is curved only by its manifold and its constraints."""
        ahead, behind = self._values(smooth)
        bending = float(np.mean(np.abs(ahead + behind))) / self._spacing**2
        slope = float(self._squared_slopes(*self._values(whole))) ** 0.5
        return Units(max(bending, slope / self._size) or self._size**-2, self._size)

    def stiffness(self, function: Callable[[Any], Array], curvature: float, each: bool) -> Any:
        """The weight, for `each` entry or for all, that makes the squared change of `function`
        as curved as the cost."""
        value, squares = function(self._centre), self._squared_slopes(*self._values(function))
        if each:  # where a gradient happens to vanish, the value itself shows the units
            squares = squares + np.abs(value / self._size) ** 2 / self._dimension
        typical = float(np.mean(squares)) or 1.0
        weight = curvature * min(self._dimension / value.size, 1)
        if not each:
            return weight / typical
        return np.asarray(weight / np.where(squares > 0, squares, typical), value.real.dtype)
