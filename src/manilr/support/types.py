"""Type aliases, and the tuple of arrays that behaves as a vector."""

from __future__ import annotations

from itertools import repeat
from operator import add, mul, neg, sub
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Pair: TypeAlias = tuple[Array, Array]
Shape: TypeAlias = tuple[int, int]
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None


def _as_long(items: Any, model: Any) -> Any:
    if len(items) != len(model):
        raise ValueError(f"A vector of {len(model)} parts cannot meet one of {len(items)}.")
    return items


class Vector(tuple):
    """Several arrays that add and scale as one vector, as pymanopt expects of tangents."""

    __slots__ = ()
    __array_ufunc__ = None  # makes `numpy_scalar * vector` call __rmul__

    def __add__(self, other: Any) -> Vector:
        return Vector(map(add, self, _as_long(other, self)))

    def __sub__(self, other: Any) -> Vector:
        return Vector(map(sub, self, _as_long(other, self)))

    def __neg__(self) -> Vector:
        return Vector(map(neg, self))

    def __mul__(self, scalar: Any) -> Vector:
        # A NumPy scalar would promote float32.
        return Vector(map(mul, self, repeat(float(scalar))))

    __rmul__ = __mul__

    def __truediv__(self, scalar: float) -> Vector:
        return self * (1 / scalar)


def dot(first: Any, second: Any) -> float:
    """The Euclidean inner product of two arrays, or of two tuples of arrays."""
    if not isinstance(first, (tuple, list)):
        return float(np.vdot(first, second))
    total = 0.0
    for a, b in zip(first, second, strict=True):
        total += float(np.vdot(a, b)) if type(a) is np.ndarray else dot(a, b)
    return total
