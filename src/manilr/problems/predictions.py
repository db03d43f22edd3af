"""A smooth penalty on the predictions, offsets included. Like the loss, it is a function of the
extended factors, so it joins the loss."""

from functools import cached_property
from typing import Any

from manilr.observations.base import Misfit, Products
from manilr.support.types import Array, Pair, Vector


class PenalisedMisfit:
    """`misfit + scale * penalty`, at the factors `whole`. The products are the loss's alone."""

    def __init__(self, misfit: Misfit, penalty: Any, scale: float, whole: Pair) -> None:
        self._misfit, self._scale, self._whole = misfit, scale, whole
        self._penalty = penalty.near(*whole)

    def _plus(self, derivative: tuple[Array, Array, Array], own: Pair) -> Any:
        return *(Vector(derivative[:2]) + self._scale * Vector(own)), derivative[2]

    @cached_property
    def value(self) -> float:
        return self._misfit.value + self._scale * self._penalty.value(*self._whole)

    @cached_property
    def gradient(self) -> tuple[Array, Array, Array]:
        return self._plus(self._misfit.gradient, self._penalty.gradient(*self._whole))

    def hessian(
        self, d_left: Array, d_right: Array, shift: Array, linearised: bool = False
    ) -> tuple[Array, Array, Array]:
        own = self._penalty.hessian(*self._whole, (d_left, d_right))
        return self._plus(self._misfit.hessian(d_left, d_right, shift, linearised), own)

    def products(self, by_left: Array | None, by_right: Array | None) -> Products:
        return self._misfit.products(by_left, by_right)

    def curvature_products(self, by_left: Array | None, by_right: Array | None) -> Products:
        return self._misfit.curvature_products(by_left, by_right)

    def curvature_along(self, direction: Pair) -> float:
        """The penalty's alone."""
        return self._scale * self._penalty.curvature_along(*self._whole, direction)
