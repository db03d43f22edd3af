"""New rows for a fitted matrix, without a refit.

The right factor stays as it is, so each new row is a small problem of its own, under the loss
and the penalty of the fit. A row that was in the fit therefore comes back as it was.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from manilr.kernels import linalg
from manilr.kernels.threads import using_threads
from manilr.losses import L1, Squared
from manilr.losses.mixture import InliersAndOutliers
from manilr.lowrank import LowRank
from manilr.observations import Observations, observe
from manilr.observations.implicit import Implicit
from manilr.observations.numbers import check_not_tiny
from manilr.penalties import Penalty
from manilr.penalties.factors import Separable
from manilr.penalties.sums import total
from manilr.penalties.weighted import WeightedRidge
from manilr.problems.estimate import Estimate
from manilr.problems.projection import solve_side
from manilr.problems.terms import Terms
from manilr.result import Result, Step
from manilr.solvers import ALM
from manilr.solvers.alternating import solved_rows
from manilr.solvers.base import Fit, Run, Solver
from manilr.solvers.bayes.certain import Certain
from manilr.solvers.bayes.features import FeaturePrior
from manilr.solvers.bayes.new_rows import fitted_rows
from manilr.solvers.bayes.posterior import Posterior
from manilr.strategy import thresholds
from manilr.support.checks import warn_unconverged
from manilr.support.types import Array, Pair


class _Rows(Solver):
    """Minimises over the left factor alone."""

    def minimise(self, problem: Terms, start: Estimate, run: Run) -> Fit:
        solved = solve_side(problem, start, 0)[0]
        moved = np.linalg.norm((solved.estimate.left - start.left) @ linalg.triangle(start.right).T)
        relative = moved * problem.observations.density**0.5 / (problem.scale or 1)
        monitor = run.monitor("rows", 0.0, 1)
        monitor.done(solved.value, relative, start.rank, met=True)
        return Fit(problem, solved.estimate, solved.value, monitor)


@dataclass(frozen=True, eq=False)
class _RowRidge(Penalty):
    """`d @ matrix @ d / 2` for each row of the left factor, where `d = row - centre`."""

    matrix: Array
    centre: Any = 0.0

    def value(self, left: Array, right: Array) -> float:
        return float(np.vdot(linalg.gram(left - self.centre), self.matrix)) / 2

    def gradient(self, left: Array, right: Array) -> Pair:
        return self.hessian(left, right, (left - self.centre, right))

    def hessian(self, left: Array, right: Array, direction: Pair) -> Pair:
        return direction[0] @ self.matrix.astype(left.dtype), np.zeros_like(right)

    def metric(self, left: Array, right: Array) -> Pair:
        return self.matrix, np.zeros_like(self.matrix)


@dataclass(frozen=True)
class _LeftTerms:
    """What a non-smooth penalty asks of the left factor, leaving the row's offset free."""

    penalty: Separable
    rank: int
    factor = "left"

    def value(self, x: Array) -> float:
        return self.penalty.value(x[:, : self.rank], x[:0, : self.rank])

    def prox(self, v: Array, step: float) -> Array:
        return np.hstack([self.penalty.prox(0, v[:, : self.rank], step), v[:, self.rank :]])


def _widened(array: Array, width: int) -> Array:
    return np.pad(array, (0, width - len(array)))


def _prior(result: Result, start: Estimate, noise: float = 0.0) -> _RowRidge:
    """The ridge that expects a new row to be like the fitted ones. Without `noise` it is too weak
    to bias a row, and only settles one that has too few entries."""
    if not result.rank:
        return _RowRidge(np.zeros((start.rank, start.rank)))
    (m, n), eps = result.factors.shape, np.finfo(start.left.dtype).eps
    left = result.factors.left
    centre = left.mean(axis=0) if noise and m > result.rank else np.zeros_like(left[0])
    to_balanced, _, values = linalg.gauge(left - centre, result.factors.right)
    strength = max(noise**2 * m, eps ** (2 / 3) * values[-1] ** 2 / n)
    matrix = _widened(strength * (to_balanced / values) @ to_balanced.T, start.rank)
    return _RowRidge(matrix, _widened(centre.astype(start.left.dtype), start.rank))


