"""The default route for a non-smooth loss: a convex start, and a refit if there is dense noise."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from manilr.losses import L1, Equality, Squared
from manilr.penalties import Nuclear
from manilr.penalties.spectral import Logarithmic
from manilr.problems.estimate import Estimate
from manilr.problems.terms import Terms
from manilr.solvers import ALM, ConjugateGradient, VariationalBayes
from manilr.solvers.base import Fit, Run, Solver
from manilr.solvers.lookup import inner_solver
from manilr.strategy import diagnostics
from manilr.strategy.continuation import is_thin
from manilr.strategy.diagnostics import has_lone_lines
from manilr.strategy.rank import Grow, finished, roughly, trimmed
from manilr.strategy.spectral import noise_edge
from manilr.strategy.start import Start
from manilr.strategy.task import Task
from manilr.support.summary import robust_scale

_CUTOFF = 3.0  # standard deviations of the noise, beyond which a residual is an outlier
_LONE = 0.01  # with less of a component in other lines, a gap gets ten times their noise


def penalised(problem: Terms) -> Terms:
    """`problem` with the nuclear norm, at about the spectral norm that the loss's subgradient
    has on pure noise. For l1 that is the weight of principal component pursuit."""
    (m, n), data = problem.shape, problem.observations
    # Weights scale the subgradient; gaps thin it out.
    share = min(data.count / (m * n), 1) if data.entrywise else 1.0
    weight = data.density / share if data.entrywise else 1.0
    norms = {
        None: weight * math.sqrt(share * max(m, n)),
        "rows": math.sqrt(weight) * (1 + math.sqrt(m / n)),
        "columns": math.sqrt(weight) * (1 + math.sqrt(n / m)),
    }
    return problem.but(penalty=Nuclear(norms[problem.loss.groups]))


def _explored(problem: Terms, bound: int | None, task: Task) -> Fit:
    search = Grow(max_rank=bound)
    init = task.init(problem, search.most(problem))
    return search.explore(problem, task.solver(problem), task.run, init, gain=0.02)


def _noise(fit: Fit) -> float:
    """An l1 fit passes through as many entries as it has unknowns, which hides some noise."""
    count = fit.problem.observations.count
    spent = min(diagnostics.freedom(fit.problem, fit.rank) / count, 0.4)
    return diagnostics.residual_scale(fit) / (1 - 1.3 * spent)


def fit_to_inliers(
    problem: Terms, estimate: Estimate, noise: float, solver: Solver, run: Run
) -> Fit:
    """`problem` on the entries that the fit explains to within `noise`; the rest are outliers."""
    data, cutoff = problem.observations, _CUTOFF * noise
    for _ in range(2):  # the second round corrects the first one's choice of outliers
        inliers = problem.but(observations=data.within(cutoff, *estimate.whole))
        fit = solver.minimise(inliers, estimate, run)
        estimate = fit.estimate
        if run.budget.spent:
            break
    return replace(fit, outliers=data.beyond(cutoff, *estimate.whole))


def _without_outliers(fit: Fit, task: Task) -> Fit:
    """Least squares on the entries that `fit` explains to within its noise."""
    data, noise = fit.problem.observations, _noise(fit)
    problem = fit.problem.but(loss=L1(noise))
    solver: Any = task.solver(problem)
    if not data.entrywise:  # each measurement holds a little of every outlier
        return replace(solver.minimise(problem, fit.estimate, task.run), noise=noise)
    run = task.run.but(tol=task.run.tol or max(1e-3 * noise / data.summary.size, 1e-6))
    inner, estimate = inner_solver(solver.inner, problem), fit.estimate
    refit = problem.but(loss=Squared())
    if task.all_auto and has_lone_lines(fit, _LONE):
        inner, run = VariationalBayes(), task.run  # only a learned prior can fill those gaps
    elif min(counts[counts > 0].min() for counts in data.coverage[:2]) < 2 * estimate.rank:
        # Rows with hardly more entries than the rank would be interpolated, noise and all. This
        # penalty is a Gaussian prior on each component, of the size that it has.
        knee = noise_edge(data, noise)
        weight = noise**2 * data.total / data.count * math.sqrt(math.prod(data.extent)) / knee
        refit = refit.but(penalty=Logarithmic(weight, knee), block_preconditioner=True)
        inner = ConjugateGradient() if task.all_auto else inner
    fit = fit_to_inliers(refit, estimate, noise, inner, run)
    return replace(fit, problem=problem, noise=noise, posterior=None)


def _explains_every_line(fit: Fit) -> bool:
    """Whether `fit` is exact on most of each row and column. Outside the convex model's reach,
    the penalty shrinks a few whole lines and calls the difference outliers."""
    data = fit.problem.observations
    if not data.entrywise or fit.problem.loss.groups:
        return True
    cutoff = 1e3 * diagnostics.resolution(fit) * data.summary.size
    exact = data.within(min(cutoff, 1e-2 * data.summary.spread), *fit.estimate.whole)
    return all(np.all(a >= b / 2) for a, b in zip(exact.totals, data.totals, strict=True))


def _recovered(fit: Fit) -> bool:
    return diagnostics.is_exact(fit) and _explains_every_line(fit)


def _unbiased(problem: Terms, convex: Fit, task: Task) -> tuple[Solver, Estimate]:
    """How to go on from the convex fit. Its penalty has chosen the rank, and would now only bias
    the answer."""
    solver, estimate = task.solver(convex.problem), trimmed(convex, to_noise=True)
    if diagnostics.is_exact(convex) and isinstance(solver, ALM):
        # Most residuals are zero, but some lines must travel.
        solver = replace(solver, mu=solver.mu or 1 / problem.observations.summary.spread)
    return solver, estimate if estimate.rank else Start(problem, task.run.rng).at_rank(1)


def _second_opinion(fit: Fit, task: Task) -> Fit:
    """Beyond its reach, the convex model can also mislead. A start without it may do better."""
    problem, run = fit.problem, task.run
    fresh = _explored(problem, fit.rank, task)
    if _recovered(fresh) or run.budget.spent or fresh.rank < fit.rank or fresh.cost < fit.cost:
        return fresh
    if fit.monitor.converged:  # nothing later would bring its outliers back
        return roughly(task.solver(problem), problem, fit.estimate, run)
    return fit


def automatic(problem: Terms, bound: int | None, task: Task) -> Fit:
    """`penalty="auto"`. A fit's outliers are as large as the data, so one is held at a time."""
    run, fit = task.run, _explored(penalised(problem), bound, task)
    if isinstance(problem.loss, Equality) or _recovered(fit):
        return finished(fit, fit.estimate, task.solver(fit.problem), run)
    if run.budget.exhausted():
        return fit
    fit = replace(fit, outliers=None)
    solver, start = _unbiased(problem, fit, task)
    fit = roughly(solver, problem, start, run)
    if is_thin(problem, fit.rank) and not _recovered(fit) and not run.budget.spent:
        fit = replace(fit, outliers=None)
        fit = _second_opinion(fit, task)
    solver = task.solver(problem)
    plain = problem.loss == L1() and isinstance(solver, ALM)
    if not plain or diagnostics.is_exact(fit) or run.budget.exhausted():
        return finished(fit, fit.estimate, solver, run)
    return _without_outliers(fit, task)


def with_smooth_loss(problem: Terms, bound: int | None, task: Task) -> Fit:
    """A smooth loss cannot tell outliers from components, so the l1 fit chooses the rank."""
    first = automatic(problem.but(loss=L1()), bound, task)
    first = replace(first, problem=problem, outliers=None)
    estimate = replace(trimmed(first), parameters=None)
    return finished(first, estimate, task.solver(problem), task.run)


def unpenalised(problem: Terms, bound: int | None, task: Task) -> Fit:
    """`penalty=None`."""
    fit = _explored(problem, bound, task)
    return finished(fit, trimmed(fit, to_noise=True), task.solver(problem), task.run)


def gross_residuals(fit: Fit) -> Any:
    """The residuals that stand out from the rest, as a matrix."""
    data, whole = fit.problem.observations, fit.estimate.whole
    rounding = diagnostics.resolution(fit) * data.summary.size
    return data.beyond(_CUTOFF * max(robust_scale(data.residual_sample(*whole)), rounding), *whole)
