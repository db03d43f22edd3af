"""Squared distances of the factors from fixed anchors, which are zero for a ridge."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from manilr.kernels import linalg
from manilr.penalties.base import Penalty
from manilr.support.types import Array, Pair, Shape, dot


@dataclass(frozen=True, eq=False)
class Quadratic(Penalty):
    """(weights[0] |L - anchors[0]|**2 + weights[1] |R - anchors[1]|**2) / 2."""

    weights: tuple[float, float]
    anchors: tuple[Any, Any] = (None, None)

    def _gaps(self, left: Array, right: Array) -> Pair:
        a, b = self.anchors
        return left if a is None else left - a, right if b is None else right - b

    def value(self, left: Array, right: Array) -> float:
        a, b = self._gaps(left, right)
        return (self.weights[0] * dot(a, a) + self.weights[1] * dot(b, b)) / 2

    def gradient(self, left: Array, right: Array) -> Pair:
        a, b = self._gaps(left, right)
        return self.weights[0] * a, self.weights[1] * b

    def hessian(self, left: Array, right: Array, direction: Pair) -> Pair:
        return self.weights[0] * direction[0], self.weights[1] * direction[1]

    def metric(self, left: Array, right: Array) -> Pair:
        identity = np.eye(left.shape[1])
        return self.weights[0] * identity, self.weights[1] * identity

    def curvature_along(self, left: Array, right: Array, direction: Pair) -> float:
        a, b = direction
        return self.weights[0] * dot(a, a) + self.weights[1] * dot(b, b)

    def factor_update(self, side: int, gram: Array, product: Array, step: float) -> Array:
        weight, anchor = step * self.weights[side], self.anchors[side]
        if anchor is not None:
            product = product + weight * anchor
        return product @ linalg.inverse(gram + weight * np.eye(len(gram))).astype(product.dtype)

    @property
    def constant_on_stiefel(self) -> bool:  # type: ignore[override]
        return self.anchors[0] is None

    @property
    def zero_radius(self) -> float:
        centred = all(anchor is None for anchor in self.anchors)
        return (self.weights[0] * self.weights[1]) ** 0.5 * centred

    @property
    def convex_in_product(self) -> bool:
        return self.zero_radius > 0

    def check(self, shape: Shape, rank: int) -> None:
        """There is nothing of a user's to check."""
