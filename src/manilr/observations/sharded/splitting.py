"""The ALM loop's split variable and multipliers, which stay beside their shards.

They are rewritten in place, so Dask cannot replay them. A shard that was lost comes back with
multipliers of zero, and repeats the latest update: a warm restart of its rows from the factors.
"""

from __future__ import annotations

import math
from functools import partial
from operator import getitem
from typing import TYPE_CHECKING, Any

import numpy as np

from manilr.observations.base import Residuals
from manilr.observations.sharded.cluster import Call, Shard
from manilr.observations.splitting import StoredSplitting
from manilr.support.summary import robust_scale
from manilr.support.types import Array, Pair

if TYPE_CHECKING:
    from manilr.observations.sharded.reductions import Sharded

Norms = dict[float, Array]  # of whole columns, for each step at which they are needed


class _Part(StoredSplitting):
    """One shard's splitting. Columns cross shards, so their norms come from the client."""

    norms: Norms

    def own_norms(self, pair: Pair, step: float) -> Array:
        return super()._group_norms(pair, step)

    def _group_norms(self, pair: Pair, step: float) -> Array:
        return self.norms[step] if self.norms else self.own_norms(pair, step)


class _SplitShard(Shard):
    """Its data is the target that the matrix fits next."""

    def __init__(self, loss: Any, shard: Shard) -> None:
        self.part = _Part(shard.data, loss)
        super().__init__(self.part.target, 2 * shard.data.values.nbytes)


def _squared_norms(pair: Pair, steps: list[float], shard: _SplitShard) -> Array:
    return np.array([shard.part.own_norms(pair, step) ** 2 for step in steps])


def _update(turn: int, norms: Norms, arguments: Any, shard: _SplitShard) -> Residuals:
    shard.turn, shard.part.norms = -1, norms  # a copy taken meanwhile must not pass for current
    residuals = shard.part.update(*arguments)
    shard.turn = turn
    return residuals


def _finish(norms: Norms, arguments: Any, shard: _SplitShard) -> tuple[float, Any]:
    shard.part.norms = norms
    return shard.part.finish(*arguments)


class ShardedSplitting:
    """`base.Splitting` has the meanings."""

    def __init__(self, data: Sharded, loss: Any) -> None:
        self._data, self._by_columns = data, loss.groups == "columns"
        self._shards = data.shards.derived([partial(_SplitShard, loss)] * len(data.shards.rows))
        self.target = data.with_values(self._shards)

    def _norms(self, left: Array, right: Array, steps: list[float]) -> Norms:
        if not self._by_columns:
            return {}
        calls = [partial(_squared_norms, (rows, right), steps) for rows in self._shards.cut(left)]
        return dict(zip(steps, np.sqrt(sum(self._shards.ask(calls))), strict=True))

    def _total(self, losses: Any) -> float:
        """With the norms of whole columns, each shard reports the whole loss."""
        return float(losses[0] if self._by_columns else sum(losses))

    def update(
        self, left: Array, right: Array, step: float, next_step: float, dual_step: float
    ) -> Residuals:
        shards, norms = self._shards, self._norms(left, right, [step])
        calls: list[Call] = [
            partial(_update, shards.turn + 1, norms, (rows, right, step, next_step, dual_step))
            for rows in shards.cut(left)
        ]
        violations, multipliers, losses = zip(*shards.ask(calls), strict=True)
        shards.turn, shards.revive = shards.turn + 1, calls.__getitem__
        self.target.forget_samples()
        return Residuals(math.hypot(*violations), math.hypot(*multipliers), self._total(losses))

    def noise(self, left: Array, right: Array) -> float:
        return robust_scale(self._data.residual_sample(left, right))

    def finish(self, left: Array, right: Array, step: float) -> tuple[float, Any]:
        shards, norms = self._shards, self._norms(left, right, [step, 0])
        ends = shards.keep([partial(_finish, norms, (x, right, step)) for x in shards.cut(left)])
        losses, outliers = (
            [shards.place(k, getitem, end, item) for k, end in enumerate(ends)] for item in (0, 1)
        )
        return self._total(shards.client.gather(losses)), shards.matrix(outliers)
