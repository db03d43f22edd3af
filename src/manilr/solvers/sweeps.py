"""Gauss-Seidel and over-relaxed sweeps, for least squares.

A sweep fills in the matrix, Z = L @ R.T + length * residual, and fits first one factor and then
the other to Z. Z is low-rank plus sparse, and is only ever multiplied by a factor.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from manilr.kernels import linalg
from manilr.manifolds import Stiefel
from manilr.penalties.base import Term
from manilr.problems.cost import Evaluation
from manilr.problems.estimate import Estimate
from manilr.problems.terms import Terms
from manilr.solvers.base import Fit, Run, Solver
from manilr.solvers.stopping import default_tol
from manilr.support.types import Array, Pair

_MOST_SWEEPS = 5000
# The constants of Wen, Yin and Zhang's rule. A sweep that leaves this share of the residual is
# slow. The relaxation then grows by at least the second share of its excess over 1, and after
# a refused sweep its increment is cut to the third.
_SLOW, _GROWTH, _CUT = 0.7, 0.25, 0.1


@dataclass(frozen=True)
class Filled:
    """Z, for an update that lowers  |L @ R.T - Z|**2 / 2 + step * penalty."""

    left: Array
    right: Array
    penalty: Any
    step: float
    misfit: Any
    length: float
    whole: Any = None  # the data, if it has no gaps, weights or offsets: a full step makes it Z

    def times(self, by: Array) -> Array:
        if self.whole is not None and self.length == 1:
            return self.whole.products(None, by, 1)[0]
        return self.left @ (self.right.T @ by) - self.length * self.misfit.products(None, by)[0]

    def transposed_times(self, by: Array) -> Array:
        if self.whole is not None and self.length == 1:
            return self.whole.products(by, None, 1)[1]
        return self.right @ (self.left.T @ by) - self.length * self.misfit.products(by, None)[1]


def qr_update(z: Filled) -> Pair:
    """One step of subspace iteration."""
    basis = linalg.qr(z.times(z.right))[0]
    right, triangle = linalg.qr(z.transposed_times(basis))
    return basis @ triangle.T, right


def shrink_update(z: Filled) -> Pair:
    """The same, and then shrink the singular values.

    The right factor stays orthonormal, so a component that was shrunk to zero can come back.
    """
    basis = linalg.qr(z.times(z.right))[0]
    right, triangle = linalg.qr(z.transposed_times(basis))
    u, values, vt = linalg.small_svd(triangle.T)
    return basis @ (u * z.penalty.shrink(values, z.step)), right @ vt.T


def alternating_update(z: Filled) -> Pair:
    """Exact minimisation over each factor in turn, which the penalty does by itself."""
    left = z.penalty.factor_update(0, linalg.gram(z.right), z.times(z.right), z.step)
    return left, z.penalty.factor_update(1, linalg.gram(left), z.transposed_times(left), z.step)


def proximal_update(z: Filled) -> Pair:
    """A linearised proximal step on each factor in turn."""

    def step(side: int, own: Array, product: Array, other: Array) -> Array:
        gram = other.T @ other
        length = 1 / (float(np.linalg.eigvalsh(gram)[-1]) or 1)
        return z.penalty.prox(side, own - length * (own @ gram - product), length * z.step)

    left = step(0, z.left, z.times(z.right), z.right)
    return left, step(1, z.right, z.transposed_times(left), left)


def orthonormal_update(z: Filled) -> Pair:
    """The best orthonormal left factor, and then the best right one under its penalty."""
    left = linalg.polar(z.times(z.right))
    product = z.transposed_times(left)
    if z.penalty.smooth:
        return left, z.penalty.factor_update(1, np.eye(left.shape[1]), product, z.step)
    return left, z.penalty.prox(1, product, z.step)


def _update_for(penalty: Term | None, free_factors: bool) -> Callable[[Filled], Pair]:
    if penalty is None:
        return qr_update
    if penalty.shrink:
        return shrink_update
    if penalty.factor_update or not penalty.smooth:
        if free_factors:
            return alternating_update if penalty.smooth else proximal_update
        if penalty.constant_on_stiefel:
            return orthonormal_update
    raise ValueError(
        f"A sweep has no factor update for {penalty!r} on this manifold. "
        'Use solver="cg" or "trust-regions".'
    )


@dataclass
class Relaxation:
    """The factor of over-relaxation, adapted by the rule of Wen, Yin and Zhang."""

    factor: float = 1.0
    increment: float = 1.0

    def accepts(self, before: float, after: float) -> bool:
        """Learn from the cost before and after a sweep. One that went too far is refused."""
        ratio = after / before if before > 0 else 0.0
        if self.factor > 1 and not ratio < 1:
            self.factor, self.increment = 1.0, _CUT * max(self.factor - 1, self.increment)
            return False
        if ratio > _SLOW**2:
            self.increment = max(self.increment, _GROWTH * (self.factor - 1))
            self.factor += self.increment
        return True


@dataclass(frozen=True)
class GaussSeidel(Solver):
    """Alternating sweeps on the filled-in matrix. ``solver="gauss-seidel"``.

    They are the cheapest steps when most cells are observed. They need least squares, which is
    also what the ALM loop's inner problem is.

    Parameters
    ----------
    update : function, optional
        Takes the filled-in matrix `z` and returns the new ``(left, right)``. `z` has ``left``,
        ``right``, ``times(by)``, ``transposed_times(by)``, ``penalty``, and ``step``, the
        penalty's weight. The default suits the penalty: QR, ridge, singular-value shrinkage or
        a proximal step.
    """

    update: Callable[[Filled], Pair] | None = None

    name = "gauss-seidel"
    takes_prox = True
    ignores_manifold = True
    keeps_to = (Stiefel,)  # there, each update leaves one factor orthonormal

    def _relaxation(self) -> Relaxation | None:
        return None

    def _sweep(self, update: Any, here: Evaluation, length: float) -> Estimate:
        problem, estimate = here.problem, here.estimate
        if estimate.offsets is not None:
            (m, n), dtype = problem.shape, estimate.left.dtype
            sums = here.misfit.products(np.ones((m, 1), dtype), np.ones((n, 1), dtype))
            rows = estimate.offsets[0] - length / n * sums[0][:, 0]
            columns = estimate.offsets[1] - length / m * (sums[1][:, 0] - sums[1].mean())
            here = Evaluation(problem, replace(estimate, offsets=(rows, columns)))
        step = length * problem.penalty_scale
        data = problem.observations
        plain = data.is_full and data.density == data.lipschitz == 1 and not problem.offsets
        whole = data if plain else None
        filled = Filled(*estimate.pair, problem.penalty, step, here.misfit, length, whole)
        return here.estimate.with_factors(*update(filled))

    def minimise(self, problem: Terms, start: Estimate, run: Run) -> Fit:
        if not problem.least_squares:
            raise ValueError(
                f"The {self.name} solver needs a least-squares problem: the squared loss, or a "
                'non-smooth one that the ALM loop splits off. Use solver="cg" or "trust-regions".'
            )
        data, update = problem.observations, self.update
        update = update or _update_for(problem.penalty, run.manifold.free_factors)
        monitor = run.monitor(self.name, default_tol(float(np.finfo(data.dtype).eps)), _MOST_SWEEPS)
        here, relaxation = Evaluation(problem, start), self._relaxation()
        wants_cost = relaxation is not None or not run.budget.silent
        while True:
            length = (relaxation.factor if relaxation else 1.0) / data.lipschitz
            there = Evaluation(problem, self._sweep(update, here, length))
            if relaxation and not relaxation.accepts(here.value, there.value):
                continue  # with a plain sweep, which is always accepted
            moved, here = linalg.distance(there.estimate.whole, here.estimate.whole), there
            norm = moved / length / math.sqrt(data.density) / (problem.scale or 1)
            cost = here.value if wants_cost else math.nan
            if monitor.done(cost, norm, start.rank):
                return Fit(problem, here.estimate, cost, monitor)


class SOR(GaussSeidel):
    """Sweeps with adaptive over-relaxation, for data with many gaps. ``solver="sor"``.

    It takes the parameters of `GaussSeidel`.
    """

    name = "sor"

    def _relaxation(self) -> Relaxation:
        return Relaxation()
