"""A small problem on free factors, where a step is three kernel calls.

It has the cost, the preconditioner and the step length of `cost.Evaluation`. But a point, a
gradient or a direction is a single array, as `kernels.small` lays it out.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from manilr.kernels import small
from manilr.problems.cost import Evaluation
from manilr.problems.estimate import Estimate
from manilr.problems.quartic import best_step
from manilr.problems.terms import Terms
from manilr.support.caching import cached_property
from manilr.support.deadline import check_deadline
from manilr.support.types import Array, Pair

# Multiply-adds in a step, at which the vector kernels and BLAS have made up for their overhead.
_MOST_WORK = 300_000


def is_small(problem: Terms, rank: int) -> bool:
    """Whether these kernels can take the problem, and are the quicker way."""
    data, penalty = problem.observations, problem.penalty
    if not (data.count and data.entrywise and data.in_memory) or data.unobserved:
        return False
    if problem.loss.cap is None:
        return False
    if problem.block_preconditioner or problem.row_inverses or problem.prediction_penalty:
        return False
    if penalty is not None and penalty.coupled_sides:
        return False
    each_row = rank**2 * (3 + rank * (penalty is not None))
    return 7 * data.count * (rank + 2) + sum(data.shape) * each_row <= _MOST_WORK


class _Flat:
    """All that a first-order descent asks of a Euclidean space."""

    retraction = np.add

    def transport(self, start: Array, end: Array, vector: Array) -> Array:
        return vector


class SmallObjective:
    """An `Objective` for the problems that `is_small` accepts."""

    manifold = _Flat()

    def __init__(self, problem: Terms, rank: int) -> None:
        data: Any = problem.observations
        self.problem, self.rank, self.m = problem, rank, data.shape[0]
        self.scale, self.floor = problem.scale, problem.floor
        self.eps = float(np.finfo(data.dtype).eps)
        self.entries = data.edges()
        self.totals = problem.stiffness * np.concatenate(data.totals, dtype=np.float64)
        self.no_metrics, self.work = np.zeros((2, 2, rank, rank))

    def point(self, estimate: Estimate) -> Array:
        x = np.concatenate(estimate.pair, dtype=self.problem.observations.dtype)
        if self.problem.offsets:
            offsets = np.concatenate(estimate.offsets or [np.zeros(len(x))], dtype=x.dtype)
            x = np.column_stack([x, offsets])
        return np.ascontiguousarray(x)

    def factors(self, x: Array) -> Pair:
        both = x[:, :-1].copy() if self.problem.offsets else x
        return both[: self.m], both[self.m :]

    def line(self, point: Array, move: Array) -> Any:
        return small.line(*self.entries, self.rank, point, move)

    def at(self, point: Array) -> SmallLocal:
        return SmallLocal(self, point)


class SmallLocal:
    """A `Local` with no Hessian."""

    hessian_products = 0

    def __init__(self, objective: SmallObjective, point: Array) -> None:
        check_deadline()
        self._objective, self.manifold, self.point = objective, objective.manifold, point
        problem, rank = objective.problem, objective.rank
        self.gradient, cap = np.zeros(point.shape, point.dtype), float(problem.loss.cap)
        self.cost = small.huber(*objective.entries, cap, rank, point, self.gradient)
        self._penalty: Any = None
        if problem.penalty is not None and math.isfinite(self.cost):
            self._pair = pair = objective.factors(point)
            self._penalty, scale = problem.penalty.near(*pair), problem.penalty_scale
            self.cost += scale * self._penalty.value(*pair)
            if math.isfinite(self.cost):
                pulls = np.concatenate(self._penalty.gradient(*pair))
                factors = self.gradient[:, :rank]
                factors += pulls if scale == 1 else scale * pulls

    @cached_property
    def evaluation(self) -> Evaluation:
        objective, m, offsets = self._objective, self._objective.m, None
        if objective.problem.offsets:
            offsets = self.point[:m, -1].copy(), self.point[m:, -1].copy()
        return Evaluation(objective.problem, Estimate(*objective.factors(self.point), offsets))

    def inner(self, first: Array, second: Array) -> float:
        return float(np.vdot(first, second))

    def precondition(self, vector: Array) -> Array:
        objective, metrics = self._objective, self._objective.no_metrics
        if self._penalty is not None:
            metrics = np.array(self._penalty.metric(*self._pair), np.float64, order="C")
            if objective.problem.penalty_scale != 1:
                metrics *= objective.problem.penalty_scale
        solved, floor = vector.copy(), 4 * objective.eps
        m, totals, work = objective.m, objective.totals, objective.work
        small.precondition(m, totals, self.point, metrics, floor, work, solved)
        return solved

    @cached_property
    def preconditioned_gradient(self) -> Array:
        return self.precondition(self.gradient)

    @cached_property
    def gradient_norm(self) -> float:
        return max(self.inner(self.gradient, self.preconditioned_gradient), 0.0) ** 0.5

    def step(self, vector: Array, slope: float, rough: bool = False) -> float | None:
        objective, bend = self._objective, 0.0
        sums = objective.line(self.point, vector)
        if self._penalty is not None:
            bend = self._penalty.curvature_along(*self._pair, objective.factors(vector))
        problem = objective.problem
        return best_step(problem, slope, sums, problem.penalty_scale * bend)
