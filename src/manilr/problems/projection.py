"""Variable projection: the cost as a function of one factor, with the other solved for.

The gradient is the full one at the solved factor, and the Hessian is a Schur complement. Each
row of the solved factor has its own r x r system: one solve is exact for least squares, and
other losses and penalties take Newton steps from the last solution.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from manilr.kernels import systems
from manilr.problems.cost import Evaluation
from manilr.problems.estimate import Estimate
from manilr.problems.terms import Terms
from manilr.support.caching import cached_property
from manilr.support.types import Array, Vector, dot

_MOST_STEPS = 50
# The rows' own systems only bound a penalty's curvature. Steps with them are cheap and cannot
# overshoot, but crawl on a small singular value. After this many, inexact Newton steps take over.
_SAFE_STEPS, _FORCING = 3, 0.1


def _replaced(items: Any, side: int, item: Array) -> Vector:
    return Vector(item if k == side else old for k, old in enumerate(items))


def _without(items: Any, side: int) -> Vector:
    return Vector(item for k, item in enumerate(items) if k != side)


class RowSystems:
    """The Hessian of an evaluation in the factor on `side` alone."""

    def __init__(self, full: Evaluation, side: int) -> None:
        self._full, self._side = full, side
        data, penalty = full.problem.observations, full.problem.penalty
        self._by_row = data.entrywise and not (penalty and side in penalty.coupled_sides)
        self._blocks: Callable[[Array], Array]
        if self._by_row:
            squares = systems.outer(full.estimate.pair[1 - side])
            grams = full.misfit.curvature_products(*((squares, None) if side else (None, squares)))
            inverses = systems.invert(grams[side], full.penalty_metric[side])
            self._blocks = lambda x: systems.multiply(inverses, x)
        else:
            self._blocks = full.precondition.side(side)

    def newton(self, rhs: Array) -> Array:
        """A solve that is safe far from the minimum, and exact for least squares."""
        return self._blocks(rhs) if self._by_row else self.solve(rhs)

    def solve(self, rhs: Array, accuracy: float = 0.0) -> Array:
        """The solve with the Hessian, by conjugate gradients where a term couples the rows."""
        full, side = self._full, self._side
        if _is_direct(full.problem):
            return self._blocks(rhs)
        zero, solution, search = 0 * full.gradient, np.zeros_like(rhs), self._blocks(rhs)
        size = first = dot(rhs, search)
        for _ in range(_MOST_STEPS):
            image = full.hessian(_replaced(zero, side, search))[side]
            curvature = dot(search, image)
            if curvature <= 0:
                return solution if solution.any() else search
            solution, rhs = solution + size / curvature * search, rhs - size / curvature * image
            preconditioned = self._blocks(rhs)
            size, previous = dot(rhs, preconditioned), size
            if size <= max(accuracy**2, np.finfo(rhs.dtype).eps) * first:
                break
            search = preconditioned + size / previous * search
        return solution


def _is_direct(problem: Terms) -> bool:
    return problem.least_squares and problem.penalty is None and problem.observations.entrywise


def solve_side(problem: Terms, start: Estimate, side: int) -> tuple[Evaluation, RowSystems]:
    """Minimise over the factor on `side`, with everything else as it is in `start`."""
    eps = float(np.finfo(problem.observations.dtype).eps)
    full = Evaluation(problem, start)
    for count in range(_MOST_STEPS):
        rows, descent = RowSystems(full, side), -full.gradient[side]
        crawling = bool(problem.penalty or problem.prediction_penalty) and count >= _SAFE_STEPS
        step = rows.solve(descent, _FORCING) if crawling else rows.newton(descent)
        decrease, size = -dot(step, full.gradient[side]), problem.scale**2 + abs(full.value)
        if not decrease > (1e3 * eps) ** 2 * size:
            break
        for length in 0.25 ** np.arange(12):
            factor = full.estimate.pair[side] + float(length) * step
            trial = Evaluation(problem, start.with_factors(*_replaced(start.pair, side, factor)))
            if trial.value <= full.value - 0.1 * length * decrease + 10 * eps * size:
                break
        else:
            break
        full = trial
        if _is_direct(problem):  # those systems do not depend on the solved factor
            break
    return full, rows


class ProjectedEvaluation:
    """An `Evaluation` whose coordinates lack the factor on `side`."""

    def __init__(self, problem: Terms, start: Estimate, side: int) -> None:
        self.full, self._rows = solve_side(problem, start, side)
        self._side = side
        self.estimate, self.value = self.full.estimate, self.full.value

    @cached_property
    def gradient(self) -> Vector:
        return _without(self.full.gradient, self._side)

    def _with_solved(self, direction: Any, move: Array | None = None) -> Vector:
        side = self._side
        move = np.zeros_like(self.estimate.pair[side]) if move is None else move
        return Vector((*direction[:side], move, *direction[side:]))

    def hessian(self, direction: Any, linearised: bool = False) -> Vector:
        direct = self.full.hessian(self._with_solved(direction), linearised)
        response = self._rows.solve(-direct[self._side])
        induced = self.full.hessian(self._with_solved(0 * Vector(direction), response), linearised)
        return _without(direct + induced, self._side)

    def preconditioned(self, gradient: Any) -> Vector:
        solves = self.full.precondition
        return Vector((solves.side(1 - self._side)(gradient[0]), *map(solves.block, gradient[1:])))

    def step(self, direction: Any, slope: float, rough: bool) -> float | None:
        return self.full.step(self._with_solved(direction), slope, rough)
