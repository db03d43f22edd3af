"""Losses that the ALM loop splits off although they come with a slope and no proximal operator.

The proximal step is then an implicit gradient step: the p with  p + step * slope(p, y) = q.  It
is bracketed, and found by regula falsi in its Illinois form, which also closes in on a kink.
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

        def excess(p: Array, at: Any) -> Array:
            return p - goal[at] + step * self.loss.slope(p, y[at])

        p, at = anchor.copy(), np.arange(v.size)
        with np.errstate(all="ignore"):
            if self.kinked:  # most kinks are at a residual of zero, which must come out exact
                at = at[(excess(p - tolerance, at) > 0) | (excess(p + tolerance, at) < 0)]
            p[at] = _root(excess, at, goal[at], np.abs(v[at]) + step, tolerance[at])
        return (anchor - p).astype(v.dtype)


def _root(excess: Any, entries: Array, start: Array, reach: Array, tolerance: Array) -> Array:
    """Where `excess(p, entries)` rises through zero. The search first looks `reach` away."""
    old, f_old = start.copy(), excess(start, entries)
    new = start - np.clip(f_old, -reach, reach)
    f_new, k = excess(new, entries), np.arange(start.size)
    for _ in range(_MOST_STEPS):
        k = k[(np.abs(f_new[k]) > tolerance[k]) & (np.abs(new[k] - old[k]) > tolerance[k])]
        if not k.size:
            break
        a, fa, b, fb = old[k], f_old[k], new[k], f_new[k]
        bracketed, share = (fa > 0) != (fb > 0), fb / (fb - fa)
        share = np.where((share > 0) & (share < 1), share, 0.5)  # a slope may have overflowed
        new[k] = b + np.where(bracketed, share, -2) * (a - b)
        f_new[k] = fc = excess(new[k], entries[k])
        stays = bracketed & ((fc > 0) == (fb > 0))
        old[k], f_old[k] = np.where(stays, a, b), np.where(stays, fa / 2, fb)
    return new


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
