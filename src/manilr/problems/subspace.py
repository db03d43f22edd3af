"""A whole cost that sees only the subspace which one factor spans, such as a sum of eigenvalues."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from manilr.kernels import linalg
from manilr.support.types import Array, Vector

_SAME, _ROUNDING = 1e-9, 1e-14  # relative differences that rounding explains


def subspace_side(problem: Any, rank: int) -> int | None:
    """The factor whose span alone the cost sees, given an orthonormal basis, or None."""
    if problem.observations.count or problem.penalty is None or not problem.smooth:
        return None
    cost, shape, rng = problem.penalty, problem.shape, np.random.default_rng(0)
    first, second = ([linalg.polar(rng.standard_normal((k, rank))) for k in shape] for _ in "12")
    turn = linalg.polar(rng.standard_normal((rank, rank))) if rank > 1 else -np.eye(1)
    # Beside the change that another subspace makes, so that a large constant hides nothing.
    value = cost.value(*first)
    allowed = _SAME * abs(cost.value(*second) - value) + _ROUNDING * abs(value)
    for side in (0, 1):
        changed = [x @ turn if k == side else 2 * second[k] for k, x in enumerate(first)]
        if abs(cost.value(*changed) - value) <= allowed:
            return side
    return None


def partner(basis: Array, size: int) -> Array:
    """The factor that the cost does not see. In a square matrix, the product is the projector."""
    return basis if size == len(basis) else np.eye(size, basis.shape[1], dtype=basis.dtype)


class SubspaceEvaluation:
    """An `Evaluation` whose one coordinate is the factor on `side`."""

    def __init__(self, full: Any, side: int) -> None:
        self.full, self._side = full, side
        self.estimate, self.value = full.estimate, full.value

    @cached_property
    def gradient(self) -> Vector:
        return Vector((self.full.gradient[self._side],))

    def hessian(self, direction: Any) -> Vector:
        move = [np.zeros_like(factor) for factor in self.estimate.pair]
        move[self._side] = direction[0]
        return Vector((self.full.hessian(Vector(move))[self._side],))

    def preconditioned(self, gradient: Any) -> Any:
        return gradient

    def step(self, direction: Any, slope: float, rough: bool) -> None:
        return None