def _row_penalty(result: Result, ridge: _RowRidge) -> Any:
    """The fit's penalty as one more row feels it. Near the fit, a smooth one is a ridge."""
    penalty = result.penalty
    if penalty is None or not result.rank:
        return ridge if result.loss.smooth else None
    return total(_on_new_rows(term, result, ridge) for term in penalty.summands)


def _on_new_rows(term: Any, result: Result, ridge: _RowRidge) -> Any:
    if term.prox is not None:
        return Separable([_LeftTerms(term, result.rank)])
    matrix = term.row_ridge(result.factors.left, result.factors.right)
    if matrix is None:
        raise ValueError(
            f"New rows cannot be folded in under {term!r}, which may couple them with the old "
            "ones. Fit all the rows again, or give a penalty of your own a metric method."
        )
    return _RowRidge(ridge.matrix + _widened(matrix, len(ridge.matrix)))


def _start(result: Result, data: Observations) -> Estimate:
    """Zero rows. If there are offsets, a last column of the factors holds each row's own."""
    (m, n), right, offsets = data.shape, result.factors.right.astype(data.dtype), None
    if result.offsets is not None:
        right = np.column_stack([right, np.ones(n, data.dtype)])
        mean, _, columns = result.offsets
        offsets = np.full(m, mean, data.dtype), columns.astype(data.dtype)
    elif not result.rank:
        right = np.zeros((n, 1), data.dtype)
    return Estimate(np.zeros((m, right.shape[1]), data.dtype), right, offsets)


def _close_enough(steps: list[Step]) -> bool:
    """An exact row is found well before this. In a noisy one, further digits come very slowly."""
    return len(steps) > 100 and steps[-1].feasibility < 1e-4


def _optimised(result: Result, data: Observations) -> Fit:
    loss, start, rows = result.loss, _start(result, data), _Rows()
    if isinstance(loss, InliersAndOutliers):  # it is flat far from a fit, so the l1 loss leads
        loss = L1(result.noise)
    loss.prepare_for(data)  # refuses values that the loss has no meaning for
    data, ridge = loss.view_of(data), _prior(result, start)
    if data.count:
        check_not_tiny(data.summary)
    plain = Terms(data, Squared(), ridge, offsets=result.offsets is not None)
    problem = plain.but(loss=loss, penalty=_row_penalty(result, ridge))
    if loss != Squared():
        targets = data.mapped(loss.link) if loss.smooth else data
        start = rows.minimise(plain.but(observations=targets), start, Run()).estimate
    fit = ALM(inner=rows).minimise(problem, start, Run(until=_close_enough))
    fit.monitor.converged |= _close_enough(fit.monitor.steps)
    if not (result.noise and loss == L1(result.noise)):
        return fit
    # Least squares on the inliers. A model of format 1 marks a noisy fit by this loss.
    refit, cutoff = (
        plain.but(penalty=_prior(result, start, result.noise)),
        thresholds.GROSS * result.noise,
    )
    for _ in range(2):  # the second round corrects the first one's choice of outliers
        inliers = refit.but(observations=data.within(cutoff, *fit.estimate.whole))
        fit = rows.minimise(inliers, fit.estimate, Run())
    return replace(fit, outliers=data.beyond(cutoff, *fit.estimate.whole))


