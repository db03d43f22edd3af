"""The span of one factor. The other is solved for: see `problems.projection`."""

from functools import cached_property
from typing import Any

from manilr.kernels import linalg
from manilr.kernels.linalg import reject
from manilr.manifolds.base import LowRankManifold
from manilr.support.types import Array, Vector


class Grassmann(LowRankManifold):
    """The subspace that the shorter factor spans, held as an orthonormal basis.

    A whole cost may instead be a function of either factor's span alone.

    Attributes
    ----------
    kept_side : int
        0 if the point is the left factor, and 1 if it is the right one.
    """

    needs_invariance = True
    holds_every_matrix = True

    @cached_property
    def kept_side(self) -> int:
        return int(self.shape[1] < self.shape[0])

    def count_dimensions(self) -> int:
        return self.rank * (self.shape[self.kept_side] - self.rank)

    def keep(self, side: int) -> None:
        """Stand for the span of this factor, because the cost does not see the other."""
        self.kept_side = side
        self._dimension = self.count_dimensions()

    def factors(self, point: Array) -> tuple[Array, ...]:
        return (point,)

    def from_factors(self, left: Array, right: Array) -> Array:
        return linalg.polar((left, right)[self.kept_side])

    def embedding(self, point: Array, tangent_vector: Array) -> Vector:
        return Vector((tangent_vector,))

    def projection(self, point: Array, vector: Any) -> Array:
        return reject(point, vector[0] if isinstance(vector, tuple | list) else vector)

    def euclidean_to_riemannian_hessian(
        self, point: Array, euclidean_gradient: Any, euclidean_hessian: Any, tangent_vector: Array
    ) -> Array:
        bending = tangent_vector @ (point.T @ euclidean_gradient[0])
        return reject(point, euclidean_hessian[0]) - bending

    def retraction(self, point: Array, tangent_vector: Array) -> Array:
        return linalg.polar((point + tangent_vector).astype(point.dtype, copy=False))
