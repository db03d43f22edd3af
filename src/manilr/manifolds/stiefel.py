"""X = U @ V.T with U orthonormal and V free, so that X and V have the same singular values."""

from typing import Any

import numpy as np

from manilr.kernels import linalg
from manilr.kernels.linalg import symmetric
from manilr.manifolds.base import LowRankManifold
from manilr.support.types import Array, Vector, dot


class Stiefel(LowRankManifold):
    """An orthonormal left factor and a free right one.

    The metric is Euclidean, with a constant weight on dU: V has the data's units, and U has none.
    """

    holds_every_matrix = True
    _weight = 1.0

    def adapt(self, left: Array, right: Array) -> None:
        self._weight = float(np.vdot(linalg.gram(left), linalg.gram(right))) / self.rank or 1.0

    def inner_product(self, point: Any, tangent_vector_a: Any, tangent_vector_b: Any) -> float:
        a, b = tangent_vector_a, tangent_vector_b
        return self._weight * dot(a[0], b[0]) + dot(a[1], b[1])

    def euclidean_to_riemannian_gradient(self, point: Any, euclidean_gradient: Any) -> Vector:
        return self.projection(point, (euclidean_gradient[0] / self._weight, euclidean_gradient[1]))

    def count_dimensions(self) -> int:
        return self.rank * sum(self.shape) - self.rank * (self.rank + 1) // 2

    def factors(self, point: Any) -> tuple[Array, ...]:
        return point

    def from_factors(self, left: Array, right: Array) -> Any:
        # The polar factor leaves an orthonormal `left` as it is, which a penalty on V needs.
        basis = linalg.polar(left)
        return basis, right @ (left.T @ basis)

    def projection(self, point: Any, vector: Any) -> Vector:
        u = point[0]
        return Vector((vector[0] - u @ symmetric(u.T @ vector[0]), vector[1]))

    def lift(self, point: Any, velocity: Any) -> Vector:
        if not self.invariant:
            return self.projection(point, velocity)
        # Hand the part of dU that stays in U's span over to V: the change in X is the same.
        (u, v), (du, dv) = point, velocity
        within = u.T @ du
        return Vector((du - u @ within, dv + v @ within.T))

    def lower(self, point: Any, tangent_vector: Any) -> Vector:
        (u, v), du, dv = point, self._weight * tangent_vector[0], tangent_vector[1]
        if not self.invariant:
            return Vector((du, dv))
        return Vector((du + u @ (dv.T @ v - u.T @ du), dv))

    def euclidean_to_riemannian_hessian(
        self, point: Any, euclidean_gradient: Any, euclidean_hessian: Any, tangent_vector: Any
    ) -> Vector:
        bending = tangent_vector[0] @ symmetric(point[0].T @ euclidean_gradient[0])
        bent = euclidean_hessian[0] - bending, euclidean_hessian[1]
        return self.euclidean_to_riemannian_gradient(point, bent)

    def retraction(self, point: Any, tangent_vector: Any) -> Any:
        return linalg.polar(point[0] + tangent_vector[0]), point[1] + tangent_vector[1]
