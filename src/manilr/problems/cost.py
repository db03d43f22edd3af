"""A smooth problem as a Euclidean function of its coordinates.

The coordinates are (L, R), and then one block with the row offsets, the column offsets and the
loss's parameters, if there are any. Offsets reach the data as two more columns of each factor.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from manilr.observations.base import Misfit
from manilr.problems.estimate import Estimate
from manilr.problems.preconditioner import Preconditioner, Recent
from manilr.problems.predictions import PenalisedMisfit
from manilr.problems.quartic import best_step
from manilr.problems.secant import flat_step
from manilr.problems.terms import Terms
from manilr.support.caching import cached_property
from manilr.support.deadline import check_deadline
from manilr.support.types import Array, Pair, Vector

_NONE = np.empty(0)  # of the loss's own parameters


def block_of(problem: Terms, estimate: Estimate) -> Array:
    """The Euclidean block of `estimate`."""
    offsets = estimate.offsets or [np.zeros(sum(problem.shape) * problem.offsets)]
    own = problem.loss.parameters if estimate.parameters is None else estimate.parameters
    return np.concatenate([*offsets, own], dtype=problem.observations.dtype)


def estimate_of(problem: Terms, coordinates: Any) -> Estimate:
    left, right, *rest = coordinates
    if not rest:
        return Estimate(left, right)
    (block,), (m, n) = rest, problem.shape
    if not problem.offsets:
        return Estimate(left, right, None, block)
    return Estimate(left, right, (block[:m], block[m : m + n]), block[m + n :])


class Evaluation:
    """The cost and its derivatives at one estimate, each computed when first asked for.

    The iterates of one descent may share the `recent` preconditioner.
    """

    def __init__(self, problem: Terms, estimate: Estimate, recent: Recent | None = None) -> None:
        check_deadline()
        self.problem, self.estimate, self._recent = problem, estimate, recent
        self.loss = problem.loss
        if estimate.parameters is not None:
            self.loss = problem.loss.with_parameters(estimate.parameters)
        self._whole = estimate.whole
        self.misfit: Misfit = problem.observations.misfit(self.loss, *self._whole)
        if (penalty := problem.prediction_penalty) is not None:
            self.misfit = self._penalised = PenalisedMisfit(
                self.misfit, penalty, problem.penalty_scale, self._whole
            )

    @property
    def full(self) -> Evaluation:
        """The evaluation in both factors, for code that may be given one in a single factor."""
        return self

    @cached_property
    def _penalty(self) -> Any:
        penalty = self.problem.penalty
        return penalty.near(*self.estimate.pair) if penalty and penalty.smooth else penalty

    @cached_property
    def value(self) -> float:
        data = self.misfit.value
        if self.problem.penalty is None or not math.isfinite(data):
            return data
        return data + self.problem.penalty_scale * self._penalty.value(*self.estimate.pair)

    def _join(self, data: tuple[Array, Array, Array], penalty: Any) -> Vector:
        """Derivatives in the coordinates, from those in the extended factors."""
        (left, right, own), r = data, self.estimate.rank
        if not self.problem.offsets:
            block = own.astype(left.dtype) if own.size else None
        else:
            block = np.concatenate((left[:, r], right[:, r + 1], own), dtype=left.dtype)
            left, right = left[:, :r], right[:, :r]
        if penalty is not None:
            if (scale := self.problem.penalty_scale) != 1:
                penalty = scale * Vector(penalty)
            left, right = left + penalty[0], right + penalty[1]
        factors = np.ascontiguousarray(left), np.ascontiguousarray(right)
        return Vector(factors if block is None else (*factors, block))

    def _extend(self, direction: Any) -> tuple[Array, Array, Array]:
        """A direction as moves of the extended factors, and of the loss's parameters."""
        if len(direction) == 2:
            return direction[0], direction[1], _NONE
        move = estimate_of(self.problem, direction)
        left, right = move.whole
        if move.offsets is not None:
            left[:, -1] = right[:, -2] = 0  # the columns of ones stay put
        return left, right, _NONE if move.parameters is None else move.parameters

    @cached_property
    def gradient(self) -> Vector:
        penalty = self._penalty
        return self._join(self.misfit.gradient, penalty and penalty.gradient(*self.estimate.pair))

    def hessian(self, direction: Any, linearised: bool = False) -> Vector:
        """If `linearised`, it lacks the data's term in the residuals: Gauss and Newton's matrix."""
        check_deadline()
        penalty = self._penalty
        return self._join(
            self.misfit.hessian(*self._extend(direction), linearised),
            penalty and penalty.hessian(*self.estimate.pair, direction[:2]),
        )

    @cached_property
    def penalty_metric(self) -> Pair:
        penalty, scale, r = self._penalty, self.problem.penalty_scale, self.estimate.rank
        left, right = penalty.metric(*self.estimate.pair) if penalty else np.zeros((2, r, r))
        return scale * left, scale * right

    def _new_preconditioner(self) -> Preconditioner:
        problem, curvatures = self.problem, _NONE
        if self.loss.parameters.size:  # they change its curvature, and none moves by more than 1
            problem = problem.but(loss=self.loss)
            curvatures = problem.observations.total * problem.parameter_stiffness
            curvatures = np.maximum(curvatures, np.abs(self.misfit.gradient[2]))
        return Preconditioner(problem, self.estimate, self.penalty_metric, curvatures)

    @cached_property
    def precondition(self) -> Preconditioner:
        recent, new = self._recent, self._new_preconditioner
        return new() if recent is None else recent.next(new)

    def preconditioned(self, gradient: Any) -> Vector:
        return self.precondition(gradient)

    def step(self, direction: Any, slope: float, rough: bool) -> float | None:
        """The best step along `direction`, on which the cost starts with `slope`. For the squared
        loss it is exact, unless it may be `rough`."""
        problem, move, bend = self.problem, self._extend(direction)[:2], 0.0
        if problem.penalty is not None:
            bend = self._penalty.curvature_along(*self.estimate.pair, direction[:2])
            bend *= problem.penalty_scale
        if problem.prediction_penalty is not None:
            bend += self._penalised.curvature_along(move)
        data, loss = problem.observations, self.loss
        if loss.cap is None and (sampled := data.sampled_line(loss, self._whole, move)):
            squares, rise = sampled
            if first := best_step(problem, slope, (0, squares, 0, 0), bend):
                return flat_step(slope, lambda t: rise(t) + bend * t, first)
        return best_step(problem, slope, data.line(self._whole, move, rough).tolist()[1:], bend)
