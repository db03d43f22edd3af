"""A subspace that follows rows as they arrive, by stochastic steps on the Grassmann manifold.

A row is  y = u @ basis + noise.  Its residuals r and their weights w give the gradient
outer(u, w * r), which is tangent to the manifold because u minimises the weighted residuals
(Balzano, Nowak and Recht, 2010; He, Balzano and Szlam, 2012). The step scales it as recursive least
squares would (Yang, 1995): by the inverse of the moment of u, and by each column's count of recent
entries. So it has no units, and a weak component is learned as quickly as a strong one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from manilr.kernels import linalg
from manilr.support.types import Array


@dataclass(eq=False)
class Subspace:
    """The span of the rows of `basis`. `mean` and `moment` are the first two moments of recent
    rows' coordinates, and `counts` is each column's sum of recent weights."""

    basis: Array
    mean: Array
    moment: Array
    counts: Array

    def step(
        self,
        coordinates: Array,
        residuals: Array,
        weights: Array,
        memory: float,
        ridge: float = 0.0,
    ) -> Array:
        """Move towards these rows, and return the move. The past fades over `memory` rows.

        A component whose moment is well below `ridge` hardly moves.
        """
        kept, dtype = (1 - 1 / memory) ** len(coordinates), self.basis.dtype
        self.mean = kept * self.mean + (1 - kept) * coordinates.mean(axis=0)
        self.moment = kept * self.moment + (1 - kept) * linalg.gram(coordinates) / len(coordinates)
        scaled = (
            coordinates @ linalg.inverse(self.moment + ridge * np.eye(len(self.mean)))
        ).astype(dtype)
        leverages = np.sum(scaled * coordinates, axis=1, dtype=dtype)
        self.counts *= kept
        # With its own leverage in the divisor, as in a Kalman gain, a row cannot overshoot.
        divisors = np.dot(leverages, weights) + self.counts + np.finfo(dtype).eps
        move = np.dot(scaled.T, weights * residuals / divisors)
        self.basis += move
        self.counts += weights.sum(axis=0)
        return move

    def retract(self) -> Array:
        """Make the basis orthonormal. Returns T, such that coordinates u become `u @ T.T`."""
        basis, triangle = linalg.qr(self.basis.T)
        self.basis = np.ascontiguousarray(basis.T)
        self.mean, self.moment = triangle @ self.mean, triangle @ self.moment @ triangle.T
        return triangle
