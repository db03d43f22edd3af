"""Observations whose values are one vector in this process's memory.

Every reduction is a `scan`, which a kind of storage may replace with a fused kernel.
"""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from manilr.kernels import elementwise
from manilr.observations.base import Misfit, Products, Rule, Splitting
from manilr.observations.misfit import StoredMisfit, sampled_line
from manilr.observations.scanning import Scanned
from manilr.observations.splitting import StoredSplitting
from manilr.support.summary import Summary
from manilr.support.targets import COLUMN, OBSERVED, Extras, extras_of, tagged
from manilr.support.types import Array, Pair, Shape, dot

SUMMARY_SIZE = 2**16
PROBE_SIZE = 2**12
_CHUNK = 2**16
_GATHERED = 2**14  # numbers of a factor that are looked up at a time, and stay in cache
_LARGEST_SINGLE = 1e12  # a norm whose cube single precision can still hold


def spread(size: int, count: int, slots: int) -> Array | None:
    """Positions that hit about `size` of `count` observations in `slots`, or None for all."""
    if count <= size:
        return None
    return np.sort(np.random.default_rng(0).integers(slots, size=size * slots // count))


def residuals(entries: tuple[Array, Array, Array], left: Array, right: Array) -> Array:
    """The values of these (rows, columns, values), less their predictions."""
    rows, columns, values = entries
    if not left.shape[1]:
        return tagged(values - np.zeros(1, left.dtype), extras_of(values))
    predictions = np.empty(rows.size, np.result_type(left, right))
    left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
    size = _GATHERED // left.shape[1] + 1
    for part in (slice(k, k + size) for k in range(0, rows.size, size)):
        gathered = left.take(rows[part], 0), right.take(columns[part], 0)
        np.einsum("ij,ij->i", *gathered, out=predictions[part])
    return tagged(values - predictions, extras_of(values))


class Stored(Scanned):
    """`values` and `weights` are flat. Empty weights are all 1; a weight of 0 hides its value."""

    starts: Array  # where each row begins in them, and where the last one ends
    keeps_slopes = True  # whether a misfit may hold one more per-entry vector

    def __init__(self, shape: Shape, values: Array, weights: Array | None) -> None:
        self.shape, self.values, self.dtype = shape, values, values.dtype
        self.extras: Extras = {}  # each is flat too
        self._weigh(np.empty(0, values.dtype) if weights is None else weights)

    def _weigh(self, weights: Array) -> None:
        self.weights = weights
        self.count = int(np.count_nonzero(weights)) if weights.size else self.values.size

    @abstractmethod
    def _cells(self, positions: Array) -> Pair:
        """The rows and columns of some entries."""

    @abstractmethod
    def scatter(self, entries: Array) -> Any:
        """A per-entry vector as a matrix: an array if the data came as one, and CSR if not."""

    def summed(self, entries: Array) -> Any:
        """The same, but with the sum in a cell that is observed more than once."""
        return self.scatter(entries)

    def targets(self, span: slice) -> Array:
        """Values that any loss can be given, hidden ones included."""
        return self._tagged(span) if self.extras else self._observed(span)

    def _tagged(self, index: Any) -> Array:
        return tagged(self.values[index], {name: x[index] for name, x in self.extras.items()})

    def _observed(self, span: slice) -> Array:
        """The values, with an observed one in place of each that is hidden."""
        if self.count == self.values.size:
            return self.values[span]
        return np.where(self.weights[span], self.values[span], self._any_value)

    @cached_property
    def _any_value(self) -> Any:
        return self.values[np.argmax(self.weights)]

    def weights_of(self, span: slice | Array) -> Array | None:
        return self.weights[span] if self.weights.size else None

    def weighted(self, span: slice, entries: Array) -> Array:
        return entries * self.weights[span] if self.weights.size else entries

    def huber(
        self, cap: float, pair: Pair, by_left: Array | None, by_right: Array | None
    ) -> tuple[float, Products]:
        """Huber's loss at `pair`, and products of its gradient."""

        def visit(span: slice, p: Array) -> tuple[Array, float]:
            values, weights = self.values[span], self.weights[span]
            return p, elementwise.huber(p, values, weights, self.dtype.type(cap))

        return self.scan(visit, [pair], by_left, by_right)

    def huber_products(
        self, cap: float, pair: Pair, by_left: Array | None, by_right: Array | None
    ) -> Products:
        return self.huber(cap, pair, by_left, by_right)[1]

    def slope_products(self, fused: Any, pair: Pair) -> tuple[Array, Products]:
        """`fused(predictions, targets, weights)` gives one vector and some sums. These are the
        sums at `pair`, and the products of that vector with `pair`."""

        def visit(span: slice, p: Array) -> tuple[Array, Array]:
            (slopes,), sums = fused(p, self.targets(span), self.weights_of(span))
            return slopes, sums

        return self.scan(visit, [pair], *pair)

    def misfit(self, loss: Any, left: Array, right: Array) -> Misfit:
        return StoredMisfit(self, loss, left, right)

    def line(self, pair: Pair, direction: Pair, rough: bool) -> Array:
        (left, right), (d_left, d_right) = pair, direction

        def visit(span: slice, *terms: Array) -> tuple[None, Array]:
            return None, np.array(elementwise.line(terms, self.values[span], self.weights[span]))

        linear = np.concatenate((d_left, left), 1), np.concatenate((right, d_right), 1)
        return self.scan(visit, [(left, right), linear, (d_left, d_right)])[0]

    def sampled_line(self, loss: Any, pair: Pair, direction: Pair) -> Any:
        if not self.entrywise or self.count < 16 * PROBE_SIZE:  # a trial on all is then as quick
            return None
        rows, columns, positions = self._probe
        entries = rows, columns, self._tagged(positions), self.weights_of(positions)
        return sampled_line(loss, entries, self.count / positions.size, pair, direction)

    def _powers(self, span: slice, power: int) -> Array:
        if power == 0:
            return np.ascontiguousarray(self.weights[span], self.dtype)
        values = self._observed(span)
        return self.weighted(span, values if power == 1 else values**power)

    def products(self, by_left: Array | None, by_right: Array | None, power: int) -> Products:
        return self.scan(lambda span: (self._powers(span, power), 0), (), by_left, by_right)[1]

    def _visible(self, positions: Array | None) -> Array:
        if positions is None:
            return np.flatnonzero(self.weights) if self.weights.size else np.arange(self.count)
        return positions[self.weights[positions] != 0] if self.weights.size else positions

    def entries_at(self, positions: Array | None) -> tuple[Array, ...]:
        """The rows, columns, values and extras at the visible positions from `spread`."""
        positions = self._visible(positions)
        return *self._cells(positions), *(
            x[positions] for x in (self.values, *self.extras.values())
        )

    def entries_in(self, chosen: Array) -> tuple[Array, Array, Array, Array | None]:
        """The rows, numbered afresh, and the columns, values and weights in the `chosen` rows."""
        lengths, ends = np.diff(self.starts)[chosen], self.starts[1:][chosen]
        positions = np.arange(lengths.sum()) + np.repeat(ends - np.cumsum(lengths), lengths)
        positions = self._visible(positions)
        rows, columns = self._cells(positions)
        weights = self.weights[positions] if self.weights.size else None
        return (np.cumsum(chosen) - 1)[rows], columns, self.values[positions], weights

    def edges(self) -> Pair:
        """The entries as edges between rows and columns, which are numbered on from the rows.
        These are the two ends of each, and its value and weight."""
        positions = self._visible(None)
        ends, data = np.empty((self.count, 2), np.uint32), np.ones((self.count, 2), self.dtype)
        rows, columns = self._cells(positions)
        ends[:, 0], ends[:, 1], data[:, 0] = rows, columns + self.shape[0], self.values[positions]
        if self.weights.size:
            data[:, 1] = self.weights[positions]
        return ends, data

    def _chunks(self) -> list[slice]:
        return [slice(k, k + _CHUNK) for k in range(0, self.values.size, _CHUNK)]

    def _over_values(self, function: Callable[[Array], Any]) -> list[Any]:
        return [function(self._observed(span)) for span in self._chunks()]

    @cached_property
    def summary(self) -> Summary:
        source = copy.copy(self)  # without it, the summary would keep `self` alive in a cycle
        return Summary(
            self._tagged(self._visible(spread(SUMMARY_SIZE, self.count, self.values.size))),
            lambda: np.array(source._over_values(lambda y: (y.min(), y.max()))),
            lambda: np.unique(np.concatenate(source._over_values(np.unique))),
        )

    @cached_property
    def _probe(self) -> tuple[Array, Array, Array]:
        positions = self._visible(spread(PROBE_SIZE, self.count, self.values.size))
        return *self._cells(positions), positions  # the values may be rewritten in place

    def residual_sample(self, left: Array, right: Array) -> Array:
        rows, columns, positions = self._probe
        return residuals((rows, columns, self._tagged(positions)), left, right)

    @cached_property
    def norm(self) -> float:
        chunks = ((span, self._observed(span).astype(float, copy=False)) for span in self._chunks())
        return math.sqrt(sum(dot(self.weighted(span, y), y) for span, y in chunks))

    @cached_property
    def lipschitz(self) -> float:
        return float(self.weights.max()) if self.weights.size else 1.0

    def split(self, loss: Any) -> Splitting:
        return StoredSplitting(self, loss)

    def _copy(self, *stale: str) -> Self:
        twin = copy.copy(self)
        for name in ("summary", "norm", "squares", "_any_value", *stale):
            twin.__dict__.pop(name, None)
        return twin

    def in_single(self) -> Self | None:
        if not self.entrywise or self.extras:
            return None
        with np.errstate(all="ignore"):  # hidden values may be anything
            twin, single = self.with_values(self.values.astype(np.float32)), np.dtype(np.float32)
            weights = self.weights if self.weights.dtype == bool else self.weights.astype(single)
        twin.dtype, twin.norm = single, self.norm
        twin.totals = self.totals[0].astype(single), self.totals[1].astype(single)
        twin._weigh(weights)
        if "summary" in self.__dict__:
            twin.summary = self.summary
        return twin if twin.count == self.count and self.norm < _LARGEST_SINGLE else None

    def with_values(self, values: Array) -> Self:
        twin = self._copy()
        twin.values, twin.extras = values, {}
        return twin

    @property
    def extra_names(self) -> tuple[str, ...]:
        return tuple(self.extras)

    def with_extras(self, extras: Extras) -> Self:
        """With these too. Gaps take after an observed entry, so that any loss is finite there."""
        if not extras:
            return self
        twin = self._copy()
        if self.count < self.values.size:
            seen, model = self.weights != 0, np.argmax(self.weights)
            extras = {name: np.where(seen, x, x[model]) for name, x in extras.items()}
            twin.values = self.values if self.extras else self._observed(slice(None))
        twin.extras = {**self.extras, **extras}
        return twin

    def at_cells(self, matrix: Any) -> Array:
        """The entries of an m x n matrix, as a per-entry vector."""
        out = np.empty(self.values.size, matrix.dtype)
        for span in self._chunks():
            out[span] = matrix[self._cells(np.arange(*span.indices(out.size)))]
        return out

    def place(self, position: int) -> str:
        return f"cell {tuple(int(x[0]) for x in self._cells(np.array([position])))}"

    def with_columns(self) -> Self:
        columns = self.at_cells(
            np.broadcast_to(np.arange(self.shape[1], dtype=np.int32), self.shape)
        )
        twin = self.with_extras({COLUMN: columns})
        if self.weights.size:  # a gap's stand-in may come from a column of another kind
            twin.extras[COLUMN][self.weights == 0] = -1
        return twin

    def in_columns(self, chosen: Array) -> Self:
        kept = self.at_cells(np.broadcast_to(chosen, self.shape))
        return self.with_weights(self.weighted(slice(None), kept).astype(self.dtype))

    def linked(self, link: Callable[[Array], Array]) -> Self:
        twin = self.mapped(link)
        twin.extras = {**self.extras, OBSERVED: self.values}
        return twin

    def with_weights(self, weights: Array) -> Self:
        twin = self._copy("totals", "total", "counts", "lipschitz", "_probe")
        twin._weigh(weights)
        return twin

    def per_entry(self, function: Callable[..., Array], pairs: Sequence[Pair] = ()) -> Array:
        """A new per-entry vector, whose blocks are `function(span, *predictions)`."""
        out = np.empty_like(self.values)

        def visit(span: slice, *predictions: Array) -> tuple[None, int]:
            out[span] = function(span, *predictions)
            return None, 0

        self.scan(visit, pairs)
        return out

    def mapped(self, function: Callable[[Array], Array]) -> Self:
        return self.with_values(self.per_entry(lambda span: function(self.targets(span))))

    def _apply(self, rule: Rule, span: slice, samples: Sequence[Array]) -> Any:
        return rule(self.targets(span), self.weights_of(span), *samples)

    def reweighted(self, rule: Rule, pairs: Sequence[Pair]) -> tuple[Self, Any]:
        weights, values = np.empty_like(self.values), np.empty_like(self.values)
        rewritten = []  # or else `values` is never touched, and takes no memory

        def visit(span: slice, *samples: Array) -> tuple[None, Any]:
            factors, new, part = self._apply(rule, span, samples)
            weights[span] = self.weighted(span, factors)
            if new is not None:
                values[span] = new
                rewritten.append(span)
            return None, part

        total = self.scan(visit, pairs)[0]
        return (self.with_values(values) if rewritten else self).with_weights(weights), total

    def line_sums(self, rule: Rule, pairs: Sequence[Pair]) -> Pair:
        def visit(span: slice, *samples: Array) -> tuple[Array, int]:
            return self.weighted(span, self._apply(rule, span, samples)), 0

        left, right = (np.ones((size, 1)) for size in self.shape)
        rows, columns = self.scan(visit, pairs, left, right)[1]
        return rows[:, 0], columns[:, 0]

    def as_matrix(self, rule: Rule, pairs: Sequence[Pair]) -> Any:
        def visible(span: slice, *samples: Array) -> Array:
            entries, weights = self._apply(rule, span, samples), self.weights_of(span)
            return entries if weights is None else entries * (weights != 0)

        return self.scatter(self.per_entry(visible, pairs))

    def hold_out(self, share: float, seed: int, skip: int = 0) -> tuple[Self, Self]:
        """With `skip`, the draws are those of entries that far into a longer vector."""
        rng = np.random.Generator(np.random.PCG64(seed).advance(skip // 2))  # two draws a word
        held = rng.random(skip % 2 + self.values.size, np.float32)[skip % 2 :] < share
        weights = self.weights if self.weights.size else self.dtype.type(1)
        return self.with_weights(weights * ~held), self.with_weights(weights * held)
