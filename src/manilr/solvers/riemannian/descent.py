"""The loop that every Riemannian optimizer shares: start, step, stop."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from manilr.problems.estimate import Estimate
from manilr.problems.objective import Local
from manilr.problems.terms import Terms
from manilr.result import Step
from manilr.solvers.base import Fit, Run, Solver
from manilr.solvers.riemannian.foreign import Foreign, first_point
from manilr.solvers.riemannian.progress import Progress
from manilr.solvers.riemannian.stage import Stage, descended
from manilr.solvers.stopping import Budget, Monitor, default_tol
from manilr.support.checks import check_count, check_number

_OUTDATED = 1e-3  # a fall in the cost's rounding error that is worth a fresh start


@dataclass
class DescentResult(OptimizerResult):
    """pymanopt's result, with whether the tolerance was met and each step on the way."""

    converged: bool = False
    history: tuple[Step, ...] = ()


class RiemannianSolver(Optimizer, Solver):
    """The base of inner solvers. A subclass defines `iterate`.

    It is a pymanopt optimizer, so `run` takes any `pymanopt.Problem`. There the tolerance is
    relative to the gradient at the start. Without one, the steps must also have become short.

    Parameters
    ----------
    tol : float, optional
    max_iterations : int, default 1000
        For each stage of a solve. The `tol` and `max_iter` of `solve` take precedence.
    max_time : float, optional
        In seconds. This and `callback` are for `run`, since `solve` has its own.
    callback : function, optional
        Gets each `Step`, and stops the run by returning True.
    """

    name = "descent"
    second_order = False

    def __init__(
        self,
        *,
        tol: float | None = None,
        max_iterations: int = 1000,
        max_time: float | None = None,
        callback: Callable[[Step], Any] | None = None,
    ) -> None:
        self.tol = None if tol is None else check_number(tol, "tol")
        self.max_iterations = check_count(max_iterations, "max_iterations")
        self.max_time, self.callback = max_time, callback
        super().__init__(max_iterations=max_iterations, verbosity=0)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    @abstractmethod
    def iterate(self, at: Callable[[Any], Local], start: Local, rounding: float) -> Iterator[Local]:
        """Yield each accepted iterate, and return when no step helps. The caller stops it.

        `at(point)` evaluates the cost near a point of `start.manifold`. What it returns has
        `point`, `cost`, `gradient`, `preconditioned_gradient`, `gradient_norm`,
        `inner(a, b)`, `hessian(v)`, `precondition(v)` and `step(v, slope)`. Changes in the cost
        below `rounding` are noise.
        """

    def _monitor(self, run: Run, eps: float) -> Monitor:
        tol = default_tol(eps) if self.tol is None else self.tol
        return run.monitor(self.name, tol, self.max_iterations)

    def _descend(self, objective: Any, progress: Progress, accept: Callable[[Local], bool]) -> None:
        while True:
            rounding = progress.rounding(progress.latest)
            for local in self.iterate(objective.at, progress.latest, rounding):
                if accept(local):
                    return
                # From a far start, the whole cost that is left can be below the first rounding.
                if progress.is_flat and progress.rounding(local) < _OUTDATED * rounding:
                    break
            else:
                return progress.give_up()

    def minimise(self, problem: Terms, start: Estimate, run: Run) -> Fit:
        monitor = self._monitor(run, float(np.finfo(problem.observations.dtype).eps))
        settle = run.tol is None and self.tol is None
        any_point = "_any_point" in vars(type(self))  # a subclass may expect a pair of factors
        stage = Stage(problem, run, monitor, self._descend, self.second_order, settle, any_point)
        return stage.minimise(start)

    def descend(self, objective: Any, point: Any, run: Run) -> tuple[Local, Monitor]:
        """As `minimise`, on an objective that is not a low-rank problem."""
        monitor, settle = self._monitor(run, objective.eps), run.tol is None and self.tol is None
        return descended(self._descend, objective, point, monitor, settle), monitor

    def run(self, problem: Any, *, initial_point: Any = None, **_: Any) -> DescentResult:
        """Minimise a `pymanopt.Problem`, from `initial_point` or a random one."""
        point = first_point(problem, initial_point)
        budget = Budget(None, self.max_time, self.callback)
        local, monitor = self.descend(Foreign(problem), point, Run(budget))
        return DescentResult(
            point=local.point,
            cost=local.cost,
            iterations=monitor.taken,
            stopping_criterion=monitor.reason,
            time=budget.elapsed,
            gradient_norm=problem.manifold.norm(local.point, local.gradient),
            converged=monitor.converged,
            history=tuple(budget.history),
        )
