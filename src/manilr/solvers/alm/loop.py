"""The augmented Lagrangian loop, which takes non-smooth terms and constraints off an inner solver.

    minimise  f(x) + g(z)   subject to  c(x) = z

Each turn has the inner solver improve x on a smooth problem, applies the proximal operator of g to
find z, and moves the multipliers. The weight mu of the quadratic term is the penalty parameter. A
`step` is 1 / mu, the length of the proximal step, which for the l1 loss is its threshold.

What x, c and g are is the business of a split: one for low-rank problems, and one for pymanopt's.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import pymanopt

from manilr import constraints as constraint_kinds
from manilr import penalties
from manilr.problems.estimate import Estimate
from manilr.problems.terms import Terms
from manilr.result import Step
from manilr.solvers.alm.foreign import ConstrainedResult, ForeignSplit
from manilr.solvers.alm.regimes import Alternating, Nested
from manilr.solvers.alm.schedules import SCHEDULES, Turn
from manilr.solvers.alm.split import Split
from manilr.solvers.base import Fit, Run, Solver
from manilr.solvers.registry import inner_solver, optimizer
from manilr.solvers.riemannian.foreign import first_point
from manilr.solvers.riemannian.progress import UNBOUNDED, Horizon
from manilr.solvers.stopping import Budget, Monitor
from manilr.support.checks import check_count, check_number, warn_unconverged

# Residuals are sums of a few rounded terms, so no tolerance below these many epsilons can be met.
_REACHABLE = 20
# The penalty parameter may grow by this over tol, which is more than the tolerance ever needs.
_GROWTH_RANGE = 100
# Exact ALM first moves the multipliers at this stationarity, and then asks for less and less.
_FIRST_ACCURACY = 0.1
# An inner problem can be unbounded only because its constraints weigh too little. It is then tried
# again with a penalty parameter this many times as large.
_LEAP = 100
# A matrix that passes through most of the data, this far within the tolerance, is the answer.
# Further turns would only improve the multipliers, which a caller who wants the matrix can spare.
_WELL_WITHIN = 0.25


@dataclass(frozen=True)
class ALM(Solver):
    """The augmented Lagrangian method. `solve` uses it for constraints and non-smooth terms.

    It has converged when the constraints hold to `tol` relative to the data, and the gradient of
    the Lagrangian is as small. With a non-smooth loss or with `inner_steps` it alternates, as ADMM
    does. That gradient need then only be within the square root of `tol`, relative to the
    multipliers.

    Parameters
    ----------
    inner : str or solver, default "auto"
        Anything that `solve` takes as its solver. With a non-smooth loss the default is a sweep
        on mostly observed data, and conjugate gradients otherwise. With a smooth one it is L-BFGS.
    inner_steps : int, optional
        The most inner steps in one turn. With a non-smooth loss the default is one sweep, or a
        few other steps. With a smooth one, it is enough to leave a tenth of the gradient.
    exact : bool, default False
        Whether to minimise over the matrix and the split variables before each move of the
        multipliers, to a tolerance that tightens. Inexact ALM moves them every turn.
    schedule : {"balanced", "geometric", "feasibility"}, default "balanced"
        When mu grows. "geometric" is every turn, and "feasibility" whenever the violation falls
        too slowly. "balanced" grows while that helps and the inner solver keeps up, and falls
        again if that is left behind.
    growth : float, default 1.5
        The factor by which mu grows.
    mu : float, optional
        The first weight of the quadratic term. The default follows the scale of the data.
    max_mu : float, optional
    dual_step : float, default 1
        The length of the multipliers' step, below 2. With 0 this is the plain penalty method.
    """

    inner: Any = "auto"
    _: KW_ONLY
    inner_steps: int | None = None
    exact: bool = False
    schedule: str = "balanced"
    growth: float = 1.5
    mu: float | None = None
    max_mu: float | None = None
    dual_step: float = 1.0

    splits = True
    _split = Split
    _stops_at_rest = False  # whether a matrix that has stopped moving counts as stationary

    def __post_init__(self) -> None:
        if self.schedule not in SCHEDULES:
            raise ValueError(f"schedule must be one of {list(SCHEDULES)}, not {self.schedule!r}.")
        if check_number(self.growth, "growth") < 1:
            raise ValueError(f"growth must be at least 1, not {self.growth!r}.")
        if check_number(self.dual_step, "dual_step") >= 2:
            raise ValueError(f"dual_step must be below 2, not {self.dual_step!r}.")
        if self.inner_steps is not None:
            check_count(self.inner_steps, "inner_steps")
        for name in ("mu", "max_mu"):
            if getattr(self, name) is not None:
                check_number(getattr(self, name), name, positive=True)

    def minimise(self, problem: Terms, start: Estimate, run: Run) -> Fit:
        inner = inner_solver(self.inner, problem)
        if problem.loss.smooth and (problem.smooth or (inner.takes_prox and problem.penalty.prox)):
            return inner.minimise(problem, start, run)
        split = self._split(problem, start, inner, alternate=self.inner_steps is not None)
        estimate, step, monitor = self.take_turns(split, start, run)
        estimate = split.in_precision(estimate, 0.0)
        noise = split.data and split.data.noise(*estimate.whole)
        estimate, cost, outliers = split.finish(estimate, step)
        return Fit(problem, estimate, cost, monitor, outliers, noise)

    def run(
        self,
        problem: pymanopt.Problem,
        *,
        constraints: Any = (),
        penalty: Any = None,
        initial_point: Any = None,
        tol: float | None = None,
        max_iter: int | None = None,
        max_time: float | None = None,
        callback: Callable[[Step], Any] | None = None,
    ) -> ConstrainedResult:
        """Minimise a `pymanopt.Problem` on any manifold, with constraints or non-smooth terms.

        Parameters
        ----------
        problem : pymanopt.Problem
        constraints : list of objects from `manilr.constraints`
            Their functions take the point.
        penalty : a term with ``value(x)`` and ``prox(v, step)``, or a list of them
            Such as ``manilr.penalties.L1(0.1)``. It acts on the entries of the point.
        initial_point : optional
            It is retracted onto the manifold, and need not meet the constraints. The default is a
            random point.
        tol, max_iter, max_time, callback : optional
            As for `solve`. The tolerance is relative to the size of the point.

        Returns
        -------
        pymanopt's OptimizerResult
            It also has ``converged``, ``history``, the largest violation as ``feasibility``, and
            ``multipliers``: an array for each constraint, and then for each term. Its
            ``gradient_norm`` is that of ``cost + sum(multiplier * function)``.

        Examples
        --------
        >>> from manilr.constraints import Bounds
        >>> sphere = pymanopt.manifolds.Sphere(3)
        >>> cost = pymanopt.function.autograd(sphere)(lambda x: 4 * x[2] - 3 * x[1] - 4 * x[0])
        >>> result = ALM().run(pymanopt.Problem(sphere, cost), constraints=[Bounds(0)])
        >>> abs(result.point.round(6))
        array([0.8, 0.6, 0. ])
        """
        if not isinstance(problem, pymanopt.Problem):
            raise TypeError(
                f"ALM.run takes a pymanopt.Problem, not {problem!r}. For a manilr.Problem, use "
                "manilr.solve(problem, rank, solver=ALM(...))."
            )
        terms, inner = penalties.proximal(penalty), optimizer(self.inner)
        start = first_point(problem, initial_point)
        split = ForeignSplit(problem, constraint_kinds.resolve(constraints), terms, start, inner)
        budget = Budget(
            None if max_iter is None else check_count(max_iter, "max_iter"),
            None if max_time is None else check_number(max_time, "max_time"),
            callback,
        )
        run = Run(budget, tol=None if tol is None else check_number(tol, "tol"))
        point, _, monitor = self.take_turns(split, start, run)
        if not (monitor.converged or budget.interrupted):
            warn_unconverged("The ALM loop", monitor.reason)
        return split.result(point, monitor)

    def take_turns(self, split: Any, x: Any, run: Run) -> tuple[Any, float, Monitor]:
        """The loop itself. It returns the last point, the last step and why it stopped."""
        kind = Alternating if split.alternates else Nested
        default_tol = max(split.default_tol, _REACHABLE * split.eps)
        monitor = run.monitor("alm", default_tol, kind.most_turns)
        tol, default = monitor.tol, kind.first_penalty / split.first_step(x)
        penalty_parameter = first = self.mu or default
        largest = self.max_mu or first / max(tol / _GROWTH_RANGE, split.eps)
        regime = kind(tol, split.eps, min(first, default))
        name = self.schedule if self.dual_step else "geometric"
        schedule = regime.balanced() if name == "balanced" else SCHEDULES[name]()
        limit = self.inner_steps or split.inner_steps
        until = None if self.inner_steps else regime.reduced_enough
        state = split.update(x, 1 / first, 1 / first, self.dual_step * split.alternates)
        turns: list[Turn] = []
        accuracy, horizon = _FIRST_ACCURACY, Horizon(split.arrays(x), split.eps)
        while True:
            step, inner_tol = 1 / penalty_parameter, regime.inner_tol(state.violation)
            inner_run = Run(run.budget.nested(), run.manifold, run.rng, inner_tol, limit, until)
            x = split.in_precision(x, min(state.violation, step * state.multiplier))
            x, solve = split.improve(before := x, step, inner_run)
            monitor.solver = solve.solver
            if solve.reason == UNBOUNDED or horizon.passed(split.arrays(x), state.loss):
                if penalty_parameter >= largest:
                    monitor.abandon(f"{UNBOUNDED}, faster than any constraints can pull it back")
                    return before, step, monitor
                x, penalty_parameter = before, min(_LEAP * penalty_parameter, largest)
                state = split.update(x, step, 1 / penalty_parameter, 0.0)
                continue
            dual, dual_step = regime.measure(solve, state, step), 0.0
            # After a move to another order of magnitude, this turn's residuals say nothing.
            valid = split.recalibrate(x)
            solved = not self.exact or dual.stationarity <= max(accuracy, regime.stationary)
            if valid and solved:
                dual_step, accuracy = self.dual_step, accuracy / self.growth
                ceiling = 1 / least if (least := split.least_step(x)) else math.inf
                turns.append(Turn(state.violation, *dual, penalty_parameter, ceiling))
                may_grow = state.violation > tol or self._stops_at_rest
                most = max(penalty_parameter, largest) if may_grow else penalty_parameter
                penalty_parameter = min(schedule(turns, self.growth), most)
            state = split.update(x, step, 1 / penalty_parameter, dual_step)
            at_rest = self._stops_at_rest and dual.residual <= tol
            # Without multipliers, a capped mu leaves the constraints as close as they will get.
            capped = not self.dual_step and penalty_parameter >= largest
            feasible = state.violation <= tol or (at_rest and capped)
            met = valid and feasible and (at_rest or dual.stationarity <= regime.stationary)
            if valid and solved and run.to_noise and run.tol is None and not met:
                close = state.violation <= _WELL_WITHIN * tol
                unfrozen = dual.stationarity <= math.sqrt(regime.stationary)
                met = close and unfrozen and split.is_exact(least, tol)
            details = {"feasibility": state.violation, "inner_iterations": solve.taken}
            if not monitor.done(state.loss, dual.stationarity, split.rank, met=met, **details):
                monitor.stop(regime.impasse(monitor.steps))
            if monitor.reason:
                return x, 1 / penalty_parameter, monitor