def _by_optimising(result: Result, data: Observations) -> Result:
    fit, posterior = _optimised(result, data), result._posterior
    left, offsets, monitor = fit.estimate.left, result.offsets, fit.monitor
    if not monitor.converged:
        warn_unconverged("Folding in", monitor.reason)
    if isinstance(posterior, Certain):
        enough = data.coverage.rows >= left.shape[1]
        posterior = replace(posterior, determined=(enough, posterior.determined[1]))
    return replace(
        result,
        factors=LowRank(left[:, : result.rank], result.factors.right),
        offsets=offsets and offsets._replace(rows=left[:, -1]),
        outliers=fit.outliers,
        cost=fit.cost,
        converged=monitor.converged,
        reason="the tolerance was met" if monitor.converged else monitor.reason,
        _posterior=posterior,
    )


def inferred(result: Result, data: Observations, prior: FeaturePrior | None = None) -> Result:
    """`fold_in` for a fit of the Bayes loop, where the rows may have a `prior` of their own."""
    result.loss.prepare_for(data)  # refuses values that the loss has no meaning for
    posterior, start = result._posterior.with_loss(result.loss), None
    likelihood = posterior.likelihood
    if likelihood.adds_noise and not likelihood.is_quadratic and result.thresholds is None:
        # To a robust loss, a large row at the prior's mean is all outliers. Not to this one.
        start = _optimised(replace(result, loss=L1(), noise=None), data).estimate.left[
            :, : result.rank
        ]
    data = result.loss.view_of(data)
    posterior = fitted_rows(posterior, data, start, prior)
    estimate, offsets = posterior.estimate, result.offsets
    if offsets and estimate.offsets:  # a result's offsets are centred, and a posterior's are not
        rows, columns = estimate.offsets
        offsets = offsets._replace(rows=rows + (columns[0] - offsets.columns[0] - offsets.mean))
    return replace(
        result,
        factors=LowRank(np.ascontiguousarray(estimate.left), result.factors.right),
        offsets=offsets,
        cost=data.misfit(result.loss, *estimate.whole).value,
        outliers=likelihood.outliers(data, posterior) if likelihood.has_outliers else None,
        _posterior=posterior,
    )


def _by_alternating(result: Result, data: Observations) -> Result:
    if not isinstance(data, Implicit):
        raise ValueError("This fit had unobserved, so give the new rows the same, in observe.")
    right = result.factors.right.astype(data.dtype, copy=False)
    left = solved_rows(data, right, result.penalty.strength)
    cost = data.misfit(result.loss, left, right).value
    return replace(result, factors=LowRank(left, result.factors.right), cost=cost)


def fold_in(result: Result, data: Any) -> Result:
    """Fit new rows to the columns of an earlier result, which stay as they are.

    Parameters
    ----------
    result : Result
        From `complete`, `decompose` or `solve`, with any loss. A penalty that is a Python function
        is replaced by the ridge that pulls as hard.
    data : Observations, or anything that `observe` takes
        The new rows, with the same columns.

    Returns
    -------
    Result
        For the new rows alone. It has error bars if `result` has, and outliers if the loss
        splits them off.

    Examples
    --------
    >>> import manilr
    >>> planted = manilr.datasets.make_low_rank((60, 40), 2, random_state=0)
    >>> new = planted.data[50:].copy()
    >>> new[:, 10:] = np.nan
    >>> folded = fold_in(manilr.complete(planted.data[:50]), new)
    >>> np.allclose(folded.matrix.toarray(), planted.data[50:])
    True
    """
    if not isinstance(result, Result):
        raise TypeError(f"fold_in takes the Result of a fit, not {type(result).__name__}.")
    seen, width = observe(data), result.factors.shape[1]
    if seen.shape[1] != width or not seen.entrywise:
        raise ValueError(
            f"The new rows must be entries of a matrix with {width} columns, as the fitted one "
            f"has, but they are {seen!r}."
        )
    if getattr(result.loss, "groups", None) == "columns":
        raise ValueError("New rows cannot be folded in under a loss that groups by columns.")
    fold = inferred if isinstance(result._posterior, Posterior) else _by_optimising
    fold = _by_alternating if isinstance(result.penalty, WeightedRidge) else fold
    seen.check_loss(result.loss)
    with using_threads():
        return replace(fold(result, seen), history=(), stages=())
