"""What every public call does around its numerics: check options, hold threads, build a result."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypedDict

import numpy as np

from manilr import manifolds
from manilr.api.diagnosis import warn_if_undetermined
from manilr.kernels.threads import using_threads
from manilr.lowrank import LowRank
from manilr.problems.estimate import Estimate
from manilr.problems.problem import Problem
from manilr.result import Offsets, Result, Step
from manilr.solvers import ALM, names
from manilr.solvers.base import Fit, Run, Solver
from manilr.solvers.spectral import residual_spectrum
from manilr.solvers.start import Start
from manilr.solvers.stopping import Budget
from manilr.support.checks import (
    check_count,
    check_number,
    check_threads,
    generator,
    is_auto,
    warn_unconverged,
)
from manilr.support.types import Seed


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
            known = ", ".join(Options.__annotations__)
            raise TypeError(f"Unknown option {next(iter(unknown))!r}. The options are: {known}.")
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
        self.choice, self._init, self._progress = solver, init, progress
        self.all_auto = is_auto(manifold) and is_auto(solver)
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

    def solver(self, problem: Problem) -> Solver:
        """The solver that the user named, inside the ALM loop if the problem needs that."""
        solver = names.inner_solver(self.choice, problem)
        if not self.run.manifold.holds_every_matrix:
            solver = self._confined(solver, problem)
        return solver if problem.smooth or solver.splits else ALM(inner=solver)

    def _confined(self, solver: Solver, problem: Problem) -> Solver:
        """`solver`, provided that it keeps to a manifold that is a constraint of its own."""
        choice = solver.inner if isinstance(solver, ALM) else self.choice
        inner = names.inner_solver("cg" if is_auto(choice) else choice, problem)
        if inner.ignores_manifold:
            raise ValueError(
                f"{type(inner).__name__} would leave the {self.run.manifold.__name__} manifold. "
                'Use solver="cg" or "trust-regions".'
            )
        return replace(solver, inner=inner) if isinstance(solver, ALM) else inner

    def init(self, problem: Problem, most: int, *, exactly: bool = False) -> Estimate | None:
        """The user's start, cut to the rank `most`, or extended to it if that is wanted."""
        if self._init is None:
            return None
        estimate = _estimate_from(self._init, problem, self.run)
        if estimate.rank > most:
            return estimate.leading(most)
        if estimate.rank and not np.all(estimate.left.any(axis=0) & estimate.right.any(axis=0)):
            estimate = estimate.leading(int(np.count_nonzero(estimate.singular_values())))
        missing = (most if exactly else 1) - estimate.rank  # a zero component could never move
        if missing <= 0:
            return estimate
        if not estimate.rank or not problem.observations.count:
            return None
        spectrum = residual_spectrum(problem, estimate, missing, self.run.rng)
        return estimate.extended(*spectrum.factors(missing))

    def result(self, fit: Fit) -> Result:
        problem, estimate, monitor = fit.problem, fit.estimate, fit.monitor
        budget, loss = self.run.budget, problem.loss
        if estimate.parameters is not None:
            loss = loss.with_parameters(estimate.parameters)
        converged = monitor.converged and not budget.cut_short
        reason = budget.spent if budget.cut_short else monitor.reason
        warn_if_undetermined(fit)
        if not converged and not budget.interrupted:
            warn_unconverged("The solve", reason)
        factors = LowRank(*map(np.ascontiguousarray, estimate.pair))
        return Result(
            factors,
            float(fit.cost),
            converged,
            reason,
            loss,
            problem.penalty,
            tuple(budget.history),
            _centred(estimate, problem, keep_empty=fit.posterior is not None),
            fit.outliers,
            fit.noise,
            _posterior=fit.posterior,
        )


def _estimate_from(init: Result | LowRank, problem: Problem, run: Run) -> Estimate:
    matrix, offsets, parameters = init, None, None
    if isinstance(init, Result):
        matrix = init.factors if problem.offsets else init.matrix
        if problem.offsets and init.offsets is not None:
            offsets = init.offsets.rows + init.offsets.mean, init.offsets.columns
        if init.thresholds is not None and getattr(problem.loss, "thresholds", None) is not None:
            same = init.thresholds.shape == problem.loss.thresholds.shape
            parameters = init.loss.parameters if same else None
    assert isinstance(matrix, LowRank)
    if matrix.shape != problem.shape:
        raise ValueError(f"init has shape {matrix.shape}, but the data has {problem.shape}.")
    if not (np.isfinite(matrix.left).all() and np.isfinite(matrix.right).all()):
        raise ValueError("init holds NaN or infinity.")
    dtype = problem.observations.dtype
    if problem.offsets:
        first: Any = offsets or Start(problem, run.rng).base.offsets
        offsets = first[0].astype(dtype), first[1].astype(dtype)
    return Estimate(matrix.left.astype(dtype), matrix.right.astype(dtype), offsets, parameters)


def _centred(estimate: Estimate, problem: Problem, keep_empty: bool) -> Offsets | None:
    """Offsets that average to zero over the rows and columns seen, and are zero in the others."""
    if estimate.offsets is None:
        return None
    mean, sides = 0.0, []
    for offsets, totals in zip(estimate.offsets, problem.observations.totals, strict=True):
        centre = float(offsets[totals > 0].mean())
        mean += centre
        sides.append((offsets - centre) * (keep_empty | (totals > 0)))
    return Offsets(mean, *sides)
