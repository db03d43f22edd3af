"""A smooth problem on a manifold: what the inner solvers see."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pymanopt

from manilr.manifolds import LowRankManifold
from manilr.manifolds.product import WithParameters
from manilr.problems.cost import Evaluation, block_of, estimate_of
from manilr.problems.estimate import Estimate
from manilr.problems.preconditioner import Recent
from manilr.problems.projection import ProjectedEvaluation
from manilr.problems.subspace import SubspaceEvaluation, partner, subspace_side
from manilr.problems.symmetric import SymmetricEvaluation, is_linear
from manilr.problems.terms import Terms
from manilr.support.caching import cached_property


class Local:
    """The cost near one point. Its gradient, Hessian and preconditioner share one evaluation."""

    def __init__(self, manifold: Any, point: Any, evaluation: Any) -> None:
        self.manifold, self.point, self.evaluation = manifold, point, evaluation
        self.hessian_products = 0  # the inner iterations of a step from here

    @property
    def cost(self) -> float:
        return self.evaluation.value

    @property
    def has_residuals(self) -> bool:
        """Whether the cost fits data. Only then does the preconditioner have the Hessian's size."""
        return self.evaluation.full.problem.observations.count > 0

    @cached_property
    def gradient(self) -> Any:
        return self.manifold.euclidean_to_riemannian_gradient(self.point, self.evaluation.gradient)

    def hessian(self, vector: Any) -> Any:
        manifold, point, evaluation = self.manifold, self.point, self.evaluation
        self.hessian_products += 1
        ambient = evaluation.hessian(manifold.factor_velocity(point, vector))
        gradient = evaluation.gradient
        try:
            return manifold.euclidean_to_riemannian_hessian(point, gradient, ambient, vector)
        except NotImplementedError:  # without the manifold's own curvature, it is still a model
            return manifold.euclidean_to_riemannian_gradient(point, ambient)

    def gauss_newton(self, vector: Any) -> Any:
        """The Hessian as it would be if the predictions were linear in the step."""
        if not self.has_residuals:
            return self.hessian(vector)
        self.hessian_products += 1
        ambient = self.evaluation.hessian(self.manifold.factor_velocity(self.point, vector), True)
        return self.manifold.euclidean_to_riemannian_gradient(self.point, ambient)

    def precondition(self, vector: Any) -> Any:
        step = self.evaluation.preconditioned(self.manifold.lower(self.point, vector))
        return self.manifold.lift(self.point, step)

    def step(self, vector: Any, slope: float, rough: bool = False) -> float | None:
        """A good step length along `vector`, if one is known. A `rough` one is cheaper."""
        return self.evaluation.step(self.manifold.factor_velocity(self.point, vector), slope, rough)

    def inner(self, first: Any, second: Any) -> float:
        return float(self.manifold.inner_product(self.point, first, second))

    @cached_property
    def preconditioned_gradient(self) -> Any:
        """Minus a Newton step, roughly."""
        return self.precondition(self.gradient)

    @property
    def eased_gradient(self) -> Any:
        """The first name of `preconditioned_gradient`, which plugins use."""
        return self.preconditioned_gradient

    @cached_property
    def gradient_norm(self) -> float:
        """The root of twice the decrease that such a step promises. It is the same on every
        manifold and in any gauge, and for the squared loss it has the units of the data."""
        return max(self.inner(self.gradient, self.preconditioned_gradient), 0.0) ** 0.5


