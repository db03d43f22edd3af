"""Penalties on the entries of a factor, each its value and its proximal operator."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from manilr.penalties.base import Term
from manilr.support.checks import check_number
from manilr.support.types import Array

_SIDES = {"left": (0,), "right": (1,), "both": (0, 1)}


@dataclass(frozen=True)
class FactorTerm(ABC):
    """A non-smooth penalty on one factor, or on each. A subclass defines `value` and `prox`.

    Parameters
    ----------
    factor : {"left", "right", "both"}, default "both"
    """

    _: KW_ONLY
    factor: str = "both"

    @abstractmethod
    def value(self, x: Array) -> float:
        """The penalty of the factor `x`."""

    @abstractmethod
    def prox(self, v: Array, step: float) -> Array:
        """The `x` that minimises ``step * value(x) + norm(x - v)**2 / 2``."""


@dataclass(frozen=True)
class _Weighted(FactorTerm):
    weight: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "weight", check_number(self.weight, "weight"))


class L1(_Weighted):
    """``weight * sum(abs(x))``, which makes a factor sparse.

    On the factored manifold the other factor can grow to escape it, so hold that one with a
    `Ridge`, or use the Stiefel manifold and ``factor="right"``.

    Parameters
    ----------
    weight : float, default 1
    factor : {"left", "right", "both"}, default "both"
    """

    def value(self, x: Array) -> float:
        return self.weight * float(np.abs(x).sum())

    def prox(self, v: Array, step: float) -> Array:
        return v - np.clip(v, -step * self.weight, step * self.weight)


class Ridge(_Weighted):
    """``weight * sum(x**2) / 2``. On both factors, its minimum is that of ``Nuclear(weight)``.

    Parameters
    ----------
    weight : float, default 1
    factor : {"left", "right", "both"}, default "both"
    """

    def value(self, x: Array) -> float:
        return self.weight * float(np.vdot(x, x)) / 2

    def prox(self, v: Array, step: float) -> Array:
        return v / (1 + step * self.weight)


class NonNegative(FactorTerm):
    """The constraint that a factor has no negative entry.

    Parameters
    ----------
    factor : {"left", "right", "both"}, default "both"
    """

    def value(self, x: Array) -> float:
        return 0.0

    def prox(self, v: Array, step: float) -> Array:
        return np.maximum(v, 0)


class Separable(Term):
    """A sum of terms on the factors. Side 0 is the left factor and side 1 the right.

    The proximal operators of one side are composed, with ridges last. For the built-in terms
    that is exactly the proximal operator of their sum.
    """

    smooth = False

    def __init__(self, terms: Sequence[Any]) -> None:
        self.terms = sorted(terms, key=lambda term: isinstance(term, Ridge))
        self._by_side: tuple[list[Any], list[Any]] = ([], [])
        for term in self.terms:
            factor = getattr(term, "factor", "both")
            if factor not in _SIDES:
                raise ValueError(f'factor must be "left", "right" or "both", not {factor!r}.')
            for side in _SIDES[factor]:
                self._by_side[side].append(term)
        self.constant_on_stiefel = not self._by_side[0]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    @property
    def sides(self) -> list[int]:
        """The sides that have a term."""
        return [side for side in (0, 1) if self._by_side[side]]

    def ridge_weights(self) -> tuple[float, float] | None:
        """Each side's weight, if every term is a ridge, and so smooth."""
        if not all(isinstance(term, Ridge) for term in self.terms):
            return None
        left, right = (sum(term.weight for term in terms) for terms in self._by_side)
        return left, right

    def value(self, left: Array, right: Array) -> float:
        pairs = zip((left, right), self._by_side, strict=True)
        return sum(float(np.sum(getattr(t, "value", t)(x))) for x, terms in pairs for t in terms)

    def prox(self, side: int, v: Array, step: float) -> Array:
        for term in self._by_side[side]:
            v = np.asarray(term.prox(v, step), v.dtype)
        return v
