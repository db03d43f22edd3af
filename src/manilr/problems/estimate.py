"""The unknowns of a problem, apart from any manifold: what one stage hands to the next."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from manilr.kernels import linalg
from manilr.result import with_offsets
from manilr.support.types import Array, Pair


@dataclass(frozen=True, eq=False)
class Estimate:
    """`offsets` are those of the rows, which include the mean, and those of the columns.
    `parameters` are the loss's own. None stands for the ones that it starts with."""

    left: Array
    right: Array
    offsets: Pair | None = None
    parameters: Array | None = None

    @property
    def rank(self) -> int:
        return self.left.shape[1]

    @property
    def pair(self) -> Pair:
        return self.left, self.right

    @property
    def whole(self) -> Pair:
        """Factors of the predictions, offsets included."""
        return self.pair if self.offsets is None else with_offsets(*self.pair, *self.offsets)

    def with_factors(self, left: Array, right: Array) -> Estimate:
        return replace(self, left=left, right=right)

    def copy(self) -> Estimate:
        """With factors of its own, in C order."""
        return self.with_factors(self.left.copy(), self.right.copy())

    def astype(self, dtype: Any) -> Estimate:
        offsets = self.offsets and (self.offsets[0].astype(dtype), self.offsets[1].astype(dtype))
        return replace(self.with_factors(*(x.astype(dtype) for x in self.pair)), offsets=offsets)

    def singular_values(self) -> Array:
        return linalg.singular_values(*self.pair)

    def leading(self, rank: int) -> Estimate:
        """The largest `rank` components, balanced between the factors."""
        left, right = linalg.balanced(*self.pair)
        return self.with_factors(left[:, :rank].copy(), right[:, :rank].copy())

    def extended(self, left: Array, right: Array) -> Estimate:
        return self.with_factors(np.hstack([self.left, left]), np.hstack([self.right, right]))
