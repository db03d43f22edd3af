"""Damped Gauss-Newton steps on the Grassmann manifold: the damped Wiberg algorithm.

Structured gaps, such as the bands of structure from motion, give least squares many local
minima. From random starts this method finds the lowest far more often than descent does (Hong
and Fitzgibbon, 2015). It factorises the reduced Hessian, so one side must be short.
"""

import numpy as np
import scipy.linalg

from manilr.kernels import systems
from manilr.manifolds import Grassmann
from manilr.problems.estimate import Estimate
from manilr.problems.objective import Objective
from manilr.problems.terms import Terms
from manilr.solvers.base import Fit, Run
from manilr.solvers.riemannian.progress import Progress
from manilr.solvers.stopping import default_tol
from manilr.support.types import Array

_CHUNK = 2**18  # numbers in the projectors that are formed at a time


def suits(problem: Terms, rank: int) -> bool:
    """Whether the problem is plain least squares, and a step takes a fraction of a second."""
    short, long = sorted(problem.shape)
    plain = problem.least_squares and problem.observations.entrywise and not problem.offsets
    return plain and rank < short <= 1500 // rank and long * short**2 * rank**2 <= 1e9


def _reduced_hessian(weights: Array, basis: Array, other: Array, ridge: float) -> Array:
    """The sum over rows v of `other` of (W - W U inv(U.T W U + ridge) U.T W) kron v v.T."""
    short, rank = basis.shape
    inverses = systems.invert(weights @ systems.outer(basis), ridge * np.eye(rank))
    squares = systems.outer(other)
    blocks = np.zeros((short * short, squares.shape[1]))
    blocks[:: short + 1] = weights.T @ squares
    size = max(_CHUNK // short**2, 16)
    for part in (slice(k, k + size) for k in range(0, len(other), size)):
        seen = weights[part, :, None] * basis
        projectors = seen @ systems.unpack(inverses[part]) @ seen.transpose(0, 2, 1)
        blocks -= projectors.reshape(len(seen), -1).T @ squares[part]
    return (
        systems.unpack(blocks)
        .reshape(short, short, rank, rank)
        .swapaxes(1, 2)
        .reshape(basis.size, -1)
    )


def descend(problem: Terms, start: Estimate, weights: Array, run: Run) -> Fit:
    objective = Objective(problem, Grassmann, start)
    monitor = run.monitor("wiberg", default_tol(objective.eps), 300)
    progress = Progress(objective, objective.at(objective.point(start)), monitor, run.tol is None)
    side, damping = objective.manifold.kept_side, 1e-4
    ridge = problem.penalty.weight if problem.penalty else 0.0
    while not (progress.finished or run.budget.spent):
        here = progress.latest
        pair = [factor.astype(np.float64) for factor in here.evaluation.estimate.pair]
        hessian = _reduced_hessian(weights, pair[side], pair[1 - side], ridge)
        unit = np.trace(hessian) / len(hessian) * np.eye(len(hessian))
        while damping < 1e6:
            try:
                factor = scipy.linalg.cho_factor(hessian + damping * unit, check_finite=False)
            except np.linalg.LinAlgError:
                damping *= 10
                continue
            step = scipy.linalg.cho_solve(factor, -here.gradient.ravel()).reshape(here.point.shape)
            there = objective.at(objective.manifold.retraction(here.point, step))
            if there.cost < here.cost:
                damping = max(damping / 10, 1e-14)
                progress.accept(there)
                break
            damping *= 10
        else:
            progress.give_up()
    if not monitor.reason:
        monitor.stop(run.budget.spent)
    return Fit(problem, progress.latest.evaluation.estimate, progress.latest.cost, monitor)
