"""Observations whose every reduction is the sum, or the stack, of those of their shards.

A shard gets its own rows of a left factor and the whole of a right one. Samples and held-out
parts are drawn as if the shards were one vector, so that a solve takes the path that it would
take on one machine.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from operator import attrgetter, methodcaller
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from manilr.kernels import indexing
from manilr.observations import stored
from manilr.observations.base import Coverage, Misfit, Observations, Products, Rule, Splitting
from manilr.observations.sharded.cluster import Call, Shard, Shards
from manilr.observations.sharded.resident import calls_on_blocks, on_workers
from manilr.observations.sharded.splitting import ShardedSplitting
from manilr.support.summary import Summary
from manilr.support.targets import tagged
from manilr.support.types import Array, Pair, Shape


def _on_data(call: Call, shard: Shard) -> Any:
    return call(shard.data)


def _method(name: str, *arguments: Any) -> Call:
    return partial(_on_data, methodcaller(name, *arguments))


def _joined(answers: Sequence[Any]) -> Any:
    """One tuple from the shards': their rows stacked, and everything after those summed."""
    rows, *sums = zip(*answers, strict=True)
    stacked = None if rows[0] is None else np.concatenate(rows)
    return stacked, *(None if parts[0] is None else sum(parts[1:], parts[0]) for parts in sums)


def _facts(shard: Shard) -> tuple[int, int]:
    return shard.data.count, shard.data.values.size


def _remade(call: Call, shard: Shard) -> Shard:
    data = call(shard)
    return Shard(data, data.values.nbytes)


class _Reweighted(Shard):
    """It remembers the sum that came with its weights."""

    def __init__(self, call: Call, shard: Shard, *held: Any) -> None:
        data, self.total = call(shard, *held)
        super().__init__(data, 2 * data.values.nbytes)


def _ruled(name: str, rule: Rule, rights: list[Array], data: stored.Stored, *lefts: Array) -> Any:
    return getattr(data, name)(rule, list(zip(lefts, rights, strict=True)))


def _held_out(share: float, seed: int, skip: int, side: int, shard: Shard) -> stored.Stored:
    return shard.data.hold_out(share, seed, skip)[side]


def _read_summary(name: str, shard: Shard) -> Array:
    data = shard.data
    return getattr(data.summary, name)().ravel() if data.count else data.values[:0]


def _survey(data: Any) -> tuple[Array, Array, Array]:
    """A shard's counts, and for each column one that its rows link it to."""
    if not data.count:
        return np.zeros(data.shape[0], int), np.zeros(data.shape[1], int), np.arange(data.shape[1])
    rows, columns, blocks = data.coverage
    if blocks <= 1:
        return rows, columns, np.where(columns, np.argmax(columns), np.arange(len(columns)))
    if not data.tiled:
        return rows, columns, indexing.survey(data.starts, data.columns, len(columns))[1]
    seen = scipy.sparse.csr_array(data.weights.reshape(data.shape))
    return rows, columns, indexing.survey(seen.indptr, seen.indices, len(columns))[1]


def _first_order(loss: Any, left: Array, right: Array, shard: Shard) -> tuple[Any, ...]:
    misfit = shard.data.misfit(loss, left, right)
    return *misfit.gradient, misfit.value


class _Point:
    """A misfit's factors, left on a worker for the products that follow."""

    def __init__(self, loss: Any, left: Array, right: Array, _: Shard | None = None) -> None:
        self._arguments = loss, left, right
        self._shard: Shard | None = None

    def __reduce__(self) -> Any:
        return _Point, self._arguments  # if Dask moves it, the shard does not come along

    def misfit(self, shard: Shard) -> Misfit:
        if shard is not self._shard:
            self._misfit, self._shard = shard.data.misfit(*self._arguments), shard
        return self._misfit


def _on_misfit(call: Call, shard: Shard, point: _Point) -> Any:
    return call(point.misfit(shard))


