"""Damped Gauss-Newton steps on the Grassmann manifold: the damped Wiberg algorithm.

Structured gaps, such as the bands of structure from motion, give least squares many local
minima. From random starts this method finds the lowest far more often than descent does (Hong
and Fitzgibbon, 2015). It factorises the reduced Hessian, so one side must be short.
"""

import math

import numpy as np
import scipy.linalg

from manilr.kernels import systems
from manilr.manifolds import Grassmann
from manilr.penalties import Frobenius
from manilr.problems.estimate import Estimate
from manilr.problems.objective import Objective
from manilr.problems.problem import Problem
from manilr.result import Step
from manilr.solvers.base import Fit, Run
from manilr.solvers.descent import Progress
from manilr.solvers.evidence import is_exact
from manilr.solvers.stopping import default_tol
from manilr.support.types import Array

_FEWEST_STARTS, _MOST_STARTS = 4, 12
_CHUNK = 2**18  # numbers in the projectors that are formed at a time


def suits(problem: Problem, rank: int) -> bool:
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


def _descend(problem: Problem, start: Estimate, weights: Array, run: Run) -> Fit:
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


def _slowed(steps: list[Step], share: float, window: int) -> bool:
    return len(steps) > window and steps[-1 - window].cost < (1 + share) * steps[-1].cost


def _attempt(problem: Problem, start: Estimate, weights: Array, run: Run, best: float) -> Fit:
    """A descent that gives up when it crawls above the `best` cost so far."""

    def hopeless(steps: list[Step]) -> bool:
        return steps[-1].cost > 1.01 * best and _slowed(steps, 0.01, 10)

    return _descend(problem, start, weights, run.but(until=hopeless))


def _eased(problem: Problem, start: Estimate, weights: Array, run: Run) -> Estimate:
    """Where a vanishing ridge leads. It stops thinly observed rows from running away."""
    stage = run.but(limit=25, until=lambda steps: _slowed(steps, 1e-3, 1))
    for ridge in problem.observations.density * np.geomspace(1e-2, 1e-6, 5):
        start = _descend(problem.but(penalty=Frobenius(ridge)), start, weights, stage).estimate
    return start


def lowest_minimum(problem: Problem, start: Estimate, run: Run) -> Fit:
    """Descend from `start` and then from random subspaces, until the lowest minimum recurs."""
    data, side = problem.observations, Grassmann(problem.shape, start.rank).kept_side
    identity = np.eye(problem.shape[side], dtype=data.dtype)
    weights = data.sums_for(1 - side, identity)
    best, recurred = _attempt(problem, start, weights, run, math.inf), False
    for count in range(1, _MOST_STARTS):
        if (recurred and count >= _FEWEST_STARTS) or is_exact(best) or run.budget.spent:
            break
        pair = list(data.zeros(start.rank))
        pair[side] = run.rng.standard_normal(pair[side].shape, dtype=data.dtype)
        start = Estimate(pair[0], pair[1])
        start = _eased(problem, start, weights, run) if count % 3 else start
        fit = _attempt(problem, start, weights, run, best.cost)
        same = math.isclose(fit.cost, best.cost, rel_tol=1e-6)
        recurred = same or (recurred and fit.cost > best.cost)
        best = fit if fit.cost < best.cost else best
    return best
