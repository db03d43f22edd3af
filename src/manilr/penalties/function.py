"""A Python function of the two factors as a penalty or a whole cost."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from manilr.kernels import linalg
from manilr.penalties import claims
from manilr.penalties.base import Penalty
from manilr.support.derivatives import ADVICE, directional
from manilr.support.tracing import Weighted
from manilr.support.types import Array, Pair, Shape, Vector, dot

_PROBE = 0.03  # a relative move whose second difference stands clear of single precision's rounding


def _ridge_like(gradient: Array, factor: Array) -> Array:
    """The matrix of the ridge that pulls this factor inwards as hard as `gradient` does."""
    return abs(dot(gradient, factor)) / (dot(factor, factor) or 1) * np.eye(factor.shape[1])


class _ByHand:
    """The derivatives of a function with a known gradient. Its Hessian is a difference of that."""

    def __init__(self, gradient: Callable[[Array, Array], Any], pair: Pair) -> None:
        self._function, self._pair = gradient, pair

    def _at(self, *pair: Array) -> Vector:
        return Vector(np.asarray(part, pair[0].dtype) for part in self._function(*pair))

    @cached_property
    def gradient(self) -> Vector:
        return self._at(*self._pair)

    def hessian(self, direction: Pair) -> Vector:
        return directional(self._at, self._pair, direction)


class FunctionPenalty(Penalty):
    """`function(left, right)`, which returns one number. Without `derivative`, which returns the
    gradient in each factor, autograd differentiates it.

    It counts as depending on the factors, unless the function has `invariant = True`.
    """

    derivative: Callable[[Array, Array], Any] | None = None

    def __init__(self, function: Callable[[Any, Any], Any], derivative: Any = None) -> None:
        self.function, self.derivative = function, derivative
        self.invariant = bool(getattr(function, "invariant", False))

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", repr(self.function))

    def near(self, left: Array, right: Array) -> Penalty:
        return _Near(self, (left, right))

    def value(self, left: Array, right: Array) -> float:
        return float(self.function(left, right))

    def gradient(self, left: Array, right: Array) -> Pair:
        return self.near(left, right).gradient(left, right)

    def hessian(self, left: Array, right: Array, direction: Pair) -> Pair:
        return self.near(left, right).hessian(left, right, direction)

    def metric(self, left: Array, right: Array) -> Pair:
        return self.near(left, right).metric(left, right)

    def row_ridge(self, left: Array, right: Array) -> Array:
        return _ridge_like(self.gradient(left, right)[0], left)

    def check(self, shape: Shape, rank: int) -> None:
        pair = claims.trial_factors(shape, rank)
        advice = "" if self.derivative else ADVICE
        try:
            value = np.asarray(self.function(*pair))
            if value.ndim == 0 and not self.derivative:
                self.gradient(*pair)
        except Exception as error:
            raise ValueError(f"{self!r}(left, right) fails: {error!r}. {advice}".strip()) from error
        if value.ndim or not np.isfinite(value):
            found = f"shape {value.shape}" if value.ndim else value
            raise ValueError(f"{self!r}(left, right) must return one finite number, not {found}.")
        if self.derivative:
            subject, advice = f"The gradient given for {self!r}", "Check each of its two arrays."
        else:
            subject = f"The derivative of {self!r} under autograd"
        claims.check_gradient(self, shape, rank, subject, advice)
        claims.check_invariance(self, shape, rank, repr(self))


class _Near(Penalty):
    """A function at one pair of factors, where each derivative is worked out once."""

    def __init__(self, penalty: FunctionPenalty, pair: Pair) -> None:
        self._penalty, self._pair = penalty, pair
        by_hand = penalty.derivative
        self._derivatives = (
            _ByHand(by_hand, pair) if by_hand else Weighted(penalty.function, pair, 1.0)
        )

    def value(self, left: Array, right: Array) -> float:
        return self._penalty.value(left, right)

    def gradient(self, left: Array, right: Array) -> Pair:
        return self._derivatives.gradient

    def hessian(self, left: Array, right: Array, direction: Pair) -> Pair:
        return self._derivatives.hessian(direction)

    def metric(self, left: Array, right: Array) -> Pair:
        return self._metric

    @cached_property
    def _metric(self) -> Pair:
        if self._penalty.invariant:
            left, right = map(linalg.gram, self._pair)
            curvature = self._cell_curvature(right)
            return curvature * right, curvature * left
        a, b = map(_ridge_like, self._derivatives.gradient, self._pair)
        return a, b

    def _cell_curvature(self, gram: Array) -> float:
        """A typical second derivative in X, from a random move of the left factor."""
        left, right = self._pair
        move = np.random.default_rng(0).standard_normal(left.shape, left.dtype)
        move *= _PROBE * np.linalg.norm(left) / np.linalg.norm(move)
        rise = self.value(left + move, right) + self.value(left - move, right)
        curvature = abs(rise - 2 * self.value(left, right)) / (dot(linalg.gram(move), gram) or 1)
        return curvature if np.isfinite(curvature) else 0.0
