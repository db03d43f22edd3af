"""A low-rank manifold times a Euclidean block, which holds offsets and thresholds.

Points, tangent vectors and ambient vectors all carry the block as their last item.
"""

from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from manilr.manifolds.base import LowRankManifold, standard_normal
from manilr.support.types import Array, Vector, dot


class WithParameters(Manifold):
    """`base` times R**size. pymanopt's own Product fails with a supplied Riemannian gradient."""

    def __init__(self, base: LowRankManifold, size: int) -> None:
        self.base, self.size = base, size
        super().__init__(f"{base}, with {size} parameters", base.dim + size)

    def factors(self, point: Any) -> tuple[Array, ...]:
        return (*self.base.factors(point[0]), point[1])

    def from_factors(self, left: Array, right: Array) -> Any:
        return self.base.from_factors(left, right), np.zeros(self.size, left.dtype)

    def factor_velocity(self, point: Any, tangent_vector: Any) -> Vector:
        return Vector((*self.base.factor_velocity(point[0], tangent_vector[0]), tangent_vector[1]))

    embedding = factor_velocity

    def lower(self, point: Any, tangent_vector: Any) -> Vector:
        return Vector((*self.base.lower(point[0], tangent_vector[0]), tangent_vector[1]))

    def projection(self, point: Any, vector: Any) -> Vector:
        return Vector((self.base.projection(point[0], Vector(vector[:-1])), vector[-1]))

    def lift(self, point: Any, velocity: Any) -> Vector:
        return Vector((self.base.lift(point[0], Vector(velocity[:-1])), velocity[-1]))

    def to_tangent_space(self, point: Any, vector: Any) -> Vector:
        return Vector((self.base.to_tangent_space(point[0], vector[0]), vector[1]))

    def inner_product(self, point: Any, tangent_vector_a: Any, tangent_vector_b: Any) -> float:
        a, b = tangent_vector_a, tangent_vector_b
        return self.base.inner_product(point[0], a[0], b[0]) + dot(a[1], b[1])

    norm = LowRankManifold.norm
    typical_dist = LowRankManifold.typical_dist
    zero_vector = LowRankManifold.zero_vector
    random_tangent_vector = LowRankManifold.random_tangent_vector

    def euclidean_to_riemannian_gradient(self, point: Any, euclidean_gradient: Any) -> Vector:
        *factors, block = euclidean_gradient
        return Vector(
            (self.base.euclidean_to_riemannian_gradient(point[0], Vector(factors)), block)
        )

    def euclidean_to_riemannian_hessian(
        self, point: Any, euclidean_gradient: Any, euclidean_hessian: Any, tangent_vector: Any
    ) -> Vector:
        inner = self.base.euclidean_to_riemannian_hessian(
            point[0],
            Vector(euclidean_gradient[:-1]),
            Vector(euclidean_hessian[:-1]),
            tangent_vector[0],
        )
        return Vector((inner, euclidean_hessian[-1]))

    def retraction(self, point: Any, tangent_vector: Any) -> Any:
        return self.base.retraction(point[0], tangent_vector[0]), point[1] + tangent_vector[1]

    def transport(self, point_a: Any, point_b: Any, tangent_vector_a: Any) -> Vector:
        moved = self.base.transport(point_a[0], point_b[0], tangent_vector_a[0])
        return Vector((moved, tangent_vector_a[1]))

    def random_point(self) -> Any:
        return self.base.random_point(), standard_normal((self.size,))
