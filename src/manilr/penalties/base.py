"""The interface of a smooth penalty, as a function of the factors of X = L @ R.T."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from manilr.support.types import Array, Pair


class Penalty(ABC):
    """A smooth penalty. A subclass defines `value`, `gradient` and `hessian`.

    Attributes
    ----------
    invariant : bool
        Whether it depends on the product ``left @ right.T`` alone. Only such penalties have a
        meaning on the fixed-rank and Grassmann manifolds.
    """

    smooth = True
    invariant = False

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

    @property
    def zero_radius(self) -> float:
        """X = 0 is a minimum if the loss's gradient there has at most this spectral norm."""
        return 0.0
