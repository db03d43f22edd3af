"""An inverse of the Hessian's diagonal blocks: one r x r system for each row of each factor.

Row i of L has the block  c * sum_j w_ij r_j r_j.T + M,  with c the loss's curvature and M the
penalty's metric. The cheap form takes that sum for the row's total weight times the mean of
r_j r_j.T, so that one eigendecomposition serves every row. The exact form is for thin sampling.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from manilr.kernels import linalg, systems
from manilr.problems.coupling import coupled_solve
from manilr.problems.estimate import Estimate
from manilr.problems.terms import Terms
from manilr.support.types import Array, Pair, Vector

Solve = Callable[[Array], Array]


def _pooled(moment: Array, metric: Array, totals: Array) -> Solve:
    """Solves with `totals[i] * moment + metric`, by diagonalising the two together."""
    dtype, typical = totals.dtype, float(totals.mean())
    if not metric.any():
        inverse = linalg.inverse(moment.astype(dtype))
        scales = np.divide(1, totals, out=np.zeros_like(totals), where=totals > 0)[:, None]
        return lambda x: x @ inverse * scales
    whiten = linalg.inverse_root(typical * moment + metric)
    shares, rotation = np.linalg.eigh(whiten.T @ metric @ whiten)
    shares, basis = np.clip(shares, 1e-6, 1).astype(dtype), (whiten @ rotation).astype(dtype)
    scales = 1 / (totals[:, None] * ((1 - shares) / typical) + shares)
    return lambda x: (x @ basis * scales) @ basis.T


class Preconditioner:
    """Call it on a gradient in the coordinates."""

    def __init__(self, problem: Terms, estimate: Estimate, metric: Pair, own: Array) -> None:
        self._own = own  # the curvatures in the loss's parameters
        self._problem, self._estimate, self._metric = problem, estimate, metric
        self._solves: dict[int, Solve] = {}

    def side(self, side: int) -> Solve:
        """The solve for the left factor (0) or the right one (1)."""
        if side not in self._solves:
            self._solves[side] = self._build(side)
        return self._solves[side]

    def _build(self, side: int) -> Solve:
        problem, data, metric = self._problem, self._problem.observations, self._metric[side]
        other = self._estimate.pair[1 - side]
        if problem.row_inverses is not None:
            return partial(systems.multiply, problem.row_inverses[side])
        if not data.count:  # a whole cost, of which only the factored form is known
            gram = linalg.gram(other)
            inverse = linalg.inverse(gram + 1e-3 * np.trace(gram) * np.eye(len(gram)))
            return lambda x: x @ inverse
        if coupled := coupled_solve(problem, side, other, metric):
            return coupled
        moment = (other.T @ (other * (data.totals[1 - side] / data.total)[:, None])).astype(float)
        if not problem.block_preconditioner:
            return _pooled(moment, metric, problem.stiffness * data.totals[side])
        grams = data.sums_for(side, systems.outer(other))
        # A row with too few entries has a singular block: lend it a sliver of a typical one.
        shift = metric + 1e-6 * problem.stiffness * float(data.totals[side].mean()) * moment
        inverses = systems.invert(grams, shift, problem.stiffness)
        return lambda x: systems.multiply(inverses, x)

    def block(self, gradient: Array) -> Array:
        """The solve for offsets and thresholds."""
        problem, data = self._problem, self._problem.observations
        offsets = [problem.stiffness * totals for totals in data.totals] if problem.offsets else []
        diagonal = np.concatenate([*offsets, self._own], dtype=data.dtype)
        return np.divide(gradient, diagonal, out=np.zeros_like(gradient), where=diagonal > 0)

    def __call__(self, gradient: Any) -> Vector:
        left, right, *rest = gradient
        return Vector((self.side(0)(left), self.side(1)(right), *map(self.block, rest)))
