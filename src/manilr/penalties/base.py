"""The interface of a penalty, as a function of the factors of X = L @ R.T."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from manilr.support.types import Array, Pair, Shape


class Term(ABC):
    """What solvers may ask of any penalty, smooth or not. Side 0 is the left factor.

    Attributes
    ----------
    shrink : method or None
        ``shrink(values, step)`` is the proximal operator of a function of the singular values.
    factor_update : method or None
        ``factor_update(side, gram, product, step)`` is the factor F on that side that minimises
        ``trace(F @ gram @ F.T) / 2 - vdot(F, product) + step * penalty``.
    constant_on_stiefel : bool
        Whether, for a given right factor, its value is the same at every orthonormal left one.
    """

    smooth: bool
    invariant = False
    shrink: Any = None
    factor_update: Any = None
    constant_on_stiefel = False

    @abstractmethod
    def value(self, left: Array, right: Array) -> float: ...

    def check(self, shape: Shape, rank: int) -> None:  # noqa: B027
        """Raise a `ValueError` if this penalty cannot be trusted on factors of this size."""

    @property
    def zero_radius(self) -> float:
        """X = 0 is a minimum if the loss's gradient there has at most this spectral norm."""
        return 0.0


class Penalty(Term):
    """A smooth penalty. A subclass defines `value`, `gradient` and `hessian`.

    Attributes
    ----------
    invariant : bool
        Whether it depends on the product ``left @ right.T`` alone. Only such penalties have a
        meaning on the fixed-rank and Grassmann manifolds.
    """

    smooth = True

    @abstractmethod
    def value(self, left: Array, right: Array) -> float: ...

    @abstractmethod
    def gradient(self, left: Array, right: Array) -> Pair: ...

    @abstractmethod
    def hessian(self, left: Array, right: Array, direction: Pair) -> Pair:
        """The derivative of `gradient` as the factors move along `direction`."""

    def __call__(self, left: Array, right: Array) -> float:
        return self.value(left, right)

    def metric(self, left: Array, right: Array) -> Pair:
        """Two rank x rank matrices that approximate the Hessian in one row of each factor."""
        zero = np.zeros((left.shape[1],) * 2)
        return zero, zero

    def near(self, left: Array, right: Array) -> Penalty:
        """This penalty, for use at these factors only: it may keep work that its methods share."""
        return self

    def relaxed(self) -> Penalty:
        """A smoother function of free factors, with the same minimum for each product."""
        return self
