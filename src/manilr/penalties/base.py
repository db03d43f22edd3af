"""The interface of a penalty, as a function of the factors of X = L @ R.T."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from manilr.penalties.claims import check_gradient, check_invariance
from manilr.support.types import Array, Pair, Shape, dot


class Term(ABC):
    """What solvers may ask of any penalty, smooth or not. Side 0 is the left factor.

    Attributes
    ----------
    shrink : method or None
        ``shrink(values, step)`` is the proximal operator of a function of the singular values.
    factor_update : method or None
        ``factor_update(side, gram, product, step)`` is the factor F on that side that minimises
        ``trace(F @ gram @ F.T) / 2 - vdot(F, product) + step * penalty``.
    prox : method or None
        ``prox(side, v, step)`` is the proximal operator of a sum of a term on each factor.
    constant_on_stiefel : bool
        Whether, for a given right factor, its value is the same at every orthonormal left one.
    includes_offsets : bool
        Whether it sees the offsets too, as a constraint on the cells does.
    """

    smooth: bool
    invariant = False
    shrink: Any = None
    factor_update: Any = None
    prox: Any = None
    constant_on_stiefel = False
    includes_offsets = False

    @abstractmethod
    def value(self, left: Array, right: Array) -> float: ...

    def check(self, shape: Shape, rank: int) -> None:  # noqa: B027
        """Raise a `ValueError` if this penalty cannot be trusted on factors of this size."""

    @property
    def summands(self) -> Sequence[Term]:
        """The terms of which it is the sum."""
        return [self]

    @property
    def zero_radius(self) -> float:
        """The weight of the nuclear norm that it amounts to near X = 0. A component vanishes
        unless the rest of the cost has a gradient with a larger spectral norm."""
        return 0.0

    @property
    def least_at_zero(self) -> bool:
        """Whether it is known to be least at X = 0."""
        return self.zero_radius > 0

    @property
    def convex_in_product(self) -> bool:
        """Whether its least value over the factorisations of X is the nuclear norm of weight
        `zero_radius`, plus a convex function of X that is never negative."""
        return False

    @property
    def coupled_sides(self) -> tuple[int, ...]:
        """The sides on which it ties a factor's rows together. For those, `coupling(side, size)`
        is the sparse C in the Hessian's term `dF -> C @ dF @ other.T @ other`."""
        return ()

    def row_ridge(self, left: Array, right: Array) -> Array | None:
        """The matrix of the ridge that one more row of the left factor would feel, if any does."""
        return None

    def favoured(self, left: Array, right: Array) -> Pair:
        """Factors of the same matrix that suit its constraints, as a place to start."""
        return left, right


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

    def row_ridge(self, left: Array, right: Array) -> Array | None:
        known = type(self).metric is not Penalty.metric and 0 not in self.coupled_sides
        return self.metric(left, right)[0] if known else None

    def curvature_along(self, left: Array, right: Array, direction: Pair) -> float:
        """A cheap estimate, never negative, of the second derivative along `direction`."""
        (d_left, d_right), (first, second) = direction, self.metric(left, right)
        return dot(d_left.T.dot(d_left), first) + dot(d_right.T.dot(d_right), second)

    def near(self, left: Array, right: Array) -> Penalty:
        """This penalty, for use at these factors only: it may keep work that its methods share."""
        return self

    def relaxed(self) -> Penalty:
        """A smoother function of free factors, with the same minimum for each product."""
        return self

    def check(self, shape: Shape, rank: int) -> None:
        advice = "manilr.testing.check_penalty says more."
        check_gradient(self, shape, rank, f"The gradient of {type(self).__name__}", advice)
        check_invariance(self, shape, rank, type(self).__name__)
