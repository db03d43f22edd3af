"""The augmented Lagrangian loop, which splits every non-smooth term off an inner solver.

    minimise  loss(E) + penalty(X)   subject to  A(X) + E = y

Each turn has the inner solver improve X on a least-squares problem, applies the loss's proximal
operator to find E, and moves the multipliers. A non-smooth penalty on a factor is split off in
the same way. The weight mu of the quadratic term is the penalty parameter. A `step` is 1 / mu, the
length of the proximal step, which for the l1 loss is its threshold.
"""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from manilr.losses import Equality, Squared
from manilr.observations.base import Residuals
from manilr.problems.cost import Evaluation
from manilr.problems.estimate import Estimate
from manilr.problems.terms import Terms
from manilr.solvers.alm.factor_splitting import FactorSplitting
from manilr.solvers.alm.schedules import SCHEDULES, Turn
from manilr.solvers.base import Fit, Run, Solver
from manilr.solvers.registry import inner_solver
from manilr.support.checks import check_count, check_number

_DEFAULT_TOL, _MOST_TURNS = 1e-7, 2000
# Residuals are sums of a few rounded terms. These many epsilons of the data are the tightest
# tolerance that can be met, and the part of a gradient that is only rounding.
_REACHABLE, _ROUNDING = 20, 4
# The penalty parameter may grow by this over tol, which is more than the tolerance ever needs.
_GROWTH_RANGE = 100
# An inner solve ends at this share of the primal residual: the next turn would undo the rest.
_INNER_ACCURACY = 0.01
# By default it also ends after this many gradient steps, or with this share of its gradient left.
_INNER_STEPS, _INNER_REDUCTION = 3, 0.2
# Exact ALM first moves the multipliers at this stationarity, and then asks for less and less.
_FIRST_ACCURACY = 0.1
# The first threshold, in spreads of the data: wide enough for large rows to reach their values.
_COLD_START = 2.5
# Its bounds, in noise levels of the start. A good start would be lost under a wider one.
_WARM_START = 2, 25
# Its least value in spreads, for a start that fits most entries exactly.
_EXACT_START = 1e-3


class Split:
    """A problem with its non-smooth terms split off, and all their multipliers."""

    def __init__(self, problem: Terms, start: Estimate, inner: Solver) -> None:
        data, self.problem = problem.observations, problem
        self.data = None if problem.loss.smooth else data.split(problem.loss)
        own = problem.penalty is None or problem.penalty.smooth or inner.takes_prox
        self.factors = None if own else FactorSplitting(problem, start)
        if self.data is None:
            self.scale = problem.scale or 1.0
        else:  # outliers would inflate the data's norm
            self.scale = data.summary.size * math.sqrt(data.total if data.entrywise else data.count)

    @cached_property
    def _unit(self) -> float:
        """The step at which the proximal operator acts on residuals of size 1."""
        problem, (m, n) = self.problem, self.problem.shape
        density = problem.observations.density
        radius = problem.penalty.zero_radius if problem.penalty else 0
        if isinstance(problem.loss, Equality) and radius:  # only the penalty has a threshold
            return math.sqrt(density * max(m, n)) / radius
        return math.sqrt(
            {None: 1, "rows": density * n, "columns": density * m}[problem.loss.groups]
        )

    def least_step(self, estimate: Estimate) -> float:
        """With a smaller step, typical residuals would count as outliers and X would freeze."""
        return 0.0 if self.data is None else self._unit * self.data.noise(*estimate.whole)

    def first_step(self, start: Estimate) -> float:
        """Wide enough for the largest rows to reach their values, unless the start is close."""
        if self.data is None:
            return 1.0
        least = self.least_step(start)
        spread = self._unit * self.problem.observations.summary.spread
        low, high = (levels * least for levels in _WARM_START)
        return max(low, min(_COLD_START * spread, high), _EXACT_START * spread)

    def inner_problem(self, step: float) -> Terms:
        inner = self.problem
        if self.data is not None:
            inner = inner.but(observations=self.data.target, loss=Squared(), penalty_scale=step)
        penalty = inner.penalty if self.factors is None else self.factors.augmentation(step)
        return inner.but(penalty=penalty, outer_scale=self.scale)

    def update(self, estimate: Estimate, step: float, next_step: float, dual: float) -> Residuals:
        parts = [Residuals(0, 0, 0)]
        if self.data is not None:
            parts.append(self.data.update(*estimate.whole, step, next_step, dual))
        if self.factors is not None:
            parts.append(self.factors.update(estimate, step, dual))
        elif self.problem.penalty is not None:
            parts.append(Residuals(0, 0, self.problem.penalty.value(*estimate.pair)))
        violations, multipliers, losses = zip(*parts, strict=True)
        return Residuals(math.hypot(*violations), math.hypot(*multipliers), sum(losses))

    def finish(self, estimate: Estimate, step: float) -> tuple[Estimate, float, Any]:
        estimate = estimate if self.factors is None else self.factors.finish(estimate)
        if self.data is None:
            return estimate, Evaluation(self.problem, estimate).value, None
        cost, outliers = self.data.finish(*estimate.whole, step)
        penalty = self.problem.penalty
        return estimate, cost + (penalty.value(*estimate.pair) if penalty else 0), outliers


