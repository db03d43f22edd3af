"""A pymanopt manifold whose points stand for matrices X = L @ R.T.

The ambient space is that of the factors. So pymanopt's own methods keep their meaning with a
pair (dL, dR) as an ambient vector and (G @ R, G.T @ L) as the Euclidean gradient, and nothing
ever needs an m x n array.
"""

from abc import abstractmethod
from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from manilr.manifolds.layout import cost_takes_whole_point
from manilr.support.checks import check_rank, check_shape
from manilr.support.types import Array, Shape, Vector, dot


def standard_normal(shape: tuple[int, ...]) -> Array:
    """From NumPy's global state, as pymanopt's manifolds draw, so `numpy.random.seed` seeds it."""
    return np.random.standard_normal(shape)  # noqa: NPY002


class LowRankManifold(Manifold):
    """The base of manifolds that `solve` can use.

    A subclass defines `factors`, `from_factors`, `projection` and `retraction`, and for trust
    regions `euclidean_to_riemannian_hessian`. The other defaults suit a submanifold of the
    factor pairs, with their Euclidean metric and tangent vectors of the form (dL, dR).

    Parameters
    ----------
    shape : (int, int)
    rank : int
    invariant : bool, default True
        Whether the cost depends on the product of the factors alone.

    Attributes
    ----------
    needs_invariance : bool
        Whether a point fixes only the product, so that a penalty on a factor has no meaning.
    free_factors : bool
        Whether every pair of factors is a point.
    holds_every_matrix : bool
        Whether every matrix of this rank is a point. Sweeps and variational Bayes need that,
        because they never consult the manifold.
    equal_factors, unit_diagonal : bool
        Whether the two factors are one matrix, and whether its rows have length 1. Starts,
        preconditioners and rank searches then keep to that.
    """

    needs_invariance = False
    free_factors = False
    holds_every_matrix = False
    equal_factors = False
    unit_diagonal = False

    def __init__(self, shape: Shape, rank: int, *, invariant: bool = True) -> None:
        self.shape = check_shape(shape)
        self.rank = check_rank(rank, self.shape)
        self.invariant = invariant
        name = f"{type(self).__name__} manifold of {shape[0]} x {shape[1]} matrices of rank {rank}"
        super().__init__(name, self.count_dimensions())

    def count_dimensions(self) -> int:
        return self.rank * (sum(self.shape) - self.rank)

    @property
    def point_layout(self) -> int:
        """How many arguments pymanopt passes a cost: one for each array of a point, or one."""
        if cost_takes_whole_point():
            return 1
        point = self.from_factors(*(np.eye(size, self.rank) for size in self.shape))
        return len(point) if isinstance(point, tuple | list) else 1

    @abstractmethod
    def factors(self, point: Any) -> tuple[Array, ...]:
        """L and R at `point`."""

    @abstractmethod
    def from_factors(self, left: Array, right: Array) -> Any:
        """The point whose matrix is `left @ right.T`, or a point near it."""

    def adapt(self, left: Array, right: Array) -> None:
        """Told the start of a solve, in case the metric depends on the data's scale."""

    def embedding(self, point: Any, tangent_vector: Any) -> Any:
        """The velocity (dL, dR) of `factors` along a tangent vector."""
        return tangent_vector

    def factor_velocity(self, point: Any, tangent_vector: Any) -> Any:
        """`embedding`, for the library. They differ if pymanopt's autodiff needs another form."""
        return self.embedding(point, tangent_vector)

    def lift(self, point: Any, velocity: Any) -> Any:
        """The tangent vector that a preconditioned step (dL, dR) becomes."""
        return self.projection(point, velocity)

    def lower(self, point: Any, tangent_vector: Any) -> Any:
        """The adjoint of `lift`."""
        return self.factor_velocity(point, tangent_vector)

    def inner_product(self, point: Any, tangent_vector_a: Any, tangent_vector_b: Any) -> float:
        return dot(tangent_vector_a, tangent_vector_b)

    def norm(self, point: Any, tangent_vector: Any) -> float:
        return max(self.inner_product(point, tangent_vector, tangent_vector), 0) ** 0.5

    def euclidean_to_riemannian_gradient(self, point: Any, euclidean_gradient: Any) -> Any:
        return self.projection(point, euclidean_gradient)

    def to_tangent_space(self, point: Any, vector: Any) -> Any:
        return self.projection(point, vector)

    def transport(self, point_a: Any, point_b: Any, tangent_vector_a: Any) -> Any:
        return self.to_tangent_space(point_b, tangent_vector_a)

    def zero_vector(self, point: Any) -> Any:
        return self.projection(point, Vector(map(np.zeros_like, self.factors(point))))

    def random_point(self) -> Any:
        return self.from_factors(*(standard_normal((size, self.rank)) for size in self.shape))

    def random_tangent_vector(self, point: Any) -> Any:
        noise = Vector(standard_normal(x.shape).astype(x.dtype) for x in self.factors(point))
        vector = self.projection(point, noise)
        return vector / self.norm(point, vector)

    @property
    def typical_dist(self) -> float:
        return float(self.dim) ** 0.5
