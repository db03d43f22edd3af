"""The stages that run the Bayes loop, and so learn the penalty, the noise and the rank."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from manilr.losses import Squared
from manilr.problems.estimate import Estimate
from manilr.solvers import ConjugateGradient
from manilr.solvers.base import Fit
from manilr.solvers.bayes import components, starts
from manilr.solvers.bayes.noise import noise_floor
from manilr.solvers.bayes.posterior import Posterior
from manilr.strategy import diagnostics, linking, thresholds
from manilr.strategy.model_search import ModelSearch
from manilr.strategy.rank import first_estimate, trimmed
from manilr.strategy.spectral import noise_edge, widest_gap
from manilr.strategy.stages import Rule
from manilr.strategy.task import Task
from manilr.support.summary import robust_scale


def _explored(task: Task, start: Posterior) -> Fit:
    return ModelSearch(task, start).explore().fit()


def bayes(task: Task, fit: Fit | None) -> Fit:
    """The loop from the fit so far, unless thin sampling or copies may have led that astray."""
    problem, data = task.problem, task.distinct
    if fit is not None and fit.has_prior:
        return ModelSearch(task, fit.posterior, settled=True).explore().fit()
    estimate = task.init(problem, task.most) if fit is None else trimmed(fit, to_noise=True)
    if not problem.least_squares:
        warm = estimate if task.start is not None else None
        return _explored(task, starts.for_loss(problem.but(observations=data), warm))
    thin = fit and diagnostics.is_thin(problem, fit.rank) and not diagnostics.is_exact(fit)
    if estimate is None or thin or (fit and data is not problem.observations):
        most = max(fit.rank, 1) if fit else task.most
        if thin and most > diagnostics.safe_rank(problem) and diagnostics.is_scattered(data):
            most = 1  # the spectrum of so few entries mixes weak components with chance ones
        estimate = first_estimate(
            problem.but(observations=data), most, task.run, likely=most == task.bound
        )
    start = starts.gaussian(data, estimate, task.options.column_noise)
    return _explored(task, start.with_loss(problem.loss))


def with_outliers(task: Task, estimate: Estimate, *, close: bool) -> Fit:
    """The loop with inliers and outliers, from an `estimate` that may be `close` in most lines."""
    data = task.distinct
    noise = robust_scale(data.residual_sample(*estimate.whole))
    noise = max(noise, thresholds.FIRST_NOISE * data.summary.spread)
    start = starts.gaussian(data, estimate, task.options.column_noise, noise)
    start = starts.with_own_levels(data, start) if close else start
    return _explored(task, starts.with_outliers(data, start, thresholds.FIRST_SHARE))


def suspicion(task: Task, fit: Fit) -> str:
    """Why a fit of the Bayes loop may hold a spurious component, or else nothing."""
    data, posterior = task.distinct, fit.posterior
    if not fit.rank or task.options.column_noise:  # there, it only stands in for a column's noise
        return ""
    if max(shares.max() for shares in diagnostics.leverages(fit)) > thresholds.COHERENT:
        return "a component rests on one row or column"
    if not (posterior.rows.levels.even and posterior.columns.levels.even):
        return "the factors have heavy tails, as a component of clustered errors would give them"
    if fit.rank >= diagnostics.safe_rank(task.problem):
        return "there are few entries for each unknown"
    if posterior.likelihood.has_outliers:
        data = data.within(thresholds.GROSS * posterior.noise_of(data), *fit.estimate.whole)
    return "" if diagnostics.is_scattered(data) else "the fitted entries are not scattered"


def has_more_evidence(new: Fit, old: Fit) -> bool:
    return new.bound - old.bound > 0


def _is_noiseless(fit: Fit) -> bool:
    gaussian = fit.has_prior and fit.posterior.likelihood.is_gaussian
    return gaussian and fit.noise**2 < thresholds.NOISELESS * noise_floor(fit.problem.observations)


def _may_have_outliers(task: Task, fit: Fit | None) -> Any:
    if not (fit and fit.has_prior and task.problem.least_squares) or task.options.column_noise:
        return False
    heavy = not _is_noiseless(fit) and diagnostics.has_heavy_tails(fit)
    return heavy and not diagnostics.is_tied(task.distinct) and "the residuals have heavy tails"


def _outliers(task: Task, fit: Fit) -> Fit:
    start = starts.with_outliers(task.distinct, fit.posterior, thresholds.FIRST_SHARE)
    return ModelSearch(task, start).roughly().fit()


def _pays_for_outliers(new: Fit, old: Fit) -> bool:
    price = thresholds.EVIDENT + thresholds.WORTH_OUTLIERS * new.problem.observations.count
    return new.bound - old.bound > price


def _may_have_spare_rank(task: Task, fit: Fit) -> Any:
    """In loud noise the bound undervalues a component, which may still improve predictions."""
    return (
        fit.rank > 1 and diagnostics.is_quiet(fit.posterior, task.distinct) and suspicion(task, fit)
    )


def _one_fewer(task: Task, fit: Fit) -> Fit:
    start = components.truncated(fit.posterior, task.distinct, fit.rank - 1)
    return ModelSearch(task, start).roughly(fewest=3, rival=fit.bound).fit()


def _loses_nothing(new: Fit, old: Fit) -> bool:
    """With few columns the bound prefers to call a real component one column's noise. A spurious
    one explained nothing, so the noise stays as it was without it."""
    rise = new.posterior.noise.geometric_mean / old.posterior.noise.geometric_mean
    return has_more_evidence(new, old) and rise < thresholds.SAME_NOISE


def _strong_rank(task: Task, fit: Fit) -> int:
    """The rank without the components that noise alone could sustain, if a gap sets those apart.
    In a spectrum that fades with no gap, weak components still predict."""
    data, posterior = task.distinct, fit.posterior
    values = components.strengths(posterior, data) * math.sqrt(math.prod(data.extent))
    rank = int(np.sum(values > thresholds.WEAK * noise_edge(data, posterior.noise_size(data))))
    apart = widest_gap(values[rank - 1 : rank + 1]) if rank else posterior.likelihood.is_gaussian
    return rank if apart and not task.options.column_noise else fit.rank


def _has_weak(task: Task, fit: Fit) -> Any:
    """Features can bring out a component that lies below the edge of loud noise."""
    if task.has_features and not diagnostics.is_quiet(fit.posterior, task.distinct):
        return False
    return _strong_rank(task, fit) < fit.rank and "some components are like noise"


def _without_weak(task: Task, fit: Fit) -> Fit:
    start = components.truncated(fit.posterior, task.distinct, _strong_rank(task, fit))
    return ModelSearch(task, start).converge().fit()


def _may_be_exact(task: Task, fit: Fit) -> Any:
    return _is_noiseless(fit) and "the noise has vanished"


def _is_exact(new: Fit, old: Fit) -> bool:
    return new.noise**2 < noise_floor(new.problem.observations) / thresholds.NOISELESS


def _polished(task: Task, fit: Fit) -> Fit:
    """Least squares on the inliers. It leaves alone whatever the entries do not determine."""
    posterior, data = fit.posterior, task.distinct
    inliers = posterior.likelihood.sites(data, posterior).data
    problem = task.problem.but(observations=inliers, loss=Squared(), block_preconditioner=True)
    run = task.run.but(
        limit=thresholds.PATIENCE, tol=task.run.tol or noise_floor(data) / data.summary.size**2
    )
    plain = (task.inner or ConjugateGradient()).minimise(problem, fit.estimate.copy(), run)
    plain.monitor.stop(fit.monitor.reason, converged=fit.monitor.converged)
    noise = math.sqrt(2 * plain.cost / inliers.total)
    fit = replace(fit, cost=plain.cost, noise=noise, monitor=plain.monitor)
    return replace(fit, estimate=plain.estimate, posterior=posterior.at(plain.estimate))


def _converged(task: Task, fit: Fit) -> Fit:
    search, bound = ModelSearch(task, fit.posterior), fit.bound
    del fit  # Its posterior would be a third one in memory, beside a turn's old and new.
    return search.converge(bound).fit()


def _learned(why: Any) -> Any:
    """`why(task, fit)`, if the fit so far is the Bayes loop's and has components."""
    return lambda task, fit: fit and fit.has_prior and fit.rank and why(task, fit)


