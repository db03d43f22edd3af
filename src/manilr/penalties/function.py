"""A Python function of the two factors as a penalty or a whole cost, differentiated by autograd."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from autograd import grad, make_hvp

from manilr.penalties.base import Penalty
from manilr.support.derivatives import ADVICE, disagreement
from manilr.support.types import Array, Pair, Shape, dot

# autograd numbers nested derivatives with a global counter, which threads would interleave.
_tracing = threading.RLock()


class FunctionPenalty(Penalty):
    """`function(left, right)`, which returns one number.

    It counts as depending on the factors, unless the function has `invariant = True`.
    """

    def __init__(self, function: Callable[[Any, Any], Any]) -> None:
        self.function = function
        self.invariant = bool(getattr(function, "invariant", False))

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", repr(self.function))

    def _of_pair(self, pair: Pair) -> Any:
        return self.function(pair[0], pair[1])

    def value(self, left: Array, right: Array) -> float:
        return float(self.function(left, right))

    def gradient(self, left: Array, right: Array) -> Pair:
        with _tracing:
            first, second = grad(self._of_pair)((left, right))
        return first.astype(left.dtype), second.astype(left.dtype)

    def hessian(self, left: Array, right: Array, direction: Pair) -> Pair:
        with _tracing:
            first, second = make_hvp(self._of_pair)((left, right))[0](tuple(direction))
        return first.astype(left.dtype), second.astype(left.dtype)

    def metric(self, left: Array, right: Array) -> Pair:
        # That of the ridge which pulls each factor inwards as hard as this function does.
        pairs = zip(self.gradient(left, right), (left, right), strict=True)
        a, b = (abs(dot(g, x)) / (dot(x, x) or 1) * np.eye(x.shape[1]) for g, x in pairs)
        return a, b

    def check(self, shape: Shape, rank: int) -> None:
        """Refuse a function that autograd gets wrong."""
        rng = np.random.default_rng(0)
        left, right, d_left, d_right = (rng.standard_normal((size, rank)) for size in shape * 2)
        try:
            value = np.asarray(self.function(left, right))
            slope = dot(self.gradient(left, right), (d_left, d_right)) if value.ndim == 0 else 0
        except Exception as error:
            raise ValueError(f"{self!r}(left, right) fails: {error!r}. {ADVICE}") from error
        if value.ndim or not np.isfinite(value):
            found = f"shape {value.shape}" if value.ndim else value
            raise ValueError(f"{self!r}(left, right) must return one finite number, not {found}.")

        def along(t: float) -> Array:
            return np.array([self.value(left + t * d_left, right + t * d_right)])

        if disagreement(along, np.array([slope]), 1.0).any():
            raise ValueError(f"{self!r} has a wrong derivative under autograd. {ADVICE}")
