"""A `pymanopt.Problem` with the interface of an `Objective`, so that our solvers can run on it."""

from functools import cached_property
from typing import Any

import numpy as np

from manilr.problems.objective import Local
from manilr.support.deadline import check_deadline

_DIFFERENCE = 2.0**-14  # the step of a finite-difference Hessian, as in Manopt's getHessianFD


def first_point(problem: Any, given: Any) -> Any:
    """A random point, or `given` retracted by a step of zero. Off the manifold, the cost may be
    lower than anywhere on it, and then no step would be taken."""
    manifold = problem.manifold
    if given is None:
        return manifold.random_point()
    gradient = problem.riemannian_gradient(given)
    finite = np.isfinite(manifold.norm(given, gradient))
    return manifold.retraction(given, 0.0 * gradient) if finite else given


class Foreign:
    scale, floor, rank, eps = 0.0, 0.0, 0, float(np.finfo(float).eps)

    def __init__(self, problem: Any) -> None:
        self.problem = problem
        self.has_hessian = True  # until it proves not to

    def at(self, point: Any) -> Local:
        check_deadline()
        return ForeignLocal(self.problem.manifold, point, self)


class ForeignLocal(Local):
    has_residuals = False

    @cached_property
    def cost(self) -> float:
        return float(self.evaluation.problem.cost(self.point))

    @cached_property
    def gradient(self) -> Any:
        return self.evaluation.problem.riemannian_gradient(self.point)

    def hessian(self, vector: Any) -> Any:
        check_deadline()
        self.hessian_products += 1
        if self.evaluation.has_hessian:
            try:
                return self.evaluation.problem.riemannian_hessian(self.point, vector)
            except (NotImplementedError, ValueError):
                # The manifold has none, the cost has no autodiff, or tangents are unlike points.
                self.evaluation.has_hessian = False
        manifold, point = self.manifold, self.point
        length = _DIFFERENCE / (manifold.norm(point, vector) or 1)
        there = self.evaluation.at(manifold.retraction(point, length * vector))
        change = manifold.transport(there.point, point, there.gradient) - self.gradient
        return (1 / length) * change

    def precondition(self, vector: Any) -> Any:
        return self.evaluation.problem.preconditioner(self.point, vector)

    def step(self, vector: Any, slope: float, rough: bool = False) -> None:
        return None
