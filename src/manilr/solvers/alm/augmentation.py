"""The three things that a low-rank problem's split term may act on, and the smooth penalty that
stands in for it in the inner problem."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from manilr.kernels import linalg
from manilr.penalties.base import Penalty
from manilr.penalties.quadratic import Quadratic
from manilr.solvers.alm import maps
from manilr.solvers.alm.multipliers import Envelope, SplitTerm
from manilr.solvers.alm.units import Probes
from manilr.support.types import Array, Pair, dot


def mean_square(factor: Array) -> float:
    """Of the lengths of its columns: the effect on X of a unit move in the other factor."""
    return dot(factor, factor) / factor.shape[1] or 1.0


class _OfFactors(SplitTerm, ABC):
    side: int | None = None  # the factor that it is on, if any
    sees_offsets = False
    invariant = False

    @abstractmethod
    def stiffness_at(self, pair: Pair, curvature: float, probes: Callable[[], Probes]) -> Any:
        """The stiffness at these factors, given the cost's `curvature` in a cell of X."""

    @abstractmethod
    def metric(self, envelope: Envelope, pair: Pair) -> Pair:
        """The envelope's, as a `Penalty` has one."""

    def reached(self, probes: Probes) -> Probes:
        """`probes`, widened if this term's stiffness depends on their reaching where it holds."""
        return probes

    def augmentation(self, step: float, fixed_copy: bool) -> Penalty:
        return _Augmentation(self, step)


class OnFactor(_OfFactors):
    side: int

    def __init__(self, term: Any, side: int) -> None:
        super().__init__(term, partial(maps.Part, side))
        self.side, self._first_size = side, 0.0

    def stiffness_at(self, pair: Pair, curvature: float, probes: Callable[[], Probes]) -> Any:
        """The cost's curvature in this factor. As X shrinks that vanishes, but the gradient in X,
        which joins the two factors, does not. So X counts as no smaller than it started."""
        squares = [mean_square(x) for x in pair]
        size = math.prod(squares) ** 0.5
        self._first_size = self._first_size or size
        return curvature * squares[1 - self.side] * max(self._first_size / size, 1)

    def metric(self, envelope: Envelope, pair: Pair) -> Pair:
        ridge = envelope.mean_curvature() * np.eye(pair[0].shape[1])
        return (0 * ridge, ridge) if self.side else (ridge, 0 * ridge)

    def augmentation(self, step: float, fixed_copy: bool) -> Penalty:
        if not fixed_copy:
            return _Augmentation(self, step)
        weight = self.stiffness / step
        anchor = self.copy - self.multiplier / weight
        if self.side:
            return Quadratic((0.0, weight), (None, anchor))
        return Quadratic((weight, 0.0), (anchor, None))


class OnCells(_OfFactors):
    invariant = True

    def __init__(self, term: Any, sees_offsets: bool) -> None:
        super().__init__(term, maps.Product)
        self.sees_offsets = sees_offsets

    def stiffness_at(self, pair: Pair, curvature: float, probes: Callable[[], Probes]) -> Any:
        return curvature

    def metric(self, envelope: Envelope, pair: Pair) -> Pair:
        curvature = envelope.mean_curvature()
        return curvature * linalg.gram(pair[1]), curvature * linalg.gram(pair[0])


class OnFunction(_OfFactors):
    def __init__(self, term: Any, function: Callable[..., Any], invariant: bool) -> None:
        super().__init__(term, partial(maps.Traced, function))
        self.invariant = invariant

    def stiffness_at(self, pair: Pair, curvature: float, probes: Callable[[], Probes]) -> Any:
        return probes().stiffness(self.values, curvature, each=True)

    def metric(self, envelope: Envelope, pair: Pair) -> Pair:
        """None. A function may be stiff in a few directions, which an inner solver finds by
        itself, while their average would damp every other."""
        zero = np.zeros((pair[0].shape[1],) * 2)
        return zero, zero

    def reached(self, probes: Probes) -> Probes:
        return probes.reaching(self.values, self.term)


def split_off(term: Any, offsets: bool) -> list[_OfFactors]:
    """What a penalty that is not smooth becomes."""
    if term.prox is not None:
        return [OnFactor(term.on_side(side), side) for side in term.sides]
    if term.function is None:
        return [OnCells(term.term, offsets and term.includes_offsets)]
    return [OnFunction(term.term, term.function, term.invariant)]


@dataclass(frozen=True, eq=False, repr=False)
class _Augmentation(Penalty):
    """A split term's envelope. `_at` is the only pair of factors that it will be used at."""

    split: _OfFactors
    step: float
    _at: Pair | None = None

    def __repr__(self) -> str:
        return repr(self.split.term)

    @property
    def invariant(self) -> bool:  # type: ignore[override]
        return self.split.invariant

    def near(self, left: Array, right: Array) -> _Augmentation:
        return _Augmentation(self.split, self.step, (left, right))

    @cached_property
    def _known(self) -> Envelope | None:
        return self._at and self.split.envelope(self._at, self.step)

    def _envelope(self, *pair: Array) -> Envelope:
        return self._known or self.split.envelope(pair, self.step)

    def value(self, left: Array, right: Array) -> float:
        return self._envelope(left, right).value

    def gradient(self, left: Array, right: Array) -> Pair:
        return self._envelope(left, right).gradient

    def hessian(self, left: Array, right: Array, direction: Pair) -> Pair:
        return self._envelope(left, right).hessian(direction)

    def curvature_along(self, left: Array, right: Array, direction: Pair) -> float:
        return self._envelope(left, right).curvature_along(direction)

    def metric(self, left: Array, right: Array) -> Pair:
        return self.split.metric(self._envelope(left, right), (left, right))
