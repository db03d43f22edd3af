"""Each constraint keeps the entries of some array within intervals:  low <= c(X) <= high.

As a term it is the indicator of that box: its value is zero, and its proximal operator clips.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from manilr.support.types import Array


class Constraint:
    """`function` gives the array that is constrained. Without one, that is X itself."""

    function: Callable[..., Any] | None = None
    is_constraint = True
    low: Any
    high: Any

    def value(self, x: Array) -> float:
        return 0.0

    def prox(self, v: Array, step: Any) -> Array:
        return np.clip(v, self.low, self.high).astype(v.dtype, copy=False)

    def binding(self, v: Array) -> Array:
        """The entries of `v` that are at a limit or beyond it."""
        return (v <= self.low) | (v >= self.high)

    def check(self, shape: tuple[int, ...], is_complex: bool = False) -> None:
        """Refuse limits that do not fit an array of this kind."""
        if is_complex and np.any(self.low != self.high):
            raise ValueError(f"{self!r} needs real numbers, since complex ones have no order.")
        for name, limit in ("low", self.low), ("high", self.high):
            try:
                np.broadcast_to(limit, shape)
            except ValueError:
                raise ValueError(
                    f"Bounds has a {name} of shape {np.shape(limit)}, which does not broadcast to "
                    f"{shape}. A limit for each row has the shape (rows, 1)."
                ) from None


def _limit(given: Any, name: str, missing: float) -> Any:
    try:
        limit = np.array(missing if given is None else given, np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, an array or None, not {given!r}.") from None
    if np.isnan(limit).any() or (limit == -missing).any():
        raise ValueError(f"{name} holds NaN or {-missing}. Write {missing} where there is none.")
    return limit if limit.ndim else float(limit)


class Bounds(Constraint):
    """``low <= X <= high`` in every cell, observed or not. If offsets are fitted, X includes them.

    It keeps a multiplier for each cell, so the matrix must fit in memory as a dense array. On a
    pymanopt problem it bounds the entries of the point.

    Parameters
    ----------
    low, high : number, array or None
        An array broadcasts against the matrix. None is no limit.

    Examples
    --------
    >>> import manilr
    >>> problem = manilr.Problem([[1.0, 2.0], [2.0, np.nan]], constraints=[Bounds(0, 3)])
    >>> round(float(manilr.solve(problem, 1).matrix.at(1, 1)), 5)
    3.0
    """

    convex = True

    def __init__(self, low: ArrayLike | None = None, high: ArrayLike | None = None) -> None:
        self.low, self.high = _limit(low, "low", -np.inf), _limit(high, "high", np.inf)
        if np.any(self.low > self.high):
            raise ValueError("Bounds has a low that is above its high, which nothing can meet.")

    def __repr__(self) -> str:
        low, high = ("..." if np.ndim(limit) else f"{limit:g}" for limit in (self.low, self.high))
        return f"Bounds({low}, {high})"


class _OnFunction(Constraint):
    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise TypeError(f"{type(self).__name__} takes a function, not {function!r}.")
        self.function = function

    def __repr__(self) -> str:
        return f"{type(self).__name__}({getattr(self.function, '__name__', self.function)})"


class Equal(_OnFunction):
    """``function(left, right) == 0`` in every entry.

    Parameters
    ----------
    function : function
        It returns a number or an array, and is written with ``autograd.numpy``. On a pymanopt
        problem it takes the point. Give it ``invariant = True`` if it depends on
        ``left @ right.T`` alone, and it then works on every manifold.
    """

    low = high = 0.0

    def prox(self, v: Array, step: Any) -> Array:
        return np.zeros_like(v)  # which, unlike clipping, has a meaning for complex numbers

    def binding(self, v: Array) -> Array:
        return np.ones(v.shape, bool)


class AtMost(_OnFunction):
    """``function(left, right) <= 0`` in every entry.

    Parameters
    ----------
    function : function
        As for `Equal`.
    """

    low, high = -np.inf, 0.0
