"""What starts and rank searches need to know where X = Y @ Y.T."""

import math
from collections.abc import Callable

import numpy as np

from manilr.manifolds.psd import row_products
from manilr.observations.base import Products
from manilr.problems.krylov import SPARE, top_eigenpairs
from manilr.problems.symmetric import is_linear
from manilr.problems.terms import Terms
from manilr.support.types import Array

_DEPTH = 5  # of the Krylov space: enough to tell signal from noise, and the solver does the rest
_LEAST = 1e-3  # of the largest eigenvalue: what stands in for one that is not positive


def descent_eigenpairs(
    problem: Terms,
    products: Callable[..., Products],
    factor: Array,
    scales: Array,
    count: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """The components that would lower the cost fastest beside those of `factor`, and how fast.

    They are the top eigenpairs of minus the gradient's symmetric part, with its rows and columns
    times `scales`. Under a unit diagonal, the gradient is that of the Lagrangian.
    """

    def symmetric_part(by: Array) -> Array:
        rows, columns = products(by, by)
        return (rows + columns) / 2

    multipliers, scales = np.zeros_like(scales)[:, None], scales[:, None]
    if problem.manifold.unit_diagonal and factor.size:
        multipliers = row_products(factor, symmetric_part(factor))

    def multiply(by: Array) -> Array:
        return scales * (multipliers * scales * by - symmetric_part(scales * by))

    block = rng.standard_normal((len(scales), min(count + SPARE, len(scales))), scales.dtype)
    values, vectors = top_eigenpairs(multiply, block, _DEPTH)
    return np.maximum(values[:count], _LEAST * abs(values[0])), vectors[:, :count]


def is_semidefinite_program(problem: Terms) -> bool:
    """Whether the cost is linear and the diagonal fixed. Such data is no sample of a matrix."""
    return problem.manifold.unit_diagonal and is_linear(problem)


def sufficient_rank(problem: Terms) -> int:
    """The least r with r (r + 1) / 2 > n. There a semidefinite program with n constraints has a
    minimum (Barvinok, Pataki), and almost surely no spurious one (Boumal, Voroninski, Bandeira)."""
    size = problem.shape[0]
    return min((math.isqrt(8 * size + 1) + 1) // 2, size)