class ShardedMisfit:
    """`base.Misfit` has the meanings."""

    def __init__(self, shards: Shards, loss: Any, left: Array, right: Array) -> None:
        self._shards = shards
        self._arguments = [(loss, rows, right) for rows in shards.cut(left)]

    @cached_property
    def _first_order(self) -> tuple[Any, ...]:
        return _joined(self._shards.ask([partial(_first_order, *x) for x in self._arguments]))

    @property
    def value(self) -> float:
        return self._first_order[3]

    @property
    def gradient(self) -> tuple[Array, Array, Array]:
        return self._first_order[:3]

    @cached_property
    def _points(self) -> list[Any]:
        return self._shards.keep([partial(_Point, *x) for x in self._arguments])

    def _reduce(self, name: str, by_left: Array | None, *rest: Any) -> Any:
        calls = (methodcaller(name, rows, *rest) for rows in self._shards.cut(by_left))
        return _joined(self._shards.ask([partial(_on_misfit, x) for x in calls], self._points))

    def products(self, by_left: Array | None, by_right: Array | None) -> Products:
        return self._reduce("products", by_left, by_right)

    def curvature_products(self, by_left: Array | None, by_right: Array | None) -> Products:
        return self._reduce("curvature_products", by_left, by_right)

    def hessian(
        self, d_left: Array, d_right: Array, shift: Array, linearised: bool = False
    ) -> tuple[Array, Array, Array]:
        return self._reduce("hessian", d_left, d_right, shift, linearised)


