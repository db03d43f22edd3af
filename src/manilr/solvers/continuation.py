"""Paths of nuclear penalties, each fit warm-started from the last.

A strong penalty makes the problem convex in effect and keeps thinly observed rows from running
away. Following it down reaches minima that a direct solve misses, and shows which strength
predicts best.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from manilr.penalties import Nuclear
from manilr.problems.cost import Evaluation
from manilr.problems.estimate import Estimate
from manilr.problems.problem import Problem
from manilr.result import Step
from manilr.solvers import evidence
from manilr.solvers.base import Fit, Run, Solver
from manilr.solvers.rank import finished, trimmed
from manilr.solvers.spectral import Start, gradient_norm, residual_spectrum

_RATIO = 0.6
_HELD_OUT = 0.1
_NEGLIGIBLE = 1e-3  # of the largest singular value that the penalty removes


def _close_enough(steps: list[Step]) -> bool:
    return len(steps) > 3 and steps[-1].gradient_norm < 0.05 * steps[0].gradient_norm


def _revived(problem: Problem, estimate: Estimate, most: int, run: Run) -> Estimate:
    """`estimate` with its dead components replaced by those that the weaker penalty admits."""
    threshold = problem.penalty.weight / problem.observations.density / problem.stiffness
    alive = int(np.count_nonzero(estimate.singular_values() > _NEGLIGIBLE * threshold))
    estimate = estimate.leading(alive)
    if alive >= most:
        return estimate
    spectrum = residual_spectrum(problem, estimate, min(most - alive, max(alive, 4)), run.rng)
    count = max(int(np.count_nonzero(spectrum.values > threshold)), not alive)
    values = np.maximum(spectrum.values - threshold, threshold / 20)
    return estimate.extended(*replace(spectrum, values=values).factors(count))


def path(problem: Problem, most: int, solver: Solver, run: Run, depth: float) -> Iterator[Fit]:
    """Rough fits under a penalty that falls from the strongest useful one to `depth` times that."""
    estimate = Start(problem, run.rng).base
    top = weight = gradient_norm(problem, estimate, run.rng)
    stage = run.but(limit=40, until=_close_enough)
    while True:
        weight *= _RATIO
        penalised = problem.but(penalty=Nuclear(weight))
        fit = solver.minimise(penalised, _revived(penalised, estimate, most, run), stage)
        estimate = fit.estimate
        yield fit
        if run.budget.exhausted() or weight <= depth * top:
            return


def with_blocks(problem: Problem, rank: int) -> Problem:
    """`problem` with each row's own Gram matrix as its preconditioner, where that pays."""
    thin = problem.observations.count < 10 * evidence.freedom(problem, rank)
    return problem.but(block_preconditioner=thin and problem.observations.entrywise)


def vanishing(problem: Problem, most: int, solver: Solver, run: Run) -> Fit:
    """The unpenalised problem, solved from the end of a path."""
    problem = with_blocks(problem, most)
    for fit in path(problem, most, solver, run, depth=1e-8):
        values = fit.estimate.singular_values()
        threshold = fit.problem.penalty.weight / problem.observations.density / problem.stiffness
        if fit.rank == most and threshold < 1e-4 * values[-1]:
            break
    return fit if run.budget.spent else solver.minimise(problem, fit.estimate, run)


def validated(problem: Problem, most: int, solver: Solver, run: Run) -> Fit:
    """The fit to all the data, at the strength on the path that best predicts a held-out part."""
    kept, held = problem.observations.hold_out(_HELD_OUT, int(run.rng.integers(2**31)))
    if not kept.count or not held.count:
        kept = held = problem.observations
    best, lowest, rises = None, np.inf, 0
    for fit in path(problem.but(observations=kept), most, solver, run, depth=1e-6):
        score = Evaluation(problem.but(observations=held), fit.estimate).misfit.value
        best, lowest, rises = (fit, score, 0) if score < lowest else (best, lowest, rises + 1)
        if rises == 2:
            break
    best = best or fit
    # Noise's spectral norm, which the penalty has to match, grows as the root of the count.
    weight = best.problem.penalty.weight * (problem.observations.count / kept.count) ** 0.5
    penalty = Nuclear(weight) if rises or run.budget.spent else None  # or else there is no noise
    start = replace(best, problem=problem.but(penalty=penalty))
    estimate = trimmed(start) if penalty else trimmed(start, to_noise=True)
    return finished(start, replace(estimate), solver, run)
