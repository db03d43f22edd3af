"""A ridge on each row of each factor, in proportion to the weight of that row's data.

Its least value over the factorisations of a matrix is the weighted nuclear norm of Srebro and
Salakhutdinov (2010). With centred features F, a factor is pulled towards a ridge regression:

    min over B of  sum_i ridge_i |row_i - F_i B|**2 / 2  +  shrinkage |B|**2 / 2.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from manilr.penalties.base import Penalty
from manilr.support.types import Array, Pair, Shape


@dataclass(frozen=True, eq=False)
class RowRidges:
    """The term on one factor."""

    ridges: Array
    features: Array | None = None
    trust: float = 1.0  # A feature's coefficient is shrunk to trust / (1 + trust) of its size.

    @cached_property
    def _inverse(self) -> Array:
        assert self.features is not None
        gram = (self.features.T @ (self.features * self.ridges[:, None])).astype(np.float64)
        shrinkage = np.trace(gram) / (len(gram) * self.trust) or 1.0
        return np.linalg.inv(gram + shrinkage * np.eye(len(gram))).astype(self.ridges.dtype)

    def coefficients(self, factor: Array) -> Array:
        assert self.features is not None
        return self._inverse @ ((self.features.T * self.ridges) @ factor)

    def means(self, factor: Array, rows: Any = slice(None)) -> Array | None:
        return None if self.features is None else self.features[rows] @ self.coefficients(factor)

    def _residuals(self, factor: Array) -> Array:
        return factor if self.features is None else factor - self.means(factor)

    def gradient(self, factor: Array) -> Array:
        return self.ridges[:, None] * self._residuals(factor)

    def value(self, factor: Array) -> float:
        squares = np.einsum("ij,ij->i", factor, self._residuals(factor))
        return float(squares.astype(np.float64) @ self.ridges) / 2


@dataclass(frozen=True, eq=False)
class WeightedRidge(Penalty):
    """Each row's ridge is `strength` times its total weight."""

    strength: float
    totals: Pair = field(repr=False)
    features: tuple[Any, Any] = field(default=(None, None), repr=False)
    trusts: tuple[float, float] = field(default=(1.0, 1.0), repr=False)

    @cached_property
    def sides(self) -> list[RowRidges]:
        """With no intercept, since the pull towards zero is what keeps rare items off the lists."""
        sides = []
        for totals, given, trust in zip(self.totals, self.features, self.trusts, strict=True):
            used = given is not None and trust > 0
            centred = given - (totals @ given / totals.sum()).astype(given.dtype) if used else None
            sides.append(RowRidges(self.strength * totals, centred, trust))
        return sides

    def value(self, left: Array, right: Array) -> float:
        return self.sides[0].value(left) + self.sides[1].value(right)

    def gradient(self, left: Array, right: Array) -> Pair:
        return self.sides[0].gradient(left), self.sides[1].gradient(right)

    def hessian(self, left: Array, right: Array, direction: Pair) -> Pair:
        return self.gradient(*direction)

    def metric(self, left: Array, right: Array) -> Pair:
        first, second = (float(side.ridges.mean()) * np.eye(left.shape[1]) for side in self.sides)
        return first, second

    def check(self, shape: Shape, rank: int) -> None:
        if shape != (own := tuple(map(len, self.totals))):
            raise ValueError(f"{self!r} is for a matrix of shape {own}, not {shape}.")
