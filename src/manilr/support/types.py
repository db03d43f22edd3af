"""Type aliases, and the tuple of arrays that behaves as a vector."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Pair: TypeAlias = tuple[Array, Array]
Shape: TypeAlias = tuple[int, int]
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None


class Vector(tuple):
    """Several arrays that add and scale as one vector, as pymanopt expects of tangents."""

    __slots__ = ()
    __array_ufunc__ = None  # makes `numpy_scalar * vector` call __rmul__

    def __add__(self, other: Any) -> Vector:
        return Vector(a + b for a, b in zip(self, other, strict=True))

    def __sub__(self, other: Any) -> Vector:
        return Vector(a - b for a, b in zip(self, other, strict=True))

    def __neg__(self) -> Vector:
        return Vector(-a for a in self)

    def __mul__(self, scalar: Any) -> Vector:
        factor = float(scalar)  # a NumPy scalar would promote float32
        return Vector(factor * a for a in self)

    __rmul__ = __mul__

    def __truediv__(self, scalar: float) -> Vector:
        return self * (1 / scalar)


def dot(first: Any, second: Any) -> float:
    """The Euclidean inner product of two arrays, or of two tuples of arrays."""
    if isinstance(first, tuple | list):
        return sum(dot(a, b) for a, b in zip(first, second, strict=True))
    return float(np.vdot(first, second))
