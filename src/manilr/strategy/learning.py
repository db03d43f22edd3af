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
from manilr.strategy.model_search import ModelSearch, is_quiet
from manilr.strategy.rank import first_estimate, trimmed
from manilr.strategy.spectral import noise_edge, widest_gap
from manilr.strategy.stages import Rule
from manilr.strategy.task import Task
from manilr.support.summary import robust_scale


def _explored(task: Task, start: Posterior) -> Fit:
    return ModelSearch(task, start).roughly(fewest=2).grow().fit()


def bayes(task: Task, fit: Fit | None) -> Fit:
    """The loop from the fit so far, unless thin sampling may have led that astray."""
    problem, data = task.problem, task.distinct
    estimate = task.init(problem, task.most) if fit is None else trimmed(fit, to_noise=True)
    if not problem.least_squares:
        warm = estimate if task.start is not None else None
        return _explored(task, starts.for_loss(data, problem.loss, problem.offsets, warm))
    if fit and diagnostics.is_thin(problem, fit.rank) and not diagnostics.is_exact(fit):
        estimate = first_estimate(problem, max(fit.rank, 1), task.run)
    estimate = estimate or first_estimate(problem, task.most, task.run)
    start = starts.gaussian(data, estimate, task.options.column_noise)
    return _explored(task, start.with_loss(problem.loss))


def with_outliers(task: Task, estimate: Estimate) -> Fit:
    """The loop under the noise model with inliers and outliers."""
    data = task.distinct
    noise = robust_scale(data.residual_sample(*estimate.whole))
    noise = max(noise, thresholds.FIRST_NOISE * data.summary.spread)
    start = starts.gaussian(data, estimate, task.options.column_noise, noise)
    return _explored(task, starts.with_outliers(data, start, thresholds.FIRST_SHARE))


def inliers_are_scattered(fit: Fit) -> bool:
    data = fit.problem.observations
    if fit.posterior.likelihood.has_outliers:
        cutoff = thresholds.GROSS * fit.posterior.noise_of(data)
        data = data.within(cutoff, *fit.estimate.whole)
    return diagnostics.is_scattered(data)


def has_more_evidence(new: Fit, old: Fit) -> bool:
    return new.bound - old.bound > 0


def _is_noiseless(fit: Fit) -> bool:
    gaussian = fit.has_prior and fit.posterior.likelihood.has_levels
    return gaussian and fit.noise**2 < 100 * noise_floor(fit.problem.observations)


def _may_have_outliers(task: Task, fit: Fit | None) -> Any:
    if not (fit and fit.has_prior and task.problem.least_squares) or task.options.column_noise:
        return False
    heavy = not _is_noiseless(fit) and diagnostics.has_heavy_tails(fit)
    return heavy and "the residuals have heavy tails"


def _outliers(task: Task, fit: Fit) -> Fit:
    start = starts.with_outliers(task.distinct, fit.posterior, thresholds.FIRST_SHARE)
    return ModelSearch(task, start).roughly().fit()


def _pays_for_outliers(new: Fit, old: Fit) -> bool:
    price = thresholds.EVIDENT + thresholds.WORTH_OUTLIERS * new.problem.observations.count
    return new.bound - old.bound > price


def _rival_rank(task: Task, fit: Fit) -> tuple[int, str]:
    """A lower rank that may have more evidence, and why."""
    data, posterior = task.distinct, fit.posterior
    if task.options.column_noise:  # a spare component then only stands in for a column's noise
        return fit.rank, ""
    values = components.strengths(posterior, data) * math.sqrt(math.prod(data.extent))
    weak = values < noise_edge(data, posterior.noise_size(data))
    gaps = [k for k in np.flatnonzero(weak) if not k or widest_gap(values[k - 1 : k + 1])]
    if gaps:
        return int(gaps[-1]), "beyond a gap, the components are no stronger than noise"
    if fit.rank == 1 or not is_quiet(posterior, data):
        return fit.rank, ""
    if diagnostics.is_thin(task.problem, fit.rank) or not inliers_are_scattered(fit):
        return fit.rank - 1, "thin or structured entries can support a spurious component"
    coherent = max(x.max() for x in diagnostics.leverages(fit)) > thresholds.COHERENT
    return fit.rank - coherent, "a component rests on one row or column" * int(coherent)


def _lower_rank(task: Task, fit: Fit) -> Fit:
    start = components.truncated(fit.posterior, task.distinct, _rival_rank(task, fit)[0])
    return ModelSearch(task, start).roughly(fewest=3, rival=fit.bound).fit()


def _loses_little(new: Fit, old: Fit) -> bool:
    lines = sum(new.problem.observations.extent)
    return old.bound - new.bound < thresholds.WORTH_A_COMPONENT * lines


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


def _learned(why: Any) -> Any:
    """`why(task, fit)`, if the fit so far is the Bayes loop's and has components."""
    return lambda task, fit: fit and fit.has_prior and fit.rank and why(task, fit)


OUTLIERS = Rule("outliers", _may_have_outliers, _outliers, _pays_for_outliers)

# What follows the choice of a noise model, in both default routes.
ENDING = (
    Rule(
        "lower-rank",
        _learned(lambda task, fit: _rival_rank(task, fit)[1]),
        _lower_rank,
        _loses_little,
        repeats=True,
    ),
    Rule(
        "converge",
        lambda task, fit: fit and fit.has_prior and "the model is chosen",
        lambda task, fit: ModelSearch(task, fit.posterior).converge().fit(),
    ),
    Rule(
        "polish",
        _learned(lambda task, fit: _is_noiseless(fit) and "the noise has vanished"),
        _polished,
        lambda new, old: new.noise**2 < noise_floor(new.problem.observations) / 100,
    ),
    Rule("unlink", _learned(linking.why), linking.unlinked),
)


def reported(task: Task, fit: Fit) -> Fit:
    """A fit of the Bayes loop on all the data, with the noise, cost and outliers that users see."""
    data, posterior = task.problem.observations, fit.posterior.taken(*task.originals)
    estimate, likelihood = posterior.estimate, posterior.likelihood
    if not fit.problem.least_squares:
        fit = replace(fit, cost=data.misfit(likelihood.loss, *estimate.whole).value)
    if likelihood.has_outliers:
        fit = replace(fit, outliers=likelihood.outliers(data, posterior))
    elif not likelihood.has_levels:
        # Under a link, noise is not added to the prediction. An ordinal one predicts the data.
        loss = likelihood.loss
        if loss.by_column or hasattr(loss, "thresholds") or fit.problem.is_least_at_the_data:
            likelihood = likelihood.with_scatter(data, posterior)
        fit = replace(fit, noise=likelihood.scatter**0.5 if np.any(likelihood.scatter) else None)
    # Weights are relative, so the noise is that of an observation of the mean weight.
    noise = replace(posterior.noise, variance=posterior.noise.variance * data.count / data.total)
    fit = replace(fit, noise=noise.by_column**0.5) if task.options.column_noise else fit
    return replace(
        fit, estimate=estimate, posterior=replace(posterior, noise=noise, likelihood=likelihood)
    )
