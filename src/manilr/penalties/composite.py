"""A term with a proximal operator, applied to something other than a bare factor.

That is the cells of X, or any smooth function of the factors. No solver can apply such an
operator by itself, so the ALM loop always splits it off. Constraints are terms of this kind.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from manilr.penalties import claims
from manilr.penalties.base import Term
from manilr.penalties.factors import value_of
from manilr.support.checks import check_memory, declares_convex
from manilr.support.derivatives import check_function
from manilr.support.tracing import as_array
from manilr.support.types import Array, Shape

# The ALM loop holds the multipliers and about five working arrays, of eight bytes a cell.
_BYTES_PER_CELL = 48


@dataclass(frozen=True, eq=False, repr=False)
class OnCells(Term):
    """`term(left @ right.T)`."""

    term: Any
    includes_offsets: bool = False

    smooth = False
    invariant = True
    function = None

    def __repr__(self) -> str:
        return repr(self.term)

    def value(self, left: Array, right: Array) -> float:
        return value_of(self.term, left @ right.T)

    @property
    def convex_in_product(self) -> bool:
        return declares_convex(self.term)

    def check(self, shape: Shape, rank: int) -> None:
        what = f"{self!r} needs a multiplier for each cell, which for the shape {shape}"
        check_memory(_BYTES_PER_CELL * shape[0] * shape[1], what, "Constrain the factors instead.")


@dataclass(frozen=True, eq=False, repr=False)
class OfFunction(Term):
    """`term(function(left, right))`."""

    term: Any
    function: Callable[[Any, Any], Any]

    smooth = False

    def __repr__(self) -> str:
        return repr(self.term)

    @property
    def invariant(self) -> bool:  # type: ignore[override]
        return bool(getattr(self.function, "invariant", False))

    def _argument(self, left: Array, right: Array) -> Array:
        return np.asarray(as_array(self.function(left, right)))

    def value(self, left: Array, right: Array) -> float:
        return value_of(self.term, self._argument(left, right))

    def check(self, shape: Shape, rank: int) -> None:
        name = f"The function of {self!r}"
        pair, move = (claims.trial_factors(shape, rank, seed) for seed in (0, 1))
        check_function(self.function, pair, move, name, "(left, right)")
        if self.invariant:
            claims.check_same_for_product(self._argument, shape, rank, name)
