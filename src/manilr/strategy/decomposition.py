"""The routes of `decompose`: a convex start, and the Bayes loop where that is not exact."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from manilr.losses import L1, Equality
from manilr.losses.grouping import measures_residuals
from manilr.losses.mixture import InliersAndOutliers
from manilr.penalties import Nuclear
from manilr.problems.terms import Terms
from manilr.solvers import ALM
from manilr.solvers.base import Fit
from manilr.strategy import diagnostics, learning, thresholds
from manilr.strategy.rank import Grow, finished, first_estimate, roughly, trimmed
from manilr.strategy.stages import Rule, first
from manilr.strategy.start import Start
from manilr.strategy.task import Task
from manilr.support.summary import robust_scale
from manilr.support.types import Array


def _penalised(problem: Terms) -> Terms:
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


def _explored(task: Task, problem: Terms) -> Fit:
    search = task.search or Grow(max_rank=task.bound)
    init, solver = task.init(problem, search.most(problem)), task.solver(problem)
    return search.explore(problem, solver, task.run, init, thresholds.WORTH_A_ROBUST_ROUND)


def _is_beyond(cutoff: float, values: Array, _: Any, predictions: Array) -> Array:
    return np.abs(values - predictions) > cutoff


def _doubt(fit: Fit) -> str:
    """Why `fit` may not be the whole truth, or else nothing."""
    data, loss = fit.problem.observations, fit.problem.loss
    if isinstance(loss, Equality):
        return ""
    if not diagnostics.is_exact(fit):
        return "the data has dense noise"
    if not data.entrywise or loss.groups:
        return ""
    zero = thresholds.ZERO_RESIDUAL * diagnostics.resolution(fit) * data.summary.size
    zero = min(zero, 10 * thresholds.LOOSEST_EXACT * data.summary.spread)
    missed = data.line_sums(partial(_is_beyond, zero), [fit.estimate.whole])
    sides = list(zip(missed, data.totals, strict=True))
    # Beyond its reach, the convex model shrinks a few whole lines and calls the rest outliers.
    if any(np.any(part > total / 2) for part, total in sides):
        return "most of some row or column counts as outliers"
    lone = max(shares.max() for shares in diagnostics.leverages(fit)) > 1 - thresholds.NEARLY_LONE
    if lone and fit.rank < min(data.extent) / 2:
        return "a component may be the outliers of one row or column"
    # Outliers that are even over the lines hide no block, which spares a look at their pattern.
    even = all(diagnostics.is_even(part, total, data.total / data.count) for part, total in sides)
    return diagnostics.doubt(fit, data if even else data.within(zero, *fit.estimate.whole))


def _judged(task: Task, fit: Fit) -> Fit:
    """`fit` to its last digit, or with the reason to go on. A fit's outliers are as large as the
    data, so one that is not the answer gives them up."""
    if not task.run.budget.spent and (doubt := _doubt(fit)):
        return replace(fit, outliers=None, doubt=doubt)
    final = finished(fit, fit.estimate, task.solver(fit.problem), task.run)
    # The last digits can still move a whole line.
    return _judged(task, final) if final is not fit and final.monitor.converged else final


def _learns(task: Task) -> bool:
    plain = task.learns and task.problem.loss == L1()
    return plain and not diagnostics.is_tied(task.problem.observations)


def _from_rank_one(task: Task, _: Fit) -> Fit:
    """Clustered outliers look like components to the convex model. Grown from below, the loop
    has ruled them out before it has the rank to fit them."""
    return learning.with_outliers(task, first_estimate(task.problem, 1, task.run), close=False)


def _may_be_biased(task: Task, fit: Fit) -> Any:
    """With dense noise the Bayes loop, where it can run, removes the bias itself."""
    return fit.doubt if fit.doubt and (diagnostics.is_exact(fit) or not _learns(task)) else ""


def _is_no_worse(new: Fit, old: Fit) -> bool:
    return diagnostics.is_exact(new) or not diagnostics.is_exact(old)


def _unbiased(task: Task, convex: Fit) -> Fit:
    """The convex fit's penalty has chosen the rank, and would now only bias the answer."""
    problem, run, start = task.problem, task.run, trimmed(convex, to_noise=True)
    solver = gentle = task.solver(problem)
    if diagnostics.is_exact(convex) and isinstance(solver, ALM):
        # ALM would take its first mu from the zero residuals, and freeze the shrunken lines.
        gentle = replace(solver, mu=solver.mu or 1 / problem.observations.summary.spread)
    fit = roughly(gentle, problem, start if start.rank else Start(problem, run.rng).at_rank(1), run)
    if problem.loss == L1() and (_learns(task) or not diagnostics.is_exact(fit)):
        return _judged(task, fit)
    return finished(fit, fit.estimate, solver, run)


