"""The routes of a problem that is solved as it was declared."""

import math
from typing import Any

from manilr.solvers.base import Fit
from manilr.solvers.stopping import STALLED
from manilr.strategy import thresholds
from manilr.strategy.rank import Grow, roughly
from manilr.strategy.semidefinite import is_semidefinite_program, sufficient_rank
from manilr.strategy.spectral import extended, residual_spectrum
from manilr.strategy.stages import Rule, first
from manilr.strategy.start import Start
from manilr.strategy.task import Task
from manilr.support.checks import is_auto


def _may_regrow(task: Task) -> bool:
    problem = task.problem
    plain = problem.least_squares and problem.penalty is None
    return plain and is_auto(task.choice) and not problem.observations.is_full


def _solved(task: Task, rank: int) -> Fit:
    problem, run = task.problem, task.run
    problem.check(run.manifold, rank)
    solver, start = task.solver(problem), task.init(problem, rank, exactly=True)
    if start is None:
        starts = Start(problem, run.rng)
        spectrum = starts.spectrum(rank) if _may_regrow(task) else None
        if spectrum and spectrum.values[0] > thresholds.CLEAR * spectrum.values[-1]:
            run = run.but(until=lambda steps: len(steps) > thresholds.SLOW)
        start = starts.at_rank(rank, spectrum)
    return solver.minimise(problem, start, run)


def _is_program(task: Task, fit: Fit | None) -> Any:
    unsolved = fit is None and is_semidefinite_program(task.problem)
    return unsolved and "a linear cost on the elliptope has a rank that always suffices"


def _at_sufficient_rank(task: Task, _: None) -> Fit:
    rank = sufficient_rank(task.problem)
    return _solved(task, min(task.bound or rank, rank))


def _is_slow(task: Task, fit: Fit) -> Any:
    slow = isinstance(task.rank, int) and fit.monitor.reason == STALLED
    return slow and "descent is slow, and the weak components may have begun as noise"


def _regrown(task: Task, _: Fit) -> Fit:
    """Each component is found once the stronger ones have been fitted, and no longer hide it."""
    problem, solver, run = task.problem, task.solver(task.problem), task.run
    step = math.ceil(task.most / thresholds.REGROWTH_ROUNDS)
    fit = Grow(start=step, step=step, max_rank=task.most).explore(problem, solver, run, None)
    if not (missing := task.most - fit.rank):
        return fit
    rest = residual_spectrum(problem, fit.estimate, missing, run.rng).factors(missing)
    return roughly(solver, problem, extended(problem, fit.estimate, *rest), run)


def _resumed(task: Task, fit: Fit) -> Fit:
    return task.solver(task.problem).minimise(task.problem, fit.estimate, task.run)


def _searched(task: Task, _: None) -> Fit:
    problem, search = task.problem, task.search or Grow()
    if not problem.observations.count:
        raise ValueError("A rank search needs observations. Give a whole cost an integer rank.")
    problem.check(task.run.manifold, 1)
    init = task.init(problem, search.most(problem))
    return search.search(problem, task.solver(problem), task.run, init)


ROUTE = (
    Rule(
        "solve",
        lambda task, _: isinstance(task.rank, int) and "the rank is given",
        lambda task, _: _solved(task, task.most),
    ),
    Rule("sufficient-rank", _is_program, _at_sufficient_rank),
    Rule("rank-search", first("the rank is not given"), _searched),
    Rule("regrow", _is_slow, _regrown, lambda new, old: new.cost < old.cost),
    Rule("resume", lambda task, fit: _is_slow(task, fit) and "the fit is not finished", _resumed),
)
