"""The loop that every Riemannian optimizer shares: start, step, stop."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from manilr.problems.estimate import Estimate
from manilr.problems.objective import Local, Objective
from manilr.problems.terms import Terms
from manilr.result import Step
from manilr.solvers.base import Fit, Run, Solver
from manilr.solvers.stopping import Budget, Monitor, default_tol
from manilr.support.checks import check_count, check_number

# Without a tolerance from the user, a fit is also done when the step that is left is this small
# beside the residual that is left. On noisy data, more digits would say nothing.
_SETTLED = 1e-6
_STUCK = "no step lowers the cost"
_PATIENCE = 30  # steps that lower neither the cost nor the gradient


class Progress:
    """Applies a monitor to a sequence of iterates, relative to the problem's scale."""

    def __init__(self, objective: Any, first: Local, monitor: Monitor, settle: bool) -> None:
        if not math.isfinite(first.cost):
            raise ValueError(
                f"The cost is {first.cost} at the starting point. Check the loss, the penalty "
                "and init; if the data is very large, scale it down."
            )
        # Without data to give the cost a scale, the gradient is measured against its first value.
        self._energy, self._floor = objective.scale**2, objective.floor
        self.scale = objective.scale or first.gradient_norm or 1.0
        self.latest = first
        self._monitor, self._rank, self._eps = monitor, objective.rank, objective.eps
        self._lenient = settle
        self._settled = max(_SETTLED, 100 * objective.eps) if settle and self._energy else 0.0
        self._lowest, self._idle = (first.cost, first.gradient_norm), 0
        self.finished = self._record(moved=False)

    def rounding(self, local: Local) -> float:
        """Changes in the cost below this cannot be trusted."""
        return 10 * self._eps * (abs(local.cost) + self._energy)

    def _record(self, moved: bool) -> bool:
        cost, norm, monitor = self.latest.cost, self.latest.gradient_norm, self._monitor
        residual = min(math.sqrt(2 * abs(cost - self._floor)), self.scale)
        met = norm <= max(monitor.tol * self.scale, self._settled * residual)
        return monitor.done(cost, norm / self.scale, self._rank, met=met, moved=moved)

    def accept(self, local: Local) -> bool:
        """Take `local` as the next iterate, and say whether to stop."""
        self.latest, (cost, norm) = local, self._lowest
        improved = local.cost < cost - self.rounding(local) or local.gradient_norm < 0.99 * norm
        if improved:
            self._lowest = min(cost, local.cost), min(norm, local.gradient_norm)
        self._idle = 0 if improved else self._idle + 1
        self.finished = self._record(moved=True)
        if not self.finished and self._idle >= _PATIENCE:
            self.give_up()
        return self.finished

    def give_up(self) -> None:
        """No step helps. By default that is convergence, if rounding hides what is left."""
        hidden = self.latest.gradient_norm**2 <= 10 * self.rounding(self.latest)
        hidden = hidden or (not self._energy and self._idle >= _PATIENCE)
        hidden = hidden and self.latest.gradient_norm <= self.scale  # not running off to infinity
        why = "the cost is flat to rounding error" if hidden else _STUCK
        self._monitor.stop(why, converged=hidden and self._lenient)
        self.finished = True


def objective_for(problem: Terms, start: Estimate, run: Run, second_order: bool) -> Objective:
    """A Hessian is best on the quotient, except where the rank may drop: there it needs the
    penalty's relaxed form."""
    if second_order and problem.penalty is not None and run.manifold.free_factors:
        problem = problem.but(penalty=problem.penalty.relaxed())
    return Objective(problem, run.manifold, start, plain=not second_order)


def fit_of(problem: Terms, objective: Objective, local: Local, monitor: Monitor) -> Fit:
    estimate, cost = local.evaluation.estimate, local.cost
    if objective.problem.penalty is not problem.penalty and not monitor.budget.silent:
        penalty = problem.penalty.value(*estimate.pair)  # in place of its relaxed form
        cost = local.evaluation.misfit.value + problem.penalty_scale * penalty
    return Fit(problem, estimate, cost, monitor)


@dataclass
class DescentResult(OptimizerResult):
    """pymanopt's result, with whether the tolerance was met and each step on the way."""

    converged: bool = False
    history: tuple[Step, ...] = ()


class RiemannianSolver(Optimizer, Solver):
    """The base of inner solvers. A subclass defines `iterate`.

    It is a pymanopt optimizer, so `run` takes any `pymanopt.Problem`. There the tolerance is
    relative to the gradient at the start.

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

    def _descend(self, objective: Any, point: Any, run: Run) -> tuple[Local, Monitor]:
        tol = default_tol(objective.eps) if self.tol is None else self.tol
        monitor = run.monitor(self.name, tol, self.max_iterations)
        with np.errstate(all="ignore"):  # a trial step may overflow, and is then refused
            settle = run.tol is None and self.tol is None
            progress = Progress(objective, objective.at(point), monitor, settle)
            if not progress.finished:
                steps = self.iterate(
                    objective.at, progress.latest, progress.rounding(progress.latest)
                )
                if not any(map(progress.accept, steps)):
                    progress.give_up()
        return progress.latest, monitor

    def minimise(self, problem: Terms, start: Estimate, run: Run) -> Fit:
        objective = objective_for(problem, start, run, self.second_order)
        fit = fit_of(problem, objective, *self._descend(objective, objective.point(start), run))
        if fit.monitor.reason != _STUCK or not (problem.penalty and problem.penalty.zero_radius):
            return fit
        # The nuclear norm has a kink where a component dies. Go on without the dead ones.
        values = fit.estimate.singular_values()
        alive = int(np.count_nonzero(values > objective.eps**0.5 * values[0]))
        if not 0 < alive < start.rank:
            return fit
        fit = self.minimise(problem, fit.estimate.leading(alive), run)
        dead = problem.observations.zeros(start.rank - alive)
        return replace(fit, estimate=fit.estimate.extended(*dead))

    def run(self, problem: Any, *, initial_point: Any = None, **_: Any) -> DescentResult:
        """Minimise a `pymanopt.Problem`, from `initial_point` or a random one."""
        point = problem.manifold.random_point() if initial_point is None else initial_point
        budget = Budget(None, self.max_time, self.callback)
        local, monitor = self._descend(_Foreign(problem), point, Run(budget))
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


class _Foreign:
    """A `pymanopt.Problem` with the interface of an `Objective`."""

    scale, floor, rank, eps = 0.0, 0.0, 0, float(np.finfo(float).eps)

    def __init__(self, problem: Any) -> None:
        self._problem = problem

    def at(self, point: Any) -> Local:
        return _ForeignLocal(self._problem, point)


class _ForeignLocal(Local):
    def __init__(self, problem: Any, point: Any) -> None:
        super().__init__(problem.manifold, point, problem)
        self._cost, self._gradient = float(problem.cost(point)), None

    @property
    def cost(self) -> float:
        return self._cost

    @property
    def gradient(self) -> Any:
        if self._gradient is None:
            self._gradient = self.evaluation.riemannian_gradient(self.point)
        return self._gradient

    def hessian(self, vector: Any) -> Any:
        return self.evaluation.riemannian_hessian(self.point, vector)

    def precondition(self, vector: Any) -> Any:
        return self.evaluation.preconditioner(self.point, vector)

    def step(self, vector: Any, slope: float, rough: bool = False) -> None:
        return None
