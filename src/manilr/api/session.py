"""What every public call does around its numerics: check options, hold threads, build a result."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypedDict

import numpy as np

from manilr import manifolds
from manilr.api.cautions import warn_if_undetermined
from manilr.api.compacting import Compaction
from manilr.kernels.threads import using_threads
from manilr.lowrank import LowRank
from manilr.problems.estimate import Estimate
from manilr.problems.terms import Terms
from manilr.result import Offsets, Result, Step
from manilr.solvers import VariationalBayes, lookup
from manilr.solvers.base import Fit, Run
from manilr.solvers.gap import Gap, is_convex
from manilr.solvers.stopping import Budget
from manilr.strategy import learning
from manilr.strategy.rank import RankSearch
from manilr.strategy.task import Task
from manilr.support.checks import (
    check_count,
    check_memory,
    check_number,
    check_rank,
    check_threads,
    generator,
    is_auto,
    warn_unconverged,
)
from manilr.support.types import Seed

_ELSEWHERE = {
    "constraints": "Declare them as in solve(Problem(data, constraints=[...]), rank).",
    "extras": "Give them with the data, as in observe(data, extras={...}).",
}


class Options(TypedDict, total=False):
    """The keywords that `solve` documents, and that the other calls pass on."""

    manifold: Any
    solver: Any
    tol: float | None
    max_iter: int | None
    max_time: float | None
    init: Result | LowRank | None
    callback: Callable[[Step], Any] | None
    progress: bool
    n_threads: int | None
    random_state: Seed


def check_bound(rank: Any, problem: Terms) -> int | None:
    """An integer rank that fits the matrix and the machine, or None for "auto"."""
    if is_auto(rank):
        return None
    rank = check_rank(rank, problem.shape)
    size = 12 * sum(problem.shape) * rank * problem.observations.dtype.itemsize
    check_memory(size, f"A solve at rank {rank} with shape {problem.shape}", "Lower the rank.")
    return rank


def _check_bayes(problem: Terms, options: VariationalBayes) -> None:
    data = problem.observations
    if options.column_noise and not problem.least_squares:
        raise ValueError(
            "column_noise=True needs the squared loss. Under another, the evidence chooses the "
            "noise's levels."
        )
    if data.unobserved:
        raise ValueError(
            "With unobserved, VariationalBayes has no model of the noise. Use another solver."
        )
    if problem.penalty is not None or not (data.entrywise and data.count):
        raise ValueError(
            "VariationalBayes needs entries of the matrix, and learns its own penalty. For "
            'anything else, use solver="cg".'
        )
    lookup.check_manifold_is_free("VariationalBayes", problem.manifold)


class Session:
    """One public call's options, checked."""

    def __init__(
        self,
        *,
        manifold: Any = "auto",
        solver: Any = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        max_time: float | None = None,
        init: Result | LowRank | None = None,
        callback: Callable[[Step], Any] | None = None,
        progress: bool = False,
        n_threads: int | None = None,
        random_state: Seed = 0,
        **unknown: Any,
    ) -> None:
        if unknown:
            name, known = next(iter(unknown)), ", ".join(Options.__annotations__)
            advice = _ELSEWHERE.get(name, f"The options are: {known}.")
            raise TypeError(f"Unknown option {name!r}. {advice}")
        if init is not None and not isinstance(init, Result | LowRank):
            raise TypeError(f"init must be a Result or a LowRank, not {type(init).__name__}.")
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of one Step, not {callback!r}.")
        budget = Budget(
            None if max_iter is None else check_count(max_iter, "max_iter"),
            None if max_time is None else check_number(max_time, "max_time"),
            callback,
        )
        tol = None if tol is None else check_number(tol, "tol")
        self.run = Run(budget, manifolds.resolve(manifold), generator(random_state), tol)
        self._solver, self._init, self._progress = solver, init, progress
        self._threads = check_threads(n_threads)

    @contextmanager
    def active(self) -> Iterator[None]:
        with using_threads(self._threads):
            if not self._progress:
                yield
                return
            from manilr.api.progress import showing_progress

            with showing_progress(self.run.budget):
                yield

    def task(self, problem: Terms, rank: Any) -> Task:
        rank = rank if isinstance(rank, RankSearch) else check_bound(rank, problem)
        self.run.manifold(problem.shape, 1)  # it may refuse the shape
        solver = VariationalBayes() if self._solver is VariationalBayes else self._solver
        problem, run = problem.but(manifold=self.run.manifold), self.run
        if isinstance(solver, VariationalBayes):
            _check_bayes(problem, solver)
            problem, run = (
                problem.but(manifold=manifolds.Factored),
                run.but(manifold=manifolds.Factored),
            )
        return Task(problem, rank, run, solver, self._init)

    def result(self, fit: Fit, task: Task, compaction: Compaction | None = None) -> Result:
        fit = learning.reported(task, fit) if fit.has_prior else fit
        fit = compaction.restored(fit) if compaction else fit
        problem, estimate, monitor = fit.problem, fit.estimate, fit.monitor
        budget, loss = self.run.budget, problem.loss
        if estimate.parameters is not None:
            loss = loss.with_parameters(estimate.parameters)
        converged = monitor.converged and not budget.cut_short
        reason = budget.spent if budget.cut_short else monitor.reason
        warn_if_undetermined(fit, task.features)
        if not converged and not budget.interrupted:
            warn_unconverged("The solve", reason)
        factors = LowRank(*map(np.ascontiguousarray, estimate.pair))
        declared = problem.penalty is task.problem.penalty and problem.loss is task.problem.loss
        keep_empty = fit.has_prior or bool(problem.penalty and problem.penalty.includes_offsets)
        return Result(
            factors,
            float(fit.cost),
            converged,
            reason,
            loss,
            problem.penalty,
            tuple(budget.history),
            _centred(estimate, problem, keep_empty),
            fit.outliers,
            fit.noise,
            tuple(task.stages),
            _posterior=fit.posterior,
            _gap=(factors, Gap(fit)) if declared and is_convex(problem) else None,
        )


def _centred(estimate: Estimate, problem: Terms, keep_empty: bool) -> Offsets | None:
    """Offsets that average to zero over the rows and columns seen, and are zero in the others."""
    if estimate.offsets is None:
        return None
    mean, sides = 0.0, []
    for offsets, totals in zip(estimate.offsets, problem.observations.totals, strict=True):
        centre = float(offsets[totals > 0].mean())
        mean += centre
        sides.append((offsets - centre) * (keep_empty | (totals > 0)))
    return Offsets(mean, *sides)
