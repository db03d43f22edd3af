"""Arrays whose rows stay on the workers, beside the entries of those rows.

Each is the result of a task on earlier ones, so Dask makes a lost block again by replaying them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from manilr.observations.sharded.cluster import Shard, Shards
from manilr.support.types import Array

Recipe = Callable[[Sequence[Any]], Any]  # a block of an argument, from the task's dependencies


class Resident:
    """Array number `index` of what a `by_rows` left on each worker."""

    def __init__(self, shards: Shards, futures: list[Any], index: int, empty: Array) -> None:
        self._shards, self._futures, self._index = shards, futures, index
        self.shape, self.dtype = (shards.rows[-1].stop, *empty.shape[1:]), empty.dtype

    def __len__(self) -> int:
        return self.shape[0]

    @cached_property
    def _fetched(self) -> Array:
        return np.concatenate(self.by_rows(lambda block: ((), block), [self])[1])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self._fetched, dtype, copy=copy)

    def take(self, rows: Array, axis: int = 0) -> Array:
        """These rows, which are in rising order."""
        runs = np.split(rows, np.searchsorted(rows, [span.start for span in self._shards.rows[1:]]))
        own = [run - span.start for run, span in zip(runs, self._shards.rows, strict=True)]
        calls = [partial(_taken, self._index, positions) for positions in own]
        return np.concatenate(self._shards.ask(calls, self._futures))

    def by_rows(self, function: Any, arguments: Sequence[Any]) -> tuple[Any, list[Any]]:
        return on_workers(self._shards, function, arguments)


def _taken(index: int, rows: Array, _: Shard, made: Any) -> Array:
    return made[0][index][rows]


def _recipes(shards: Shards, argument: Any, held: list[Any]) -> list[Recipe]:
    """What is on the workers already joins `held`, and anything else travels in the recipes."""
    at = len(held)
    if isinstance(argument, Resident):
        held.append(argument._futures)
        index = argument._index
        return [lambda held: held[at][0][index]] * len(shards.rows)
    if hasattr(argument, "shards"):
        held.append(argument.shards.futures)
        return [lambda held: held[at].data] * len(shards.rows)
    blocks = (argument[rows] for rows in shards.rows)
    return [partial(_sent, x if x.strides[0] else x[:1], x.shape) for x in blocks]


def _sent(distinct: Array, shape: tuple[int, ...], _: Any) -> Array:
    """Of rows that are all one row in memory, only that one travels."""
    return distinct if distinct.shape == shape else np.broadcast_to(distinct, shape)


def _applied(function: Any, recipes: Sequence[Recipe], _: Shard, *held: Any) -> Any:
    return function(*(recipe(held) for recipe in recipes))


def calls_on_blocks(shards: Shards, function: Any, arguments: Sequence[Any]) -> tuple[Any, ...]:
    """The arguments of `Shards.keep` or `ask` that apply `function` to each block of rows."""
    held: list[Any] = []
    recipes = zip(*[_recipes(shards, argument, held) for argument in arguments], strict=True)
    return [partial(_applied, function, own) for own in recipes], *held


def _reply(_: Shard, made: Any) -> tuple[list[Array], Any]:
    return [array[:0].copy() for array in made[0]], made[1]


def on_workers(shards: Shards, function: Any, arguments: Sequence[Any]) -> tuple[Any, list[Any]]:
    """`support.blocks.by_rows` on these shards."""
    futures = shards.keep(*calls_on_blocks(shards, function, arguments))
    empties, answers = zip(*shards.ask(_reply, futures), strict=True)
    arrays = tuple(Resident(shards, futures, *item) for item in enumerate(empties[0]))
    return arrays, list(answers)
