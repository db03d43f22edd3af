"""How far each turn of the ALM loop solves its inner problem, and how it measures the result.

That depends on whether the inner problem holds the split variables fixed or has them minimised out.
"""

import math
from typing import NamedTuple

from manilr.observations.base import Residuals
from manilr.result import Step
from manilr.solvers.alm.schedules import Balanced, Schedule, on_slow_decrease
from manilr.solvers.riemannian.progress import FLAT
from manilr.solvers.stopping import Monitor

FULL_SOLVE = 200  # inner steps, after which new multipliers and units are worth more than the rest
_ROUNDING = 4  # epsilons of the data: the part of a gradient that is only rounding
# The method of multipliers is at an impasse if so many turns leave this share of its residuals.
_PATIENCE, _PROGRESS = 25, 0.95
# Where rounding hides the cost, a solve that keeps this share of its gradient can do no more.
_AT_BEST = 0.5


class Dual(NamedTuple):
    """The dual residual and the stationarity of a `Turn`."""

    residual: float
    stationarity: float


class Alternating:
    """The alternating direction method: a few steps on least squares between the updates.

    It gains digits of stationarity slowly, and the cost needs only half as many as the constraints.
    """

    most_turns = 2000
    first_penalty = 1.0  # in the split's units
    _reduction = 0.2  # an inner solve ends with this share of its gradient left
    _accuracy = 0.01  # or at this share of the primal residual: the next turn would undo the rest

    def __init__(self, tol: float, eps: float, penalty_parameter: float) -> None:
        self.stationary, self._eps = math.sqrt(tol), eps
        # Where the multipliers vanish, as in an exact fit, this stands in for their size.
        self._least_multiplier = math.sqrt(tol) * penalty_parameter

    def balanced(self) -> Schedule:
        return Balanced()

    def inner_tol(self, primal_residual: float) -> float:
        return max(self._accuracy * primal_residual, self._eps)

    def reduced_enough(self, steps: list[Step]) -> bool:
        return steps[-1].gradient_norm <= self._reduction * steps[0].gradient_norm

    def measure(self, inner: Monitor, state: Residuals, step: float) -> Dual:
        """By the gradient before the inner solve, which shows how far the update moved X's goal."""
        gradient = inner.steps[0].gradient_norm
        multipliers = max(step * state.multiplier, state.violation) + step * self._least_multiplier
        excess = max(gradient - _ROUNDING * self._eps, 0)
        return Dual(gradient, excess / multipliers)

    def impasse(self, steps: list[Step]) -> str:
        """Never: its turns are cheap, and it often leaves a long plateau."""
        return ""


class Nested:
    """The method of multipliers: a real inner solve between the updates.

    The gradient that it leaves is that of the Lagrangian at the next multipliers, so both
    residuals reach the same tolerance.
    """

    most_turns = 150  # a few dozen are usual
    # It outweighs the negative curvature of most costs. Much more would pin the start to the
    # nearest feasible point, and so to a worse local minimum.
    first_penalty = 3.0
    _reduction = 0.1

    def __init__(self, tol: float, eps: float, penalty_parameter: float) -> None:
        self.stationary = tol

    def balanced(self) -> Schedule:
        return on_slow_decrease

    def inner_tol(self, primal_residual: float) -> float:
        return self._reduction * self.stationary

    def reduced_enough(self, steps: list[Step]) -> bool:
        return steps[-1].gradient_norm <= self._reduction * steps[0].gradient_norm

    def measure(self, inner: Monitor, state: Residuals, step: float) -> Dual:
        gradient = inner.steps[-1].gradient_norm
        best = min(taken.gradient_norm for taken in inner.steps)
        if inner.reason == FLAT and best > _AT_BEST * inner.steps[0].gradient_norm:
            gradient = min(gradient, self.stationary)
        return Dual(step * gradient, gradient)

    def impasse(self, steps: list[Step]) -> str:
        """Why more turns would not help, if they would not."""
        if len(steps) < 2 * _PATIENCE:
            return ""
        errors = [max(step.feasibility, step.gradient_norm) for step in steps[-2 * _PATIENCE :]]
        if min(errors[_PATIENCE:]) < _PROGRESS * min(errors[:_PATIENCE]):
            return ""
        if steps[-1].feasibility > self.stationary**0.5:
            return "the constraints could not be met: they may conflict, or need another start"
        return "progress stalled"