def _with_dense_noise(task: Task, fit: Fit) -> Fit:
    """A loss that is quadratic within the noise, on the manifold that the user named."""
    data, problem = task.problem.observations, task.problem
    # An l1 fit passes through as many entries as it has unknowns, which hides some noise.
    used = min(diagnostics.freedom(problem, fit.rank) / data.count, 1 / thresholds.SAFE)
    noise = diagnostics.residual_scale(fit) / (1 - used)
    loss: Any = L1(noise)  # each linear measurement holds a little of every outlier
    if data.entrywise:
        loss = InliersAndOutliers.as_wide_as(data.summary, noise, thresholds.FIRST_SHARE)
    problem = problem.but(loss=loss)
    return replace(task.solver(problem).minimise(problem, fit.estimate, task.run), noise=noise)


AUTOMATIC = (
    Rule(
        "convex",
        first("the data may be exactly low-rank plus sparse"),
        lambda task, _: _judged(task, _explored(task, _penalised(task.problem))),
    ),
    Rule("unbiased", _may_be_biased, _unbiased, _is_no_worse),
    Rule(
        "bayes",
        lambda task, fit: fit.doubt if fit.doubt and _learns(task) else "",
        lambda task, fit: learning.with_outliers(task, trimmed(fit, to_noise=True), close=True),
    ),
    Rule(
        "restart",
        lambda task, fit: fit.has_prior and learning.suspicion(task, fit),
        _from_rank_one,
        learning.has_more_evidence,
    ),
    *learning.ENDING,
    Rule(
        "inliers",
        lambda task, fit: not (fit.has_prior or diagnostics.is_exact(fit)) and fit.doubt,
        _with_dense_noise,
    ),
)


def _unpenalised(task: Task, _: None) -> Fit:
    fit = _explored(task, task.problem)
    return finished(fit, trimmed(fit, to_noise=True), task.solver(task.problem), task.run)


UNPENALISED = (Rule("rank-search", first("no penalty is wanted"), _unpenalised),)


def _own_loss(task: Task, fit: Fit) -> Fit:
    start = replace(trimmed(fit), parameters=None).copy()
    plain = Fit(task.problem, start, math.nan, fit.monitor)
    return finished(plain, start.copy(), task.solver(task.problem), task.run)


# It follows the route above under the l1 loss, since a smooth one takes outliers for components.
OWN_LOSS = (Rule("own-loss", lambda task, fit: "the l1 loss has chosen the rank", _own_loss),)


def gross_residuals(fit: Fit) -> Any:
    """The residuals that stand out from the rest, as a matrix."""
    data, loss = fit.problem.observations, fit.problem.loss
    if loss.by_column:  # flags and counts are not on the scale of the matrix
        data = data.in_columns(loss.where(measures_residuals))
        fit = replace(fit, problem=fit.problem.but(observations=data))
    if not data.count:
        return data.beyond(math.inf, *fit.estimate.whole)
    rounding = diagnostics.resolution(fit) * data.summary.size
    noise = max(robust_scale(diagnostics.residuals(fit)), rounding)
    return data.beyond(thresholds.GROSS * noise, *fit.estimate.whole)
