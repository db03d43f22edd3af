"""The default route for a smooth loss: the easy path first, and more only where that fails."""

from dataclasses import replace

import numpy as np

from manilr.observations import Observations
from manilr.problems.estimate import Estimate
from manilr.problems.terms import Terms
from manilr.solvers import ConjugateGradient, VariationalBayes
from manilr.solvers.base import Fit, Run, Solver
from manilr.solvers.bayes.loop import MOST_UNASKED
from manilr.solvers.bayes.posterior import Certain
from manilr.solvers.riemannian import wiberg
from manilr.strategy import continuation, diagnostics, restarts
from manilr.strategy.diagnostics import has_lone_lines, lone_lines
from manilr.strategy.rank import Grow, finished, first_estimate, roughly, trimmed
from manilr.strategy.start import Start
from manilr.strategy.task import Task

_SPARE_BELOW = 50  # a ratio of neighbouring singular values
_PATIENCE = 200  # steps, after which a plain fit counts as hard however many entries it has


def _easy(problem: Terms, bound: int | None, task: Task, gain: float = 0.1) -> Fit:
    """An unpenalised fit, which gives up as soon as it stops closing in on an exact one."""
    most = min(bound or min(problem.shape), diagnostics.largest_rank(problem))
    search = Grow(max_rank=most if bound else None)
    init = task.init(problem, most)
    return search.explore(problem, task.solver(problem), task.run, init, gain)


def _is_whole(data: Observations) -> bool:
    return data.count >= data.extent[0] * data.extent[1]


def _determined_exactly(fit: Fit, bound: int | None = None) -> bool:
    """Whether `fit` is exact, with entries to spare unless the user vouches for its rank."""
    data = fit.problem.observations
    spare = _is_whole(data) or diagnostics.freedom(fit.problem, fit.rank) < data.count + (
        fit.rank == bound
    )
    return spare and diagnostics.is_exact(fit)


def _certain(fit: Fit) -> Fit:
    if not fit.problem.least_squares:
        return fit
    data, needed = fit.problem.observations, fit.rank + fit.problem.offsets
    noise = (2 * fit.cost / data.total) ** 0.5
    (rows, columns, _), lone = data.coverage, lone_lines(fit)
    determined = (rows >= needed) & ~lone[0], (columns >= needed) & ~lone[1]
    return replace(fit, noise=noise, posterior=Certain(noise, data.summary.size, determined))


def _polished(fit: Fit, run: Run) -> Fit:
    """The plain least-squares fit near `fit`. Thin sampling magnifies what residual is left."""
    problem = continuation.with_blocks(fit.problem, fit.rank)
    solver = ConjugateGradient(tol=1e-11 if problem.observations.dtype == "float64" else None)
    estimate = fit.estimate.leading(fit.rank)
    fit = finished(replace(fit, problem=problem), estimate, solver, run)
    # On thin data, spare components can patch a few rows exactly and be wrong in their gaps.
    values = fit.estimate.singular_values()
    for rank in map(int, 1 + np.flatnonzero(values[:-1] > _SPARE_BELOW * values[1:])):
        if not run.budget.spent and continuation.is_thin(problem, rank):
            trial = solver.minimise(problem, fit.estimate.leading(rank), run.but(limit=_PATIENCE))
            if diagnostics.is_exact(trial):
                return trial
    return fit


def _along_a_path(problem: Terms, most: int, solver: Solver, run: Run) -> Fit:
    """No penalty if a vanishing one leads to an exact fit, and else the one that predicts best."""
    targets = problem.observations.summary.sample[:64]
    least_at_the_data = not np.any(problem.loss.slope(targets, targets))
    if least_at_the_data and not _is_whole(problem.observations):
        rank = min(most, diagnostics.largest_rank(problem, 1.2))
        fit = continuation.vanishing(problem, rank, solver, run, exact=True)
        if run.budget.spent or (fit.problem.penalty is None and _determined_exactly(fit)):
            return fit
    return continuation.validated(problem, most, solver, run)


def _fresh(easy: Fit, run: Run) -> Estimate:
    """Where Bayes starts: at the easy fit, unless thin sampling may have led that astray."""
    problem = easy.problem
    if problem.observations.count > 2.5 * diagnostics.freedom(problem, easy.rank):
        return trimmed(easy, to_noise=True)
    return first_estimate(problem, easy.rank, run)


def _exact_rival(learned: Fit, bound: int | None, solver: Solver, run: Run) -> Fit | None:
    """A plain fit, where what Bayes has left suggests that the data may have no noise."""
    problem, data = learned.problem, learned.problem.observations
    if learned.rank and learned.noise <= 1e-4 * data.summary.size:
        return _polished(learned, run)
    if bound and learned.rank < bound and data.tiled and learned.noise > 0.5 * data.summary.size:
        # A rank near the matrix's size has a flat spectrum, which looks like noise from below.
        return roughly(solver, problem, Start(problem, run.rng).at_rank(bound), run)
    return None


def automatic(problem: Terms, bound: int | None, task: Task) -> Fit:
    """`penalty="auto"`."""
    run, solver = task.run, task.solver(problem)
    if isinstance(solver, VariationalBayes) and solver.max_rank:
        bound = min(solver.max_rank, bound or min(problem.shape))
    most = bound or min(*problem.shape, MOST_UNASKED)
    if isinstance(solver, VariationalBayes):
        start = task.init(problem, most) or first_estimate(problem, most, run)
        return solver.explore(problem, start, run, bound)
    fit = _easy(problem, bound, task)
    bayes = task.all_auto and problem.least_squares and problem.observations.entrywise
    if _determined_exactly(fit, bound):
        fit = finished(fit, fit.estimate, solver, run)
        if not (bayes and has_lone_lines(fit)) or run.budget.spent:
            return _certain(fit)
        return VariationalBayes().explore(problem, first_estimate(problem, most, run), run, bound)
    if run.budget.exhausted():
        return fit
    if not bayes:
        return _along_a_path(problem, most, solver, run)
    fit = VariationalBayes().explore(problem, _fresh(fit, run), run, bound)
    rival = None if run.budget.spent else _exact_rival(fit, bound, solver, run)
    if rival and _determined_exactly(rival) and not has_lone_lines(rival):
        return _certain(rival)
    return fit


def _hard(problem: Terms, start: Estimate, rank: int, task: Task) -> Fit:
    """A plain fit where descent from `start` stalls, or would: restarts if they are affordable,
    and else a vanishing penalty to lead the way."""
    run, solver = task.run, task.solver(problem)
    if task.all_auto and wiberg.suits(problem, rank):
        return restarts.lowest_minimum(problem, Start(problem, run.rng).at_rank(rank), run)
    if continuation.is_thin(problem, rank):
        return continuation.vanishing(problem, rank, solver, run, exact=False)
    return solver.minimise(problem, start, run)


def unpenalised(problem: Terms, bound: int | None, task: Task) -> Fit:
    """`penalty=None`."""
    run, whole = task.run, _is_whole(problem.observations)
    fit = _easy(problem, bound, task, gain=0.1 if bound else 0.0)
    if _determined_exactly(fit) or run.budget.exhausted():
        return fit
    rank = bound or max(trimmed(fit, to_noise=True).rank, 1)
    if whole or not continuation.is_thin(problem, rank):
        start = fit.estimate if fit.rank == rank else Start(problem, run.rng).at_rank(rank)
        stage = run if whole else run.but(limit=_PATIENCE)
        fit = task.solver(problem).minimise(problem, start, stage)
        if whole or fit.monitor.converged or run.budget.spent:
            return fit
    return _hard(problem, fit.estimate, rank, task)
