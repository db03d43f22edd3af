"""A non-smooth term g(c(x)), split off by the constraint c(x) = z with the multipliers y.

With the length t = step / stiffness, its part of the augmented Lagrangian is

    g(z) + |c(x) + t y - z|**2 / (2 t).

The best z is the proximal operator of g at c(x) + t y, and with that z this is the Moreau envelope
of g: a function of x with a continuous gradient. For a constraint g is the indicator of a set, and
the envelope is the term of Powell, Hestenes and Rockafellar. It is flat where a constraint has
slack, so such constraints do not slow an inner solver.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from manilr.observations.base import Residuals
from manilr.penalties.factors import value_of
from manilr.solvers.alm.maps import Arrays, Map
from manilr.solvers.alm.units import are_alike
from manilr.support.tracing import real_dot
from manilr.support.types import Array, Vector


class SplitTerm:
    """`term`, which has a value and a proximal operator, applied to `argument(arrays).value`.

    Attributes
    ----------
    stiffness : float or array
        The weight that gives the squared violation the units of the cost. Only a constraint, whose
        proximal operator ignores its step, may have one for each entry.
    """

    def __init__(self, term: Any, argument: Callable[[Arrays], Map]) -> None:
        self.term, self.argument = term, argument
        self.stiffness: Any = None
        self._next_stiffness: Any = None
        self.multiplier: Any = 0.0
        self.copy: Any = None  # z

    def recalibrate(self, stiffness: Any) -> bool:
        """Set the stiffness that follows the next update, and say if it is much as before."""
        self._next_stiffness = stiffness
        if self.stiffness is None:
            self.stiffness = stiffness
        return are_alike(self.stiffness, stiffness)

    def values(self, arrays: Arrays) -> Array:
        return self.argument(arrays).value

    def envelope(self, arrays: Arrays, step: float) -> Envelope:
        return Envelope(self.term, self.argument(arrays), self.multiplier, step / self.stiffness)

    def update(self, arrays: Arrays, step: float, dual_step: float) -> Residuals:
        """Minimise over z, and move the multipliers."""
        envelope = self.envelope(arrays, step)
        self.copy, violation = envelope.copy, envelope.map.value - envelope.copy
        self.multiplier = (1 - dual_step) * self.multiplier + dual_step * envelope.slope
        self.stiffness = self._next_stiffness
        return Residuals(
            math.sqrt(real_dot(violation, self.stiffness * violation)),
            math.sqrt(real_dot(self.multiplier, self.multiplier / self.stiffness)),
            value_of(self.term, self.copy),
        )


class Envelope:
    """The Moreau envelope of a split term, and its derivatives, at one point."""

    def __init__(self, term: Any, at: Map, multiplier: Any, length: Any) -> None:
        self.map, self._term, self._length = at, term, length
        self._shifted = np.asarray(at.value + length * multiplier)
        self.copy = self._prox(self._shifted)
        self._excess = self._shifted - self.copy
        self.slope = self._excess / length

    def _prox(self, v: Array) -> Array:
        return np.asarray(self._term.prox(v, self._length), v.dtype)

    @cached_property
    def value(self) -> float:
        return value_of(self._term, self.copy) + real_dot(self.slope, self._excess) / 2

    @cached_property
    def gradient(self) -> Vector:
        return self.map.pull(self.slope)

    @cached_property
    def _binding(self) -> Array | None:
        """For a constraint, the entries that resist a move. The others do not at all."""
        binding = getattr(self._term, "binding", None)
        return binding and binding(self._shifted)

    def _resisted(self, move: Array) -> Array:
        """The part of a move of c that the proximal operator does not follow. Such operators are
        mostly piecewise linear, so a difference that crosses no kink is exact."""
        if self._binding is not None:
            return move * self._binding
        speed = float(np.linalg.norm(move) / (np.linalg.norm(self._shifted) or 1))
        h = float(np.finfo(move.dtype).eps) ** 0.5 / (speed or 1)
        return move - (self._prox(np.asarray(self._shifted + h * move)) - self.copy) / h

    def hessian(self, direction: Arrays) -> Vector:
        pulled = self.map.pull(self._resisted(self.map.push(direction)) / self._length)
        return pulled + self.map.bend(self.slope, direction)

    def curvature_along(self, direction: Arrays) -> float:
        """Without the curvature of c, so that it is never negative."""
        move = self.map.push(direction)
        return max(real_dot(move, self._resisted(move) / self._length), 0.0)

    def mean_curvature(self) -> float:
        """In one entry of c, if they all have the same stiffness."""
        if self._binding is not None:
            return np.count_nonzero(self._binding) / self._binding.size / self._length
        move = np.random.default_rng(0).standard_normal(self.copy.shape, self.copy.dtype)
        return max(real_dot(move, self._resisted(move)), 0.0) / move.size / self._length
