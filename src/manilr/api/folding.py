"""New rows for a fitted matrix, without a refit."""

from dataclasses import replace
from typing import Any

import numpy as np

from manilr.kernels.threads import using_threads
from manilr.losses import Squared
from manilr.lowrank import LowRank
from manilr.observations import observe
from manilr.penalties.quadratic import Quadratic
from manilr.problems.cost import Evaluation
from manilr.problems.estimate import Estimate
from manilr.problems.problem import Problem
from manilr.problems.projection import solve_side
from manilr.result import Result
from manilr.solvers import ALM
from manilr.solvers.base import Fit, Run, Solver
from manilr.solvers.posterior import Posterior


class _Rows(Solver):
    """Solves for the left factor alone."""

    def minimise(self, problem: Problem, start: Estimate, run: Run) -> Fit:
        full = solve_side(problem, start, 0)[0]
        monitor = run.monitor("rows", 0.0, 1)
        moved = np.linalg.norm((full.estimate.left - start.left) @ np.linalg.qr(start.right, "r").T)
        size = moved * problem.observations.density**0.5 / (problem.scale or 1)
        monitor.done(full.value, size, start.rank, met=True)
        return Fit(problem, full.estimate, full.value, monitor)


def _by_optimising(result: Result, problem: Problem) -> Fit:
    """Each row under the fit's own loss, and the ridge on one factor that a nuclear norm implies."""
    data, (m, n) = problem.observations, problem.shape
    right, offsets, penalty = result.factors.right.astype(data.dtype), None, None
    if result.offsets is not None:  # the row's own offset is one more regressor
        right = np.column_stack([right, np.ones(n, data.dtype)])
        offsets = (
            np.full(m, result.offsets.mean, data.dtype),
            result.offsets.columns.astype(data.dtype),
        )
    if result.penalty is not None and result.rank and result.loss.smooth:
        metric = getattr(result.penalty, "metric", None)
        penalty = metric and _Metric(
            metric(result.factors.left, result.factors.right)[0], right.shape[1]
        )
    start = Estimate(np.zeros((m, right.shape[1]), data.dtype), right, offsets)
    problem = problem.but(loss=result.loss, penalty=penalty, offsets=offsets is not None)
    if result.loss.smooth:
        return _Rows().minimise(problem, start, Run())
    start = _Rows().minimise(problem.but(loss=Squared()), start, Run()).estimate
    return ALM(inner=_Rows()).minimise(problem, start, Run(limit=500))


class _Metric(Quadratic):
    """trace(L @ M @ L.T) / 2, with M padded by zeros to `width`."""

    def __init__(self, metric: Any, width: int) -> None:
        super().__init__((0.0, 0.0))
        object.__setattr__(self, "_metric", np.pad(metric, (0, width - len(metric))))

    _metric: Any

    def value(self, left: Any, right: Any) -> float:
        return float(np.vdot(left.T @ left, self._metric)) / 2

    def gradient(self, left: Any, right: Any) -> Any:
        return left @ self._metric.astype(left.dtype), np.zeros_like(right)

    def metric(self, left: Any, right: Any) -> Any:
        return self._metric, 0 * self._metric


def fold_in(result: Result, data: Any) -> Result:
    """Fit new rows to the columns of an earlier result, which stay as they are.

    Parameters
    ----------
    result : Result
    data : Observations, or anything that `observe` takes
        The new rows, with the same columns.

    Returns
    -------
    Result
        For the new rows alone. It has error bars if `result` learned its noise.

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
    seen = observe(data)
    if seen.shape[1] != result.factors.shape[1] or not seen.entrywise:
        raise ValueError(
            f"The new rows must be entries of a matrix with {result.factors.shape[1]} columns, "
            f"as the fitted one has, but their shape is {seen.shape}."
        )
    problem, posterior, outliers = Problem(seen), None, None
    with using_threads():
        if isinstance(result._posterior, Posterior):
            posterior = result._posterior.with_rows_of(seen)
            estimate = posterior.estimate
            cost, left = Evaluation(problem, estimate).value, estimate.left
            own = None if estimate.offsets is None else estimate.offsets[0] + estimate.offsets[1][0]
        else:
            if result.loss.smooth and not isinstance(result.loss, Squared):
                result.loss.prepare(seen.summary)
            fit = _by_optimising(result, problem)
            cost, left, outliers = fit.cost, fit.estimate.left[:, : result.rank], fit.outliers
            own = fit.estimate.left[:, -1]
    offsets = result.offsets
    if offsets is not None:
        shift = 0 if posterior is None else offsets.mean + offsets.columns[0]
        offsets = offsets._replace(rows=own - shift)  # type: ignore[operator]
    factors = LowRank(left, result.factors.right)
    changes: dict[str, Any] = {"offsets": offsets, "outliers": outliers, "_posterior": posterior}
    return replace(result, factors=factors, cost=cost, history=(), **changes)
