"""Pairs (L, R), up to (L @ A, R @ inv(A).T) for invertible A.

The metric is  trace(dL (R.T R) dL.T) + trace(dR (L.T L) dR.T),  which measures a step by its
effect on X, so ill-conditioning does not slow the descent (Mishra and Sepulchre's scaled
metric). If the cost tells the pairs of one class apart, the manifold is the plain product.
"""

from typing import Any

import numpy as np

from manilr.kernels import linalg
from manilr.kernels.linalg import symmetric
from manilr.manifolds.base import LowRankManifold
from manilr.support.caching import cached_property
from manilr.support.types import Array, Vector, dot


class _Pair(tuple):
    """(L, R), which remembers its Gram matrices."""

    @cached_property
    def grams(self) -> list[Array]:
        return [x.T @ x for x in self]

    @cached_property
    def inverses(self) -> list[Array]:
        return [linalg.inverse(square) for square in self.grams]


def _pair(point: Any) -> _Pair:
    return point if isinstance(point, _Pair) else _Pair(point)


class Factored(LowRankManifold):
    """Two free factors. The fastest manifold, and the one for penalties on a factor."""

    free_factors = True
    holds_every_matrix = True

    def count_dimensions(self) -> int:
        return self.rank * (sum(self.shape) - self.rank * self.invariant)

    def factors(self, point: Any) -> tuple[Array, ...]:
        return point

    def from_factors(self, left: Array, right: Array) -> Any:
        return _Pair((left, right))

    def lower(self, point: Any, tangent_vector: Any) -> Vector:
        if not self.invariant:
            return tangent_vector
        a, b = _pair(point).grams
        return Vector((tangent_vector[0] @ b, tangent_vector[1] @ a))

    def inner_product(self, point: Any, tangent_vector_a: Any, tangent_vector_b: Any) -> float:
        return dot(self.lower(point, tangent_vector_a), tangent_vector_b)

    def projection(self, point: Any, vector: Any) -> Vector:
        if not self.invariant:
            return Vector(vector)
        (left, right), (a, b) = point, _pair(point).inverses
        gauge = (vector[1].T @ right @ b - a @ (left.T @ vector[0])) / 2
        return Vector((vector[0] + left @ gauge, vector[1] - right @ gauge.T))

    def euclidean_to_riemannian_gradient(self, point: Any, euclidean_gradient: Any) -> Vector:
        if not self.invariant:
            return Vector(euclidean_gradient)
        a, b = _pair(point).inverses
        return Vector((euclidean_gradient[0] @ b, euclidean_gradient[1] @ a))

    def euclidean_to_riemannian_hessian(
        self, point: Any, euclidean_gradient: Any, euclidean_hessian: Any, tangent_vector: Any
    ) -> Vector:
        if not self.invariant:
            return Vector(euclidean_hessian)
        x, v = _pair(point), tangent_vector
        z = self.euclidean_to_riemannian_gradient(x, euclidean_gradient)
        # Koszul's formula for the Christoffel term, with its index lowered.
        christoffel = Vector(
            z[i] @ symmetric(x[j].T @ v[j])
            + x[i] @ symmetric(v[j].T @ z[j])
            - v[i] @ symmetric(x[j].T @ z[j])
            for i, j in ((0, 1), (1, 0))
        )
        raised = self.euclidean_to_riemannian_gradient(x, Vector(euclidean_hessian) - christoffel)
        return self.projection(x, raised)

    def retraction(self, point: Any, tangent_vector: Any) -> Any:
        return _Pair(map(np.add, point, tangent_vector))