class Sharded(Observations):
    """This process holds no entries, but for the samples behind `summary` and `residual_sample`."""

    in_memory = False

    def __init__(self, shards: Shards, shape: Shape, dtype: Any, tiled: bool) -> None:
        self.shards, self.shape, self.dtype, self.tiled = shards, shape, np.dtype(dtype), tiled
        counts, slots = zip(*shards.ask(_facts), strict=True)
        self.count, self._starts = sum(counts), [0, *np.cumsum(slots).tolist()]

    def _sample(self, size: int) -> tuple[Array, Array, Array]:
        positions, starts = stored.spread(size, self.count, self._starts[-1]), self._starts[:-1]
        parts: list[Any] = [None] * len(starts)
        if positions is not None:
            runs = np.split(positions, np.searchsorted(positions, starts[1:]))
            parts = [run - start for run, start in zip(runs, starts, strict=True)]
        answers = self.shards.ask([_method("entries_at", part) for part in parts])
        rows, *others = zip(*answers, strict=True)
        columns, values, *extras = map(np.concatenate, others)
        shifted = [own + span.start for own, span in zip(rows, self.shards.rows, strict=True)]
        named = dict(zip(self.extra_names, extras, strict=True)) if extras else {}
        return np.concatenate(shifted), columns, tagged(values, named)

    @cached_property
    def summary(self) -> Summary:
        shards = self.shards

        def read(name: str) -> Array:
            return np.unique(np.concatenate(shards.ask(partial(_read_summary, name))))

        sample = self._sample(stored.SUMMARY_SIZE)[2]
        return Summary(sample, partial(read, "extremes"), partial(read, "levels"))

    @property
    def extra_names(self) -> tuple[str, ...]:
        return self.shards.ask(partial(_on_data, attrgetter("extra_names")))[0]

    @cached_property
    def _probe(self) -> tuple[Array, Array, Array]:
        return self._sample(stored.PROBE_SIZE)

    def residual_sample(self, left: Array, right: Array) -> Array:
        return stored.residuals(self._probe, left, right)

    @cached_property
    def coverage(self) -> Coverage:
        answers, n = self.shards.ask(partial(_on_data, _survey)), self.shape[1]
        rows, columns = _joined([answer[:2] for answer in answers])
        ends = np.tile(np.arange(n), len(answers)), np.concatenate([x[2] for x in answers])
        links = scipy.sparse.coo_array((np.ones(len(ends[0]), bool), ends), (n, n))
        labels = connected_components(links, directed=False)[1]
        return Coverage(rows, columns, np.unique(labels[columns > 0]).size)

    @cached_property
    def norm(self) -> float:
        return math.hypot(*self.shards.ask(partial(_on_data, attrgetter("norm"))))

    @cached_property
    def lipschitz(self) -> float:
        return max(self.shards.ask(partial(_on_data, attrgetter("lipschitz"))))

    def misfit(self, loss: Any, left: Array, right: Array) -> Misfit:
        return ShardedMisfit(self.shards, loss, left, right)

    def line(self, pair: Pair, direction: Pair, rough: bool) -> Array:
        lefts = zip(self.shards.cut(pair[0]), self.shards.cut(direction[0]), strict=True)
        calls = [_method("line", (a, pair[1]), (da, direction[1]), rough) for a, da in lefts]
        return np.sum(self.shards.ask(calls), axis=0)

    def products(self, by_left: Array | None, by_right: Array | None, power: int) -> Products:
        calls = [_method("products", rows, by_right, power) for rows in self.shards.cut(by_left)]
        return _joined(self.shards.ask(calls))

    def by_rows(self, function: Call, arguments: Sequence[Any]) -> tuple[Any, list[Any]]:
        return on_workers(self.shards, function, arguments)

    def split(self, loss: Any) -> Splitting:
        return ShardedSplitting(self, loss)

    def with_values(self, shards: Shards) -> Sharded:
        """These cells and weights, with the values that `shards` hold."""
        twin = copy.copy(self)
        twin.shards = shards
        twin.forget_samples()
        return twin

    def forget_samples(self) -> None:
        """Call this when the shards' values have changed."""
        for name in ("summary", "norm", "squares", "_probe"):
            self.__dict__.pop(name, None)

    def _remade(self, calls: Sequence[Call]) -> Sharded:
        shards = self.shards.derived([partial(_remade, call) for call in calls])
        return Sharded(shards, self.shape, self.dtype, self.tiled)

    def _remade_by(self, method: str, *arguments: Any) -> Sharded:
        return self._remade([_method(method, *arguments)] * len(self.shards.rows))

    def linked(self, link: Callable[[Array], Array]) -> Sharded:
        return self._remade_by("linked", link)

    def with_columns(self) -> Sharded:
        return self._remade_by("with_columns")

    def in_columns(self, chosen: Array) -> Sharded:
        return self._remade_by("in_columns", chosen)

    def mapped(self, function: Callable[[Array], Array]) -> Sharded:
        return self._remade_by("mapped", function)

    def _by_rule(self, name: str, rule: Rule, pairs: Sequence[Pair]) -> tuple[Any, ...]:
        call = partial(_ruled, name, rule, [right for _, right in pairs])
        return calls_on_blocks(self.shards, call, [self, *(left for left, _ in pairs)])

    def reweighted(self, rule: Rule, pairs: Sequence[Pair]) -> tuple[Sharded, Any]:
        calls, *held = self._by_rule("reweighted", rule, pairs)
        shards = self.shards.derived([partial(_Reweighted, call) for call in calls], *held)
        total = sum(shards.ask(attrgetter("total")))
        return Sharded(shards, self.shape, self.dtype, self.tiled), total

    def line_sums(self, rule: Rule, pairs: Sequence[Pair]) -> Pair:
        return _joined(self.shards.ask(*self._by_rule("line_sums", rule, pairs)))

    def as_matrix(self, rule: Rule, pairs: Sequence[Pair]) -> Any:
        return self.shards.matrix(self.shards.keep(*self._by_rule("as_matrix", rule, pairs)))

    def hold_out(self, share: float, seed: int) -> tuple[Sharded, Sharded]:
        kept, held = (
            self._remade([partial(_held_out, share, seed, at, side) for at in self._starts[:-1]])
            for side in (0, 1)
        )
        return kept, held
