"""A smooth loss at one matrix, over observations in memory. `base.Misfit` has the meanings."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from manilr.kernels.expressions import weighted
from manilr.observations.base import Products
from manilr.support.caching import cached_property
from manilr.support.types import Array, Pair

if TYPE_CHECKING:
    from manilr.observations.stored import Stored


def _slopes_and_sums(evaluate: Any, prediction: Any, target: Any, weights: Any) -> Any:
    values, slopes, gradient = evaluate(prediction, target, weights)
    return [weighted(weights, slopes)], [weighted(weights, values), *gradient]


def _rise(evaluate: Any, p: Any, target: Any, weights: Any, a: Any, b: Any, t: Any) -> Any:
    _, first, gradient = evaluate(p, target, weights)
    later = evaluate(p + t * (a + t * b), target, weights)[1]
    return [], [weighted(weights, (later - first) * a + later * (2 * t * b)), *gradient]


def sampled_line(
    loss: Any, entries: tuple[Any, ...], scale: float, pair: Pair, direction: Pair
) -> tuple[float, Callable[[float], float]]:
    """`Observations.sampled_line`, from these rows, columns, targets and weights."""
    rows, columns, targets, weights = entries
    (u, v), (du, dv) = ((x.take(rows, 0), y.take(columns, 0)) for x, y in (pair, direction))
    p, a, c, b = (np.einsum("ij,ij->i", *two) for two in ((u, v), (du, v), (u, dv), (du, dv)))
    a, fused = a + c, loss.fused(_rise)

    def rise(t: float) -> float:
        return scale * float(fused(p, targets, weights, a, b, np.full_like(p, t))[1][0])

    return scale * float(weighted(weights, a) @ a.astype(np.float64)), rise


class StoredMisfit:
    def __init__(self, data: Stored, loss: Any, left: Array, right: Array) -> None:
        self._data, self._loss, self._pair = data, loss, (left, right)

    @cached_property
    def _first_order(self) -> tuple[float, tuple[Array, Array, Array]]:
        data, loss, pair = self._data, self._loss, self._pair
        if loss.cap is not None:
            value, products = data.huber(loss.cap, pair, *pair)
            return value, (*products, np.empty(0))

        sums, products = data.slope_products(loss.fused(_slopes_and_sums), pair)
        return float(sums[0]), (*products, sums[1:])

    @property
    def value(self) -> float:
        return self._first_order[0]

    @property
    def gradient(self) -> tuple[Array, Array, Array]:
        return self._first_order[1]

    def _per_entry(self, derivative: Callable[[Array, Array], Array]) -> Array:
        data = self._data

        def each(span: slice, p: Array) -> Array:
            return data.weighted(span, derivative(p, data.targets(span)))

        return data.per_entry(each, [self._pair])

    @cached_property
    def _slopes(self) -> Array:
        return self._per_entry(self._loss.slope)

    @property
    def matrix(self) -> Any:
        """G itself, which only data in this process can give."""
        return self._data.summed(self._slopes)

    @cached_property
    def _curvatures(self) -> Array:
        """Weighted, and so empty for the squared loss without weights."""
        squared = self._loss.cap == np.inf
        return self._data.weights if squared else self._per_entry(self._loss.curvature)

    def products(self, by_left: Array | None, by_right: Array | None) -> Products:
        if self._loss.cap is None or self._data.keeps_slopes:
            return self._data.products_of(self._slopes, by_left, by_right)
        return self._data.huber_products(self._loss.cap, self._pair, by_left, by_right)

    def curvature_products(self, by_left: Array | None, by_right: Array | None) -> Products:
        data, curvatures = self._data, self._curvatures
        if self._loss.cap == np.inf:
            return data.products(by_left, by_right, 0)
        # Where the loss is flat or concave, a Newton step has no length of its own.
        floor = 1e-3 * float(np.abs(curvatures).sum()) / (data.total or 1) or 1e-3

        def visit(span: slice) -> tuple[Array, int]:
            least = data.weighted(span, np.full_like(curvatures[span], floor))
            return np.maximum(np.abs(curvatures[span]), least), 0

        return data.scan(visit, (), by_left, by_right)[1]

    def hessian(
        self, d_left: Array, d_right: Array, shift: Array, linearised: bool = False
    ) -> tuple[Array, Array, Array]:
        data, loss, (left, right) = self._data, self._loss, self._pair
        curvatures = self._curvatures

        def visit(span: slice, change: Array, p: Array | None = None) -> tuple[Array, Array]:
            entries = change * curvatures[span] if curvatures.size else change
            if p is None:
                return entries, shift
            extra, gradient_change = loss.parameter_hessian(
                p, data.targets(span), data.weights_of(span), change, shift
            )
            return entries + data.weighted(span, extra), gradient_change

        pairs = [(np.hstack([d_left, left]), np.hstack([right, d_right]))]
        pairs += [self._pair] if shift.size else []
        gradient_change, (first, second) = data.scan(visit, pairs, left, right)
        if linearised:
            return first, second, gradient_change
        third, fourth = data.products_of(self._slopes, d_left, d_right)
        return first + third, second + fourth, gradient_change
