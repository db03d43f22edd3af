"""The split variable and multipliers of the ALM loop, over observations in memory.

With step = 1 / mu, one update is

    E = prox(y - p + step * Z, step),    Z += dual_step * (y - p - E) / step,

and the matrix then fits y - E + next_step * Z. Only Z and that target are stored. The target is
formed from p and the small violation y - p - E, so that huge outliers cost it no digits.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from manilr.kernels import elementwise
from manilr.observations.base import Residuals
from manilr.support.summary import robust_scale
from manilr.support.types import Array, Pair

if TYPE_CHECKING:
    from manilr.observations.stored import Stored


class StoredSplitting:
    def __init__(self, data: Stored, loss: Any) -> None:
        self._data, self._loss = data, loss
        self._multipliers = np.zeros(data.values.size, data.dtype)
        self.target = data.with_values(np.empty_like(data.values))

    def move_to(self, data: Stored) -> None:
        """Go on with the same observations in another precision."""
        self._data, self._multipliers = data, self._multipliers.astype(data.dtype)
        self.target = data.with_values(self.target.values.astype(data.dtype))

    def _at(self, span: slice) -> Any:
        return self._loss.at_targets(self._data.targets(span))

    def _shifted(self, span: slice, p: Array, step: float) -> Array:
        v = self._data.targets(span) - p + step * self._multipliers[span]
        weights = self._data.weights_of(span)
        return v if weights is None else v * (weights != 0)

    def _group_norms(self, pair: Pair, step: float) -> Array:
        data, by_rows = self._data, self._loss.groups == "rows"
        ones = np.ones((data.shape[by_rows], 1), data.dtype)

        def visit(span: slice, p: Array) -> tuple[Array, int]:
            return data.weighted(span, self._shifted(span, p, step) ** 2), 0

        rows, columns = data.scan(visit, [pair], *((None, ones) if by_rows else (ones, None)))[1]
        return np.sqrt((rows if by_rows else columns)[:, 0])

    def _scan_split(
        self, pair: Pair, step: float, use: Callable[[slice, Array, Array, Array], Array]
    ) -> tuple[Array, float]:
        """The sum of `use(span, p, v, E)` over the blocks, and the loss of E."""
        data, loss = self._data, self._loss
        pairs, group_loss = [pair], 0.0
        if loss.groups:
            norms = self._group_norms(pair, step)
            shrunk = loss.prox(norms, step)
            # Each group's ratio reaches its entries as the samples of a rank-one matrix.
            ratios = (shrunk / np.where(norms > 0, norms, 1))[:, None]
            ones = np.ones((data.shape[loss.groups == "rows"], 1))
            pairs.append((ratios, ones) if loss.groups == "rows" else (ones, ratios))
            group_loss = float(np.sum(loss.value(shrunk)))

        def visit(span: slice, p: Array, ratio: Array | None = None) -> tuple[None, Array]:
            v = self._shifted(span, p, step)
            split = self._at(span).prox(v, step) if ratio is None else v * ratio
            value = self._value(span, split) if ratio is None else 0.0
            return None, np.append(use(span, p, v, split), value)

        sums = data.scan(visit, pairs)[0]
        return sums[:-1], sums[-1] + group_loss

    def _value(self, span: slice, residual: Array) -> float:
        values = self._at(span).value(residual)  # a user's term may have summed them already
        return float(np.sum(self._data.weighted(span, values) if np.ndim(values) else values))

    def update(
        self, left: Array, right: Array, step: float, next_step: float, dual_step: float
    ) -> Residuals:
        data, multipliers, targets = self._data, self._multipliers, self.target.values
        clipping = self._loss.clipping(step)
        if clipping is not None:
            settings = np.array([*clipping, step, next_step, dual_step / step], data.dtype)

            def fused(span: slice, p: Array) -> tuple[None, Array]:
                vectors = data.values, data.weights, multipliers, targets
                return None, elementwise.multiplier_step(p, *(x[span] for x in vectors), settings)

            violations, sizes, loss = data.scan(fused, [(left, right)])[0]
            return Residuals(violations**0.5, sizes**0.5, loss)

        def move(span: slice, p: Array, v: Array, split: Array) -> Array:
            violation = v - split - step * multipliers[span]
            multipliers[span] += dual_step / step * violation
            targets[span] = p + violation + next_step * multipliers[span]
            return np.array([data.weighted(span, x) @ x for x in (violation, multipliers[span])])

        (violations, sizes), loss = self._scan_split((left, right), step, move)
        return Residuals(violations**0.5, sizes**0.5, loss)

    def noise(self, left: Array, right: Array) -> float:
        return robust_scale(self._data.residual_sample(left, right))

    def finish(self, left: Array, right: Array, step: float) -> tuple[float, Any]:
        data, loss, outliers = self._data, self._loss, self.target.values

        def keep(span: slice, p: Array, v: Array, split: Array) -> Array:
            outliers[span] = self._at(span).gross(split)
            return np.array([0.0 if loss.groups else self._value(span, self._shifted(span, p, 0))])

        (value,), _ = self._scan_split((left, right), step, keep)
        if loss.groups:
            value = np.sum(loss.value(self._group_norms((left, right), 0)))
        del self._multipliers
        return float(value), data.scatter(outliers)
