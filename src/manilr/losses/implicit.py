"""Losses that the ALM loop splits off although they come with a slope and no proximal operator.

The proximal step is then an implicit gradient step: the p with  p + step * slope(p, y) = q.  It
is bracketed, and found by regula falsi in its Illinois form. That closes in on a kink only as fast
as bisection, so for a kinked loss every other step is Kelley's: it puts the two tangents at the
bracket's ends in place of the loss, which is exact if the loss is piecewise linear.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from manilr.losses.base import ProximalLoss
from manilr.support.types import Array

_ACCURACY = 1e-12  # relative to the prediction: far inside any tolerance of the loop
_MOST_STEPS = 200


@dataclass(frozen=True, eq=False)
class Implicit(ProximalLoss):
    """`loss` at these targets, as a function of the residual ``anchor - prediction``.

    Only a `kinked` loss fits some entries exactly, and has outliers in the others.
    """

    loss: Any
    target: Array
    anchor: Array
    kinked: bool = False

    def value(self, residual: Array) -> Array:
        return self.loss.value(self.anchor - residual, self.target)

    def gross(self, residual: Array) -> Array:
        return residual if self.kinked else np.zeros_like(residual)

    def prox(self, v: Array, step: float) -> Array:
        y, anchor = self.target.astype(np.float64), np.asarray(self.anchor, np.float64)
        goal, tolerance = anchor - v, _ACCURACY * (np.abs(anchor) + np.abs(v) + step)

        def probe(p: Array, at: Array) -> Array:
            if self.kinked:
                value, slope, _ = self.loss.evaluate(p, y[at], None)
            else:
                value, slope = np.zeros_like(p), self.loss.slope(p, y[at])
            return np.stack([p, p - goal[at] + step * slope, step * slope, step * value])

        p, at = anchor.copy(), np.arange(v.size)
        with np.errstate(all="ignore"):
            if self.kinked:  # most kinks are at a residual of zero, which must come out exact
                at = at[(probe(p - tolerance, at)[1] > 0) | (probe(p + tolerance, at)[1] < 0)]
            p[at] = _root(probe, at, goal, np.abs(v) + step, tolerance, self.kinked)
        return (anchor - p).astype(v.dtype)


def _root(
    probe: Any, entries: Array, goal: Array, reach: Array, tolerance: Array, kinked: bool
) -> Array:
    """Where the excess rises through zero. The search first looks `reach` away from `goal`.

    `probe(p, entries)` has four rows: p, the excess, and the step times the slope and the value.
    """
    root, k = goal.copy(), entries
    old = probe(goal[k], k)
    new = probe(goal[k] - np.clip(old[1], -reach[k], reach[k]), k)
    for turn in range(_MOST_STEPS):
        root[k] = new[0]
        open_ = (np.abs(new[1]) > tolerance[k]) & (np.abs(new[0] - old[0]) > tolerance[k])
        k, old, new = k[open_], old[:, open_], new[:, open_]
        if not k.size:
            break
        (a, fa), (b, fb) = old[:2], new[:2]
        if kinked and turn % 2 == 0:
            least = tolerance[k] / np.abs(a - b) / 2  # from on a kink, this closes the bracket
            share = np.clip((_on_tangents(old, new, goal[k]) - b) / (a - b), least, 1 - least)
        else:
            share = fb / (fb - fa)
        share = np.where((share > 0) & (share < 1), share, 0.5)  # a slope may have overflowed
        bracketed = (fa > 0) != (fb > 0)
        found = probe(b + np.where(bracketed, share, -2) * (a - b), k)
        old[1] /= 2
        old, new = np.where(bracketed & ((found[1] > 0) == (fb > 0)), old, new), found
    return root[entries]


def _on_tangents(first: Array, second: Array, goal: Array) -> Array:
    """The proximal step for the larger of the tangents at two probes."""
    (a, _, slope_a, value_a), (b, _, slope_b, value_b) = first, second
    crossing = b + (value_b - value_a + slope_a * (a - b)) / (slope_a - slope_b)
    low, high = goal - np.maximum(slope_a, slope_b), goal - np.minimum(slope_a, slope_b)
    return np.fmin(np.fmax(crossing, low), high)


@dataclass(frozen=True, eq=False)
class Pieces(ProximalLoss):
    """Proximal losses, each for the residuals at some positions."""

    pieces: list[tuple[Array, ProximalLoss]]

    def _each(self, method: str, residual: Array, *arguments: Any) -> Array:
        out = np.zeros_like(residual)
        for at, loss in self.pieces:
            found = getattr(loss, method)(residual[at], *arguments)
            out[at] = found if np.ndim(found) else found / at.size  # a user's value may be a sum
        return out

    def value(self, residual: Array) -> Array:
        return self._each("value", residual)

    def prox(self, v: Array, step: float) -> Array:
        return self._each("prox", v, step)

    def gross(self, residual: Array) -> Array:
        return self._each("gross", residual)