@dataclass(frozen=True)
class ALM(Solver):
    """The augmented Lagrangian method. `solve` uses it whenever a term is not smooth.

    It has converged when the constraints hold to `tol` relative to the data, and the gradient
    of the Lagrangian is within the square root of `tol` relative to the multipliers.

    Parameters
    ----------
    inner : str or solver, default "auto"
        Anything that `solve` takes as its solver. The default is a sweep on mostly observed
        data, and conjugate gradients otherwise.
    inner_steps : int, optional
        The most inner steps in one turn. The default is one sweep, or three other steps.
    exact : bool, default False
        Whether to minimise over the matrix and the split variables before each move of the
        multipliers, to a tolerance that tightens. Inexact ALM, which is ADMM, moves every turn.
    schedule : {"balanced", "geometric", "feasibility"}, default "balanced"
        When mu grows. "geometric" is every turn, and "feasibility" whenever the violation falls
        too slowly. "balanced" grows while the matrix keeps up, and then balances the residuals.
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
        data, estimate = problem.observations, start
        inner = inner_solver(self.inner, problem)
        if problem.loss.smooth and (problem.smooth or inner.takes_prox):
            return inner.minimise(problem, start, run)
        eps = float(np.finfo(data.dtype).eps)
        monitor = run.monitor("alm", max(_DEFAULT_TOL, _REACHABLE * eps), _MOST_TURNS)
        split, tol = self._split(problem, start, inner), monitor.tol
        default = 1 / split.first_step(start)
        penalty_parameter = first = self.mu or default
        largest = self.max_mu or first / max(tol / _GROWTH_RANGE, eps)
        # Where the multipliers vanish, as in an exact fit, this stands in for their size.
        least_multiplier = math.sqrt(tol) * split.scale * min(first, default)
        state = split.update(estimate, 1 / first, 1 / first, self.dual_step)
        schedule = SCHEDULES[self.schedule if self.dual_step else "geometric"]()
        turns: list[Turn] = []
        accuracy, primal_residual = _FIRST_ACCURACY, state.violation / split.scale
        limit = self.inner_steps or (1 if inner.takes_prox else _INNER_STEPS)
        until = None if self.inner_steps else _reduced_enough
        while True:
            step = 1 / penalty_parameter
            inner_tol = max(_INNER_ACCURACY * primal_residual, eps)
            inner_run = Run(run.budget.nested(), run.manifold, run.rng, inner_tol, limit, until)
            fit = inner.minimise(split.inner_problem(step), estimate, inner_run)
            estimate, dual_residual = fit.estimate, fit.monitor.steps[0].gradient_norm
            multipliers = max(step * state.multiplier, state.violation) + step * least_multiplier
            stationarity = max(dual_residual - _ROUNDING * eps, 0) * split.scale / multipliers
            dual_step = 0.0
            if not self.exact or stationarity <= max(accuracy, math.sqrt(tol)):
                dual_step, accuracy = self.dual_step, accuracy / self.growth
                ceiling = 1 / least if (least := split.least_step(estimate)) else math.inf
                turns.append(
                    Turn(primal_residual, dual_residual, stationarity, penalty_parameter, ceiling)
                )
                may_grow = primal_residual > tol or self._stops_at_rest
                most = max(penalty_parameter, largest) if may_grow else penalty_parameter
                penalty_parameter = min(schedule(turns, self.growth), most)
            state = split.update(estimate, step, 1 / penalty_parameter, dual_step)
            primal_residual = state.violation / split.scale
            at_rest = self._stops_at_rest and dual_residual <= tol
            # Without multipliers, a capped mu leaves the constraints as close as they will get.
            capped = not self.dual_step and penalty_parameter >= largest
            feasible = primal_residual <= tol or (at_rest and capped)
            met = feasible and (at_rest or stationarity <= math.sqrt(tol))
            cost = state.loss if split.data else state.loss + fit.cost
            if monitor.done(cost, stationarity, start.rank, feasibility=primal_residual, met=met):
                noise = split.data and split.data.noise(*estimate.whole)
                estimate, cost, outliers = split.finish(estimate, 1 / penalty_parameter)
                return Fit(problem, estimate, cost, monitor, outliers, noise)


def _reduced_enough(steps: list[Any]) -> bool:
    return steps[-1].gradient_norm <= _INNER_REDUCTION * steps[0].gradient_norm
