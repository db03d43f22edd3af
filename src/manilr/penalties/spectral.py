"""Penalties that are a sum of phi(s) over the singular values s of X = L @ R.T.

Everything is worked out in the balanced gauge, L @ A = U sqrt(s) and R @ B = V sqrt(s), where
the gradients are the factors times phi'(s). The Hessian is that of a trace function of
(L.T L)(R.T R), by the Daleckii-Krein formula.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from manilr.kernels import linalg
from manilr.penalties.base import Penalty
from manilr.penalties.quadratic import Quadratic
from manilr.support.checks import check_number
from manilr.support.types import Array, Pair, Shape

# Iterations for a proximal operator that has no closed form. The fixed point of the logarithm
# only has to be rough, and Newton's method reaches rounding error from its start in fewer.
_FIXED_POINT_STEPS, _NEWTON_STEPS = 10, 20


def _weighted(a: Array, b: Array, weights: Array) -> Pair:
    return (a * weights).dot(a.T), (b * weights).dot(b.T)


class _Near(NamedTuple):
    """The gauge, phi' there, and the matrices that turn the factors into their gradients."""

    a: Array
    b: Array
    values: Array
    slope: Array
    ridges: Pair


class Spectral(Penalty):
    """A subclass gives phi, its slope, and the divided differences of phi'(s) / s in s**2."""

    invariant = True
    _known: _Near | None = None

    def _near(self, left: Array, right: Array) -> _Near:
        if self._known is not None:
            return self._known
        a, b, s = linalg.gauge(left, right)
        slope = self._slope(s)
        return _Near(a, b, s, slope, _weighted(a, b, slope))

    def near(self, left: Array, right: Array) -> Penalty:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, _known=self._near(left, right))
        return twin

    def check(self, shape: Shape, rank: int) -> None:
        """There is nothing of a user's to check."""

    @abstractmethod
    def _phi(self, s: Array) -> Array: ...

    @abstractmethod
    def _slope(self, s: Array) -> Array: ...

    @abstractmethod
    def _differences(self, s: Array, t: Array) -> Array: ...

    def value(self, left: Array, right: Array) -> float:
        s = self._known[2] if self._known else linalg.floored(linalg.singular_values(left, right))
        return float(sum(self._phi(s).tolist()))

    def gradient(self, left: Array, right: Array) -> Pair:
        (a, b), dtype = self._near(left, right).ridges, left.dtype
        return left.dot(a.astype(dtype, copy=False)), right.dot(b.astype(dtype, copy=False))

    def hessian(self, left: Array, right: Array, direction: Pair) -> Pair:
        a, b, s, slope, _ = self._near(left, right)
        differences = self._differences(s[:, None], s)
        moves = left @ a, right @ b, direction[0] @ a, direction[1] @ b
        da, db = (2 * linalg.symmetric(moves[k].T @ moves[k + 2]) for k in (0, 1))

        def one_side(factor: Array, move: Array, own: Array, other: Array) -> Array:
            change = other * (slope / s) + s[:, None] * differences * (own * s + s[:, None] * other)
            return move * slope + factor @ change

        return (
            (one_side(moves[0], moves[2], da, db) @ a.T).astype(left.dtype),
            (one_side(moves[1], moves[3], db, da) @ b.T).astype(left.dtype),
        )

    def metric(self, left: Array, right: Array) -> Pair:
        a, b, _, slope, ridges = self._near(left, right)
        return ridges if min(slope.tolist(), default=0) >= 0 else _weighted(a, b, np.abs(slope))


@dataclass(frozen=True)
class Nuclear(Spectral):
    """`weight` times the sum of the singular values: the convex surrogate of the rank.

    Parameters
    ----------
    weight : float, default 1
    """

    weight: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "weight", check_number(self.weight, "weight"))

    def _phi(self, s: Array) -> Array:
        return self.weight * s

    def _slope(self, s: Array) -> Array:
        return 0 * s + self.weight

    def _differences(self, s: Array, t: Array) -> Array:
        return -self.weight / (s * t) / (s + t)

    def shrink(self, values: Array, step: float) -> Array:
        """The proximal operator, on singular values."""
        return np.maximum(values - step * self.weight, 0)

    def relaxed(self) -> Penalty:
        # Unlike the norm itself, this stays smooth where the rank drops.
        return Quadratic((self.weight, self.weight))

    @property
    def convex_in_product(self) -> bool:
        return True

    @property
    def zero_radius(self) -> float:
        return self.weight


@dataclass(frozen=True)
class Logarithmic(Spectral):
    """weight * knee * log(1 + s / knee): the nuclear norm for small s, and nearly free beyond.

    It keeps a new component in check without biasing the large ones, whose bias would
    otherwise drown the small components of an ill-conditioned matrix.
    """

    weight: float
    knee: float

    def _phi(self, s: Array) -> Array:
        return self.weight * self.knee * np.log1p(s / self.knee)

    def _slope(self, s: Array) -> Array:
        return self.weight / (1 + s / self.knee)

    def _differences(self, s: Array, t: Array) -> Array:
        return -self._slope(s) / s * (s + t + self.knee) / t / (t + self.knee) / (s + t)

    def shrink(self, values: Array, step: float) -> Array:
        """The proximal operator, on singular values."""
        s = values
        for _ in range(_FIXED_POINT_STEPS):
            s = np.maximum(values - step * self._slope(s), 0)
        return s

    @property
    def zero_radius(self) -> float:
        return self.weight


@dataclass(frozen=True)
class Frobenius(Spectral):
    """``(weight * norm(X)**2 + barrier * norm(pinv(X))**2) / 2``, in the Frobenius norm.

    Parameters
    ----------
    weight : float, default 1
    barrier : float, default 0
        Keeps the smallest singular value away from zero, and so the rank from dropping.
    """

    weight: float = 1.0
    barrier: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "weight", check_number(self.weight, "weight"))
        object.__setattr__(self, "barrier", check_number(self.barrier, "barrier"))

    def _phi(self, s: Array) -> Array:
        return (self.weight * s**2 + self.barrier / s / s) / 2

    def _slope(self, s: Array) -> Array:
        return self.weight * s - self.barrier / s / s / s

    def _differences(self, s: Array, t: Array) -> Array:
        return self.barrier / (s * t) / (s * t) * (1 / s**2 + 1 / t**2)

    def shrink(self, values: Array, step: float) -> Array:
        """The proximal operator, on singular values."""
        growth, push = 1 + step * self.weight, step * self.barrier
        if not push:
            return values / growth
        # Newton's method on an increasing, concave function, from below its root.
        s = np.maximum(values / growth, (push / growth) ** 0.25)
        for _ in range(_NEWTON_STEPS):
            s = s - (growth * s - push / s**3 - values) / (growth + 3 * push / s**4)
        return s

    @property
    def least_at_zero(self) -> bool:
        return not self.barrier

    @property
    def convex_in_product(self) -> bool:
        return not self.barrier
