"""Sums of penalties of any kind."""

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import add
from typing import Any

from manilr.penalties.base import Penalty, Term
from manilr.support.types import Array, Pair, Shape, Vector


class Sum(Term):
    """Terms of which at least one is not smooth. The ALM loop takes them apart."""

    smooth = False

    def __init__(self, parts: Sequence[Any]) -> None:
        self._parts = list(parts)
        self.invariant = all(part.invariant for part in parts)
        self.includes_offsets = any(part.includes_offsets for part in parts)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.summands))

    @property
    def summands(self) -> Sequence[Any]:
        return self._parts

    def value(self, left: Array, right: Array) -> float:
        return sum(part.value(left, right) for part in self.summands)

    def check(self, shape: Shape, rank: int) -> None:
        for part in self.summands:
            part.check(shape, rank)

    @property
    def zero_radius(self) -> float:
        # Dropping a vanished component turns the others, which a term on a factor would feel.
        blind = all(part.invariant or part.zero_radius for part in self.summands)
        return sum(part.zero_radius for part in self.summands) if blind else 0.0

    @property
    def least_at_zero(self) -> bool:
        return all(part.least_at_zero for part in self.summands)

    @property
    def convex_in_product(self) -> bool:
        # Two terms on the factors could each prefer another factorisation.
        on_factors = sum(not part.invariant for part in self.summands)
        return on_factors <= 1 and all(part.convex_in_product for part in self.summands)

    @property
    def coupled_sides(self) -> tuple[int, ...]:
        return tuple(k for k in (0, 1) if any(k in part.coupled_sides for part in self.summands))

    def favoured(self, left: Array, right: Array) -> Pair:
        for part in self.summands:
            left, right = part.favoured(left, right)
        return left, right


def _total(pairs: Iterable[Pair]) -> Any:
    return reduce(add, map(Vector, pairs))


class SmoothSum(Sum, Penalty):
    """Terms that are all smooth."""

    smooth = True

    def gradient(self, left: Array, right: Array) -> Pair:
        return _total(part.gradient(left, right) for part in self.summands)

    def hessian(self, left: Array, right: Array, direction: Pair) -> Pair:
        return _total(part.hessian(left, right, direction) for part in self.summands)

    def metric(self, left: Array, right: Array) -> Pair:
        return _total(part.metric(left, right) for part in self.summands)

    def curvature_along(self, left: Array, right: Array, direction: Pair) -> float:
        return sum(part.curvature_along(left, right, direction) for part in self.summands)

    def near(self, left: Array, right: Array) -> Penalty:
        return SmoothSum([part.near(left, right) for part in self.summands])

    def relaxed(self) -> Penalty:
        # A relaxed term picks a factorisation, so only one may be, and no other may care.
        for k, part in enumerate(self.summands if self.invariant else []):
            if (relaxed := part.relaxed()) is not part:
                return SmoothSum([*self.summands[:k], relaxed, *self.summands[k + 1 :]])
        return self


def total(terms: Iterable[Term | None]) -> Any:
    """The sum of these terms: None if there are none, and the term itself if there is one."""
    parts = [part for term in terms if term is not None for part in term.summands]
    if len(parts) <= 1:
        return parts[0] if parts else None
    return SmoothSum(parts) if all(part.smooth for part in parts) else Sum(parts)
