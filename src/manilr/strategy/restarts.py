"""Damped Wiberg descents from several starts, in search of the lowest minimum of a plain fit."""

import math

import numpy as np

from manilr.manifolds import Grassmann
from manilr.penalties import Frobenius
from manilr.problems.estimate import Estimate
from manilr.problems.terms import Terms
from manilr.result import Step
from manilr.solvers.base import Fit, Run
from manilr.solvers.riemannian import wiberg
from manilr.strategy import diagnostics
from manilr.support.types import Array

_FEWEST_STARTS, _MOST_STARTS = 4, 12


def _slowed(steps: list[Step], share: float, window: int) -> bool:
    return diagnostics.is_stalled(steps, share * steps[-1].cost / window, window)


def _attempt(problem: Terms, start: Estimate, weights: Array, run: Run, best: float) -> Fit:
    """A descent that gives up when it crawls above the `best` cost so far."""

    def hopeless(steps: list[Step]) -> bool:
        return steps[-1].cost > 1.01 * best and _slowed(steps, 0.01, 10)

    return wiberg.descend(problem, start, weights, run.but(until=hopeless))


def _ridge_continuation(problem: Terms, start: Estimate, weights: Array, run: Run) -> Estimate:
    """Where a vanishing ridge leads. It stops thinly observed rows from running away."""
    stage = run.but(limit=25, until=lambda steps: _slowed(steps, 1e-3, 1))
    for ridge in problem.observations.density * np.geomspace(1e-2, 1e-6, 5):
        start = wiberg.descend(
            problem.but(penalty=Frobenius(ridge)), start, weights, stage
        ).estimate
    return start


def lowest_minimum(problem: Terms, start: Estimate, run: Run) -> Fit:
    """Descend from `start` and then from random subspaces, until the lowest minimum recurs."""
    data, side = problem.observations, Grassmann(problem.shape, start.rank).kept_side
    identity = np.eye(problem.shape[side], dtype=data.dtype)
    weights = data.sums_for(1 - side, identity)
    best, recurred = _attempt(problem, start, weights, run, math.inf), False
    for count in range(1, _MOST_STARTS):
        if (recurred and count >= _FEWEST_STARTS) or diagnostics.is_exact(best) or run.budget.spent:
            break
        pair = list(data.zeros(start.rank))
        pair[side] = run.rng.standard_normal(pair[side].shape, dtype=data.dtype)
        start = Estimate(pair[0], pair[1])
        start = _ridge_continuation(problem, start, weights, run) if count % 3 else start
        fit = _attempt(problem, start, weights, run, best.cost)
        same = math.isclose(fit.cost, best.cost, rel_tol=1e-6)
        recurred = same or (recurred and fit.cost > best.cost)
        best = fit if fit.cost < best.cost else best
    return best
