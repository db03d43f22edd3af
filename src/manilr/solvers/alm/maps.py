"""The smooth maps c that a split term is applied to, each taken at one tuple of arrays.

`value` is c there, `push` its Jacobian and `pull` the adjoint of that. `bend(y, direction)` is the
derivative of `pull(y)` along a direction, for fixed y.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from manilr.support.derivatives import directional
from manilr.support.tracing import Weighted, as_array
from manilr.support.types import Array, Vector

Arrays = Sequence[Array]


class Map(Protocol):
    value: Array

    def push(self, direction: Arrays) -> Array: ...

    def pull(self, y: Array) -> Vector: ...

    def bend(self, y: Array, direction: Arrays) -> Vector: ...


class Part:
    """One of the arrays."""

    def __init__(self, index: int, arrays: Arrays) -> None:
        self._index, self._arrays, self.value = index, arrays, arrays[index]

    def push(self, direction: Arrays) -> Array:
        return direction[self._index]

    def pull(self, y: Array) -> Vector:
        return Vector(y if k == self._index else 0 * x for k, x in enumerate(self._arrays))

    def bend(self, y: Array, direction: Arrays) -> Vector:
        return 0 * Vector(direction)


class Product:
    """`left @ right.T`."""

    def __init__(self, arrays: Arrays) -> None:
        self._left, self._right = arrays
        self.value = self._left @ self._right.T

    def push(self, direction: Arrays) -> Array:
        return np.hstack([direction[0], self._left]) @ np.hstack([self._right, direction[1]]).T

    def pull(self, y: Array) -> Vector:
        return Vector((y @ self._right, y.T @ self._left))

    def bend(self, y: Array, direction: Arrays) -> Vector:
        return Vector((y @ direction[1], y.T @ direction[0]))


class Traced:
    """A user's function of the arrays."""

    def __init__(self, function: Callable[..., Any], arrays: Arrays) -> None:
        self._function, self._arrays = function, arrays
        self._bent: tuple[Array, Weighted] | None = None
        self.value = self._at(*arrays)

    def _at(self, *arrays: Array) -> Array:
        return np.asarray(as_array(self._function(*arrays)))

    def push(self, direction: Arrays) -> Array:
        # Many of autograd's functions have no forward mode, and this only serves Hessians.
        return directional(self._at, self._arrays, direction)

    def pull(self, y: Array) -> Vector:
        return Weighted(self._function, self._arrays, y).gradient

    def bend(self, y: Array, direction: Arrays) -> Vector:
        if self._bent is None or self._bent[0] is not y:
            self._bent = y, Weighted(self._function, self._arrays, y)
        return self._bent[1].hessian(direction)
