"""Penalties on the entries of a factor, each its value and its proximal operator."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from manilr.penalties.base import Term
from manilr.support.checks import check_number
from manilr.support.types import Array, Pair

_SIDES = {"left": (0,), "right": (1,), "both": (0, 1)}
# Dykstra's algorithm ends when a round moves by this many epsilons. Two sets that barely meet can
# take for ever, so the rounds are limited.
_SETTLED, _MOST_ROUNDS = 100, 500
# The sizes of entry that are tried on a factor: a simplex over a million rows has the least.
_ENTRY_SIZES = 2.0 ** np.arange(-20, 21)
# A start is only rescaled if that leaves this share of its disturbance, less what may be rounding.
_CLEARLY_LESS, _NEGLIGIBLE = 0.9, 1e-6


def sides_of(factor: Any, *others: str) -> tuple[int, ...]:
    """The sides that `factor` names. The error also lists `others`."""
    if not (isinstance(factor, str) and factor in _SIDES):
        *names, last = [f'"{name}"' for name in _SIDES] + list(others)
        raise ValueError(f"factor must be {', '.join(names)} or {last}, not {factor!r}.")
    return _SIDES[factor]


def value_of(term: Any, x: Array) -> float:
    """The value of any object with a proximal operator: it has `value`, or can be called."""
    return float(np.sum(getattr(term, "value", term)(x)))


@dataclass(frozen=True)
class FactorTerm(ABC):
    """A non-smooth penalty on one factor, or on each. A subclass defines `value` and `prox`.

    Parameters
    ----------
    factor : {"left", "right", "both", "product"}, default "both"
        With "product" it acts on the cells of ``left @ right.T``, as a dense array.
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
    factor : {"left", "right", "both", "product"}, default "both"
    """

    convex = True

    def value(self, x: Array) -> float:
        return self.weight * float(np.abs(x).sum())

    def prox(self, v: Array, step: float) -> Array:
        threshold = step * self.weight
        if np.iscomplexobj(v):  # as on some of pymanopt's manifolds
            return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)
        return v - np.clip(v, -threshold, threshold)


class Ridge(_Weighted):
    """``weight * sum(x**2) / 2``. On both factors, its minimum is that of ``Nuclear(weight)``.

    Parameters
    ----------
    weight : float, default 1
    factor : {"left", "right", "both", "product"}, default "both"
    """

    convex = True

    def value(self, x: Array) -> float:
        return self.weight * float(np.vdot(x, x).real) / 2

    def prox(self, v: Array, step: float) -> Array:
        return v / (1 + step * self.weight)


class NonNegative(FactorTerm):
    """The constraint that a factor has no negative entry.

    Parameters
    ----------
    factor : {"left", "right", "both", "product"}, default "both"
    """

    convex = True

    def value(self, x: Array) -> float:
        return 0.0

    def prox(self, v: Array, step: float) -> Array:
        return np.maximum(v, 0)


class _OneFactor:
    """The sum of the terms on one factor."""

    def __init__(self, terms: Sequence[Any]) -> None:
        self._terms = terms
        self.others = [term for term in terms if type(term) is not Ridge]  # a subclass may differ
        self.ridge = sum(term.weight for term in terms if type(term) is Ridge)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._terms))

    def value(self, x: Array) -> float:
        return sum(value_of(term, x) for term in self._terms)

    def prox(self, v: Array, step: float) -> Array:
        shrinkage = 1 + step * self.ridge  # a ridge merges with the operator's own quadratic
        return _prox_of_sum(self.others, v / shrinkage, step / shrinkage)


class Separable(Term):
    """A sum of terms on the factors."""

    smooth = False

    def __init__(self, terms: Sequence[Any]) -> None:
        self.terms = list(terms)
        self._by_side: tuple[list[Any], list[Any]] = ([], [])
        for term in self.terms:
            for side in sides_of(getattr(term, "factor", "both"), '"product"'):
                self._by_side[side].append(term)
        self.constant_on_stiefel = not self._by_side[0]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    @property
    def sides(self) -> list[int]:
        """The sides that have a term."""
        return [side for side in (0, 1) if self._by_side[side]]

    def on_side(self, side: int) -> _OneFactor:
        return _OneFactor(self._by_side[side])

    def ridge_weights(self) -> tuple[float, float] | None:
        """Each side's weight, if every term is a ridge, and so smooth."""
        left, right = self.on_side(0), self.on_side(1)
        return None if left.others or right.others else (left.ridge, right.ridge)

    def value(self, left: Array, right: Array) -> float:
        return self.on_side(0).value(left) + self.on_side(1).value(right)

    def prox(self, side: int, v: Array, step: float) -> Array:
        return self.on_side(side).prox(v, step)

    def favoured(self, left: Array, right: Array) -> Pair:
        return self._favoured_scale(*self._favoured_signs(left, right))

    def _disturbance(self, side: int, x: Array) -> Array:
        """The squared distance of each column of `x` from where the constraints would put it."""
        return np.square(self.prox(side, x, 0.0) - x, dtype=np.float64).sum(axis=0)

    def _favoured_signs(self, left: Array, right: Array) -> Pair:
        """Each component with whichever sign a constraint such as non-negativity disturbs less."""
        kept, flipped = (
            self._disturbance(0, sign * left) + self._disturbance(1, sign * right)
            for sign in (1, -1)
        )
        signs = np.where(flipped < kept, -1, 1).astype(left.dtype)
        return left * signs, right * signs

    def _favoured_scale(self, left: Array, right: Array) -> Pair:
        """The scale shared out as a constraint such as a simplex needs it, if one does."""
        sizes = [float(np.linalg.norm(x)) for x in (left, right)]
        if not all(sizes):
            return left, right

        def disturbance(t: float) -> float:
            a, b = self._disturbance(0, t * left).sum(), self._disturbance(1, right / t).sum()
            return a / (t * sizes[0]) ** 2 + b / (sizes[1] / t) ** 2

        # The trials give either factor entries of a set size, whatever the data's units.
        units = left.size**0.5 / sizes[0], sizes[1] / right.size**0.5
        trials = [float(unit * size) for unit in units for size in _ENTRY_SIZES]
        best = min(trials, key=disturbance)
        if not disturbance(best) < _CLEARLY_LESS * disturbance(1.0) - _NEGLIGIBLE:
            return left, right
        return best * left, right / best


def _prox_of_sum(terms: Sequence[Any], v: Array, step: float) -> Array:
    """Dykstra's algorithm. Its first round is the composition, which is often exact already."""
    if len(terms) <= 1:
        return np.asarray(terms[0].prox(v, step), v.dtype) if terms else v
    x, corrections = v, [np.zeros_like(v) for _ in terms]
    settled = _SETTLED * np.finfo(v.dtype).eps * np.linalg.norm(v)
    for _ in range(_MOST_ROUNDS):
        moved = 0.0
        for k, term in enumerate(terms):
            before, shifted = x, x + corrections[k]
            x = np.asarray(term.prox(shifted, step), v.dtype)
            corrections[k], moved = shifted - x, moved + float(np.linalg.norm(x - before))
        if moved <= settled:
            break
    return x