class Objective:
    """`problem` on a manifold of this `kind`, at the rank of `start`.

    With `plain`, free factors are a plain product even if the cost is invariant. The minima are
    the same, and a first-order step is cheaper. One descent may keep its `recent` preconditioner.
    """

    def __init__(
        self,
        problem: Terms,
        kind: type[LowRankManifold],
        start: Estimate,
        plain: bool = False,
        recent: Recent | None = None,
    ) -> None:
        plain = plain and kind.free_factors
        if kind.equal_factors and problem.penalty is not None:  # equal factors are balanced ones
            problem = problem.but(penalty=problem.penalty.relaxed())
        self.problem, self.rank, self._latest = problem, start.rank, start
        self._base: Any = kind(problem.shape, start.rank, invariant=problem.invariant and not plain)
        self._base.adapt(*start.pair)
        self._linear = kind.equal_factors and is_linear(problem)
        self._evaluate = self._evaluation_for(kind)
        # Only free factors change little from step to step. A loss's parameters change its shape.
        steady = kind.free_factors and not problem.loss.parameters.size
        self._recent = recent if steady and problem.row_inverses is None else None
        size = block_of(problem, start).size
        self.manifold: Any = WithParameters(self._base, size) if size else self._base
        self.eps = float(np.finfo(problem.observations.dtype).eps)

    def _evaluation_for(self, kind: type[LowRankManifold]) -> Callable[..., Any]:
        """Unbound, or this objective would hold itself, and the data, in a cycle."""
        if kind.equal_factors:
            return Objective._in_one_factor
        if not hasattr(kind, "kept_side"):
            return Objective._in_both_factors
        if (side := subspace_side(self.problem, self.rank)) is None:
            return Objective._with_other_solved
        self._base.keep(side)
        return Objective._in_subspace

    @property
    def scale(self) -> float:
        """Its square has the units of the cost."""
        problem = self.problem
        if self._linear and problem.outer_scale is None:  # slopes, times entries of size 1
            return (problem.scale * problem.observations.total**0.5) ** 0.5
        return problem.scale

    @property
    def floor(self) -> float:
        return self.problem.floor

    def point(self, estimate: Estimate) -> Any:
        point = self._base.from_factors(*estimate.pair)
        return point if self.manifold is self._base else (point, block_of(self.problem, estimate))

    def at(self, point: Any) -> Local:
        return Local(self.manifold, point, self._evaluate(self, self.manifold.factors(point)))

    def _in_both_factors(self, coordinates: Any) -> Evaluation:
        return Evaluation(self.problem, estimate_of(self.problem, coordinates), self._recent)

    def _in_one_factor(self, coordinates: Any) -> Evaluation:
        estimate = estimate_of(self.problem, coordinates)
        return SymmetricEvaluation(self.problem, estimate, self._base.unit_diagonal, self._linear)

    def _in_subspace(self, coordinates: Any) -> SubspaceEvaluation:
        (basis,), kept = coordinates, self._base.kept_side
        other = partner(basis, self.problem.shape[1 - kept])
        full = self._in_both_factors((other, basis) if kept else (basis, other))
        return SubspaceEvaluation(full, kept)

    def _with_other_solved(self, coordinates: Any) -> ProjectedEvaluation:
        # Start the solved factor at the projection of the last matrix onto the new basis.
        (basis, *block), kept = coordinates, self._base.kept_side
        guess = self._latest.pair[1 - kept] @ (self._latest.pair[kept].T @ basis)
        start = estimate_of(self.problem, (*((guess, basis) if kept else (basis, guess)), *block))
        projected = ProjectedEvaluation(self.problem, start, 1 - kept)
        if np.isfinite(projected.value):
            self._latest = projected.estimate
        return projected

    def to_pymanopt(self) -> pymanopt.Problem:
        return _Exported(self.manifold, remembering(self.at))


class _Exported(pymanopt.Problem):
    """Takes each point whole. pymanopt would unpack it into arrays, which loses its type."""

    def __init__(self, manifold: Any, at: Any) -> None:
        super().__init__(
            manifold,
            pymanopt.function.numpy(manifold)(lambda point: at(point).cost),
            preconditioner=lambda point, vector: at(point).precondition(vector),
        )
        self._at = at

    def cost(self, point: Any) -> float:
        return self._at(point).cost

    def riemannian_gradient(self, point: Any) -> Any:
        return self._at(point).gradient

    def riemannian_hessian(self, point: Any, tangent_vector: Any) -> Any:
        return self._at(point).hessian(tangent_vector)


def _fingerprint(point: Any) -> Any:
    if isinstance(point, tuple | list):
        return [_fingerprint(item) for item in point]
    return np.asarray(point).tobytes()


def remembering(at: Any, *known: Local) -> Any:
    """`at`, which does not repeat itself for the last two points.

    pymanopt asks for the cost, the gradient and each Hessian product apart. Points are compared
    by value, because its line search computes the accepted point a second time.
    """
    recent = [(_fingerprint(local.point), local) for local in known]

    def lookup(point: Any) -> Local:
        key = _fingerprint(point)
        found = next((entry for entry in recent if entry[0] == key), None) or (key, at(point))
        recent[:] = [found, *(entry for entry in recent if entry is not found)][:2]
        return found[1]

    return lookup
