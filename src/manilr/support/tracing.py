"""Derivatives of a user's function of several arrays, by autograd.

Arrays may be complex. A gradient is then the direction of steepest ascent, as in pymanopt, which
is the conjugate of what autograd returns.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import autograd.numpy as anp
import numpy as np
import scipy.sparse
from autograd import make_vjp
from autograd.extend import Box, defvjp, primitive
from autograd.numpy.numpy_boxes import ArrayBox

from manilr.support.types import Array, Vector

# autograd numbers nested derivatives with a global counter, which threads would interleave.
_lock = threading.RLock()
_FORMATS = ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")


@primitive
def _sparse_product(matrix: Any, dense: Array) -> Array:
    return matrix @ dense


defvjp(_sparse_product, lambda _, a, __: lambda g: _sparse_product(a.T, g), argnums=[1])


def _sparse_first(usual: Any) -> Any:
    return lambda a, b: _sparse_product(a, b) if isinstance(b, Box) and b.ndim else usual(a, b)


def _sparse_second(usual: Any) -> Any:
    return lambda a, b: _sparse_product(b.T, a.T).T if scipy.sparse.issparse(b) else usual(a, b)


_OPERATORS = [
    (ArrayBox, "__matmul__", _sparse_second),
    *((getattr(scipy.sparse, f"{x}_array"), "__matmul__", _sparse_first) for x in _FORMATS),
    *((getattr(scipy.sparse, f"{x}_matrix"), "__matmul__", _sparse_first) for x in _FORMATS),
    *((getattr(scipy.sparse, f"{x}_matrix"), "__mul__", _sparse_first) for x in _FORMATS),
]


@contextmanager
def tracing() -> Iterator[None]:
    """Run autograd inside this. It may then differentiate `sparse @ x` and `x @ sparse`.

    SciPy takes a traced array for a nested list, so it never defers to autograd, and neither
    library has a hook. So the operators are wrapped meanwhile. Other operands pass through.
    """
    with _lock:
        own = [vars(kind).get(name) for kind, name, _ in _OPERATORS]
        try:
            for kind, name, wrap in _OPERATORS:
                setattr(kind, name, wrap(getattr(kind, name)))
            yield
        finally:
            for (kind, name, _), method in zip(_OPERATORS, own, strict=True):
                if method is not None:
                    setattr(kind, name, method)
                elif name in vars(kind):
                    delattr(kind, name)


def real_dot(first: Any, second: Any) -> float:
    """The Euclidean inner product of two arrays that may be complex."""
    return float(np.vdot(first, second).real)


def as_array(value: Any) -> Any:
    """What a function returned, with a list of arrays or numbers joined into one vector."""
    if isinstance(value, list | tuple):
        return anp.concatenate([anp.ravel(as_array(item)) for item in value])
    return value


class Weighted:
    """The derivatives of `real_dot(weights, function(*arrays))` in the arrays."""

    def __init__(self, function: Callable[..., Any], arrays: Sequence[Array], weights: Any) -> None:
        self._function, self._arrays, self._weights = function, tuple(arrays), np.conj(weights)

    def _total(self, arrays: Any) -> Any:
        return anp.real(anp.sum(self._weights * as_array(self._function(*arrays))))

    def _derivative(self, arrays: Any) -> Any:
        return make_vjp(self._total)(arrays)[0](1.0)

    def _like_arrays(self, derivative: Any) -> Vector:
        pairs = zip(derivative, self._arrays, strict=True)
        return Vector(np.asarray(d.conj(), x.dtype) for d, x in pairs)

    @cached_property
    def gradient(self) -> Vector:
        with tracing():
            return self._like_arrays(self._derivative(self._arrays))

    @cached_property
    def _second(self) -> Any:
        # Tied to the arrays, or autograd warns that a linear function's gradient is constant.
        def derivative(arrays: Any) -> Any:
            pairs = zip(self._derivative(arrays), arrays, strict=True)
            return anp.concatenate([anp.ravel(d + 0 * x) for d, x in pairs])

        with tracing():
            return make_vjp(derivative)(self._arrays)[0]

    def hessian(self, direction: Sequence[Array]) -> Vector:
        with _lock:
            return self._like_arrays(self._second(np.concatenate([d.ravel() for d in direction])))
