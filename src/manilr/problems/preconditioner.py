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
from manilr.support.caching import cached_property
from manilr.support.types import Array, Pair, Vector, dot

Solve = Callable[[Array], Array]

_BETWEEN_LOOKS = 4  # steps
_NEAR = 0.2  # a relative change of the factors that leaves the blocks much as they were
# With fewer entries than this for each component, a row's own block is far from the mean one.
_THIN = 8
# Below so many entries the steps that blocks save take no time. Above this rank, a block takes
# more memory than its row's entries.
_MANY, _LARGEST_BLOCK = 100_000, 20


def _pooled(moment: Array, metric: Array, totals: Array, typical: float) -> Solve:
    """Solves with `totals[i] * moment + metric`, by diagonalising the two together."""
    dtype, totals = totals.dtype, totals[:, None]
    if not np.count_nonzero(metric):
        basis, back = linalg.inverse(moment.astype(dtype, copy=False)), None
        scales = np.reciprocal(totals, out=np.zeros(totals.shape, dtype), where=totals > 0)
    else:
        whiten = linalg.inverse_root(typical * moment + metric)
        shares, rotation = linalg.eigh(whiten.T.dot(metric).dot(whiten))
        shares = np.minimum(np.maximum(shares, 1e-6), 1).astype(dtype, copy=False)
        basis = whiten.dot(rotation).astype(dtype, copy=False)
        back, scales = basis.T, 1 / (totals * ((1 - shares) / typical) + shares)

    def solve(x: Array) -> Array:
        scaled = x.dot(basis)
        scaled *= scales
        return scaled if back is None else scaled.dot(back)

    return solve


class Preconditioner:
    """Call it on a gradient in the coordinates. It `lasts` if it will serve many steps."""

    lasts = False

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
        moment = other.T.dot(other * data.totals[1 - side][:, None]) / np.float64(data.total)
        typical, rank = problem.stiffness * data.total / data.shape[side], other.shape[1]
        if problem.block_preconditioner:
            # A row with too few entries has a singular block: lend it a sliver of a typical one.
            return self._blocks(side, other, metric + 1e-6 * typical * moment)
        thin = _MANY < data.count < _THIN * rank * data.shape[side] and rank <= _LARGEST_BLOCK
        if self.lasts and thin and data.entrywise and problem.least_squares:
            # One more entry, of the mean kind, covers what the other factor has yet to move.
            return self._blocks(side, other, metric + data.total / data.count * moment)
        return _pooled(moment, metric, problem.stiffness * data.totals[side], typical)

    def _blocks(self, side: int, other: Array, shift: Array) -> Solve:
        grams = self._problem.observations.sums_for(side, systems.outer(other))
        inverses = systems.invert(grams, shift, self._problem.stiffness)
        return lambda x: systems.multiply(inverses, x).astype(x.dtype, copy=False)

    @cached_property
    def _block_scales(self) -> Array:
        problem, data = self._problem, self._problem.observations
        offsets = [problem.stiffness * totals for totals in data.totals] if problem.offsets else []
        diagonal = np.concatenate([*offsets, self._own], dtype=data.dtype)
        return np.reciprocal(diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)

    def block(self, gradient: Array) -> Array:
        """The solve for offsets and thresholds."""
        return gradient * self._block_scales

    def __call__(self, gradient: Any) -> Vector:
        left, right, *rest = gradient
        return Vector((self.side(0)(left), self.side(1)(right), *map(self.block, rest)))

    def is_near(self, other: Preconditioner) -> bool:
        """Whether the two differ too little to matter, in any direction of the components."""
        pairs = zip(self._estimate.pair, other._estimate.pair, strict=True)
        for (mine, theirs), metric, changed in zip(pairs, self._metric, other._metric, strict=True):
            move = linalg.gram(theirs - mine)
            if not dot(move, linalg.inverse(linalg.gram(mine))) < _NEAR**2:
                return False
            if not dot(changed - metric, changed - metric) <= _NEAR**2 * dot(metric, metric):
                return False
        return True


class Recent:
    """Hands out the preconditioners of one descent. Once the factors have nearly settled, one
    serves many steps, and a costlier one pays. Every few steps this looks whether they have."""

    def __init__(self) -> None:
        self._asked, self._settled = 0, False
        self._kept: Preconditioner | None = None

    def next(self, new: Callable[[], Preconditioner]) -> Preconditioner:
        kept, due = self._kept, self._asked % _BETWEEN_LOOKS == 0
        self._asked += 1
        if kept is not None and not due:
            return kept if self._settled else new()
        fresh, near = new(), False
        if kept is not None and (near := kept.is_near(fresh)) and self._settled:
            return kept
        self._kept, self._settled = fresh, near
        fresh.lasts = near
        return fresh
