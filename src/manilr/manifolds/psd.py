"""Positive semidefinite matrices X = Y @ Y.T, in Burer and Monteiro's form, and the elliptope.

A point is Y, and both factors are Y. The metric is Euclidean. Y @ Q is the same matrix for any
orthogonal Q, and those directions are left in: no gradient has a part along them.
"""

from typing import Any

import numpy as np

from manilr.kernels import linalg
from manilr.manifolds.base import LowRankManifold, standard_normal
from manilr.support.types import Array, Shape, Vector

# A start's negative eigenvalue becomes this share of its size: at zero it could never move.
_REFLECTED = 1e-3


def row_products(first: Array, second: Array) -> Array:
    """The inner product of each pair of rows, as a column."""
    return np.einsum("ij,ij->i", first, second)[:, None]


def _total(gradient: Any) -> Array:
    """A derivative in Y, from those in the two factors. pymanopt's autodiff gives it directly."""
    return gradient[0] + gradient[1] if isinstance(gradient, tuple | list) else gradient


class PSD(LowRankManifold):
    """Positive semidefinite matrices ``Y @ Y.T``, such as covariances and Gram matrices.

    The data may hold either triangle or both. Each observed cell counts once.
    """

    equal_factors = True

    def __init__(self, shape: Shape, rank: int, *, invariant: bool = True) -> None:
        super().__init__(shape, rank, invariant=invariant)
        if self.shape[0] != self.shape[1]:
            raise ValueError(
                f"The {type(self).__name__} manifold holds symmetric matrices, but the shape "
                f"{self.shape} is not square."
            )

    def count_dimensions(self) -> int:
        return self.rank * self.shape[0] - self.rank * (self.rank - 1) // 2

    def factors(self, point: Array) -> tuple[Array, ...]:
        return point, point

    def from_factors(self, left: Array, right: Array) -> Array:
        if np.array_equal(left, right):
            return left
        basis = np.linalg.qr(np.hstack([left, right]))[0]
        values, vectors = np.linalg.eigh(linalg.symmetric(basis.T @ left @ (right.T @ basis)))
        values, vectors = values[::-1][: self.rank], vectors[:, ::-1][:, : self.rank]
        return basis @ (vectors * np.sqrt(linalg.floored(np.maximum(values, -_REFLECTED * values))))

    def random_point(self) -> Array:
        point = standard_normal((self.shape[0], self.rank))
        return self.from_factors(point, point)

    def factor_velocity(self, point: Array, tangent_vector: Array) -> Vector:
        return Vector((tangent_vector, tangent_vector))

    def lower(self, point: Array, tangent_vector: Array) -> Vector:
        half = tangent_vector / 2
        return Vector((half, half))

    def projection(self, point: Array, vector: Any) -> Array:
        mean = _total(vector) / 2 if isinstance(vector, tuple | list) else vector
        return self.to_tangent_space(point, mean)

    def to_tangent_space(self, point: Array, vector: Array) -> Array:
        return vector

    def euclidean_to_riemannian_gradient(self, point: Array, euclidean_gradient: Any) -> Array:
        return self.to_tangent_space(point, _total(euclidean_gradient))

    def euclidean_to_riemannian_hessian(
        self, point: Array, euclidean_gradient: Any, euclidean_hessian: Any, tangent_vector: Array
    ) -> Array:
        return _total(euclidean_hessian)

    def retraction(self, point: Array, tangent_vector: Array) -> Array:
        return (point + tangent_vector).astype(point.dtype, copy=False)


class Elliptope(PSD):
    """``Y @ Y.T`` with a unit diagonal: correlation matrices, and the relaxation of Max-Cut.

    Each row of Y lies on a sphere.
    """

    unit_diagonal = True

    def count_dimensions(self) -> int:
        return super().count_dimensions() - self.shape[0]

    def from_factors(self, left: Array, right: Array) -> Array:
        point = super().from_factors(left, right)
        point = np.where(point.any(axis=1, keepdims=True), point, 1)  # any direction serves a zero
        return point / np.sqrt(row_products(point, point))

    def to_tangent_space(self, point: Array, vector: Array) -> Array:
        return vector - point * row_products(point, vector)

    def euclidean_to_riemannian_hessian(
        self, point: Array, euclidean_gradient: Any, euclidean_hessian: Any, tangent_vector: Array
    ) -> Array:
        bending = tangent_vector * row_products(point, _total(euclidean_gradient))
        return self.to_tangent_space(point, _total(euclidean_hessian) - bending)

    def retraction(self, point: Array, tangent_vector: Array) -> Array:
        moved = super().retraction(point, tangent_vector)
        return moved / np.sqrt(row_products(moved, moved))