OUTLIERS = Rule("outliers", _may_have_outliers, _outliers, _pays_for_outliers)

# What follows the choice of a noise model, in both default routes.
ENDING = (
    Rule("lower-rank", _learned(_may_have_spare_rank), _one_fewer, _loses_nothing, repeats=True),
    Rule(
        "converge",
        lambda task, fit: (
            fit and fit.has_prior and not fit.monitor.converged and "the model is chosen"
        ),
        _converged,
    ),
    Rule("cut", _learned(_has_weak), _without_weak),
    Rule("polish", _learned(_may_be_exact), _polished, _is_exact),
    Rule("unlink", _learned(linking.why), linking.unlinked),
)


def reported(task: Task, fit: Fit) -> Fit:
    """A fit of the Bayes loop on all the data, with the noise, cost and outliers that users see."""
    data, posterior = task.problem.observations, fit.posterior.taken(*task.originals)
    rows, columns = (side.without_features() for side in posterior.sides)
    posterior = replace(posterior, rows=rows, columns=columns)
    estimate, likelihood = posterior.estimate, posterior.likelihood
    fit = replace(fit, problem=fit.problem.but(observations=data))
    if not fit.problem.least_squares:
        fit = replace(fit, cost=data.misfit(likelihood.loss, *estimate.whole).value)
    if likelihood.has_outliers:
        fit = replace(fit, outliers=likelihood.outliers(data, posterior))
    # Weights are relative, so the noise is that of an observation of the mean weight.
    noise = replace(posterior.noise, variance=posterior.noise.variance * data.count / data.total)
    if not likelihood.is_gaussian:
        likelihood = likelihood.with_scatter(data, replace(posterior, noise=noise))
        fit = replace(fit, noise=likelihood.noise(noise.mean))
    fit = replace(fit, noise=noise.by_column**0.5) if task.options.column_noise else fit
    return replace(
        fit, estimate=estimate, posterior=replace(posterior, noise=noise, likelihood=likelihood)
    )
