"""Calls on shards that live on a Dask cluster.

Arguments travel inside their tasks and are never scattered. So the scheduler knows how to make
everything again, and it replaces what a dead worker held without any help from here.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any
from uuid import uuid4

import numpy as np

from manilr.kernels.threads import using_threads
from manilr.observations.stored import Stored
from manilr.support.checks import warn
from manilr.support.extras import require
from manilr.support.types import Array

Call = Callable[..., Any]
_PATIENCE_SECONDS = 30


def current_client() -> Any:
    try:
        return require("distributed", "dask").get_client()
    except ValueError:
        raise ValueError(
            "Dask data is solved on a cluster, and there is no client. Start one with "
            "dask.distributed.Client(), or call .compute() on the data to solve it here."
        ) from None


def live_workers(client: Any) -> list[str]:
    """The workers' addresses, once there is at least one."""
    while not (workers := client.nthreads()):
        # An adaptive cluster starts no worker until a task is waiting for one.
        errand = client.submit(int, pure=False)
        try:
            errand.result(timeout=_PATIENCE_SECONDS)
        except TimeoutError:
            warn("The Dask cluster has no workers yet. Waiting for one; cluster.scale starts them.")
            errand.result()
    return sorted(workers)


@dataclass(eq=False)
class Shard:
    """What a worker holds: some rows, and the bytes that it shares with no other shard."""

    data: Stored
    nbytes: int
    turn: int = 0  # how many times the data has been rewritten in place

    def __sizeof__(self) -> int:
        return self.nbytes  # by which Dask decides to leave it where it is


def _run(call: Call, rivals: int, errors: Any, *held: Any) -> Any:
    """`call(*held)` on its share of the worker's threads, with the client's NumPy error state."""
    threads = require("distributed", "dask").get_worker().state.nthreads
    with using_threads(max(threads // rivals, 1)), np.errstate(**errors):
        return call(*held)


def _answer(call: Call, turn: int, shard: Shard, *held: Any) -> tuple[str, bool, Any]:
    current = shard.turn == turn
    address = require("distributed", "dask").get_worker().address
    return address, current, call(shard, *held) if current else None


class Shards:
    """The future of each `Shard`, the rows that it covers, and the worker that it was last on.

    Dask remakes a lost shard as it was at turn 0. If `turn` is later, `revive(k)` gives the call
    that brings shard k up to date.
    """

    turn = 0
    revive: Callable[[int], Call]

    def __init__(self, client: Any, bounds: Sequence[int], homes: list[str]) -> None:
        self.client, self.homes = client, homes
        self.rows = [slice(*pair) for pair in pairwise(bounds)]
        self.futures: list[Any] = []

    def place(self, k: int, call: Call, *held: Any) -> Any:
        """The future of `call(*held)`, on the worker of shard k while that lives."""
        import dask

        task = partial(_run, call, self.homes.count(self.homes[k]), np.geterr())
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": 2**62}):
            return self.client.submit(
                task,
                *held,
                key=f"manilr-{uuid4().hex}",
                workers=[self.homes[k]],
                allow_other_workers=True,
            )

    def keep(self, calls: Sequence[Call], *held: Sequence[Any]) -> list[Any]:
        """The futures of `calls[k](shard, *kept)`, whose values stay on the workers. `held` are
        earlier results of this."""
        own = zip(calls, self.futures, *held, strict=True)
        return [self.place(k, *each) for k, each in enumerate(own)]

    def derived(self, calls: Sequence[Call], *held: Sequence[Any]) -> Shards:
        """The shards that `calls` make from these."""
        twin = copy.copy(self)
        twin.futures, twin.turn = self.keep(calls, *held), 0
        return twin

    def ask(self, calls: Call | Sequence[Call], *held: Sequence[Any]) -> list[Any]:
        """`calls[k](shard, *kept)` for each shard, where `held` are results of `keep`."""
        each = calls if isinstance(calls, Sequence) else [calls] * len(self.rows)
        answers: dict[int, Any] = {}
        lost: set[int] = set()
        while waiting := [k for k in range(len(each)) if k not in answers]:
            futures = []
            for k in waiting:
                call = partial(_answer, each[k], self.turn)
                call = partial(_after, self.revive(k), call) if k in lost else call
                futures.append(self.place(k, call, self.futures[k], *(x[k] for x in held)))
            for k, (home, current, answer) in zip(
                waiting, self.client.gather(futures), strict=True
            ):
                self.homes[k] = home
                if current:
                    answers[k] = answer
                else:
                    lost.add(k)
        return [answers[k] for k in range(len(each))]

    def cut(self, factor: Array | None) -> list[Any]:
        """Each shard's rows of a left factor."""
        return [None if factor is None else np.asarray(factor)[rows] for rows in self.rows]

    def matrix(self, blocks: Sequence[Any]) -> Any:
        """A Dask array from the futures of each shard's rows, with their count `nnz`."""
        import dask.array as da

        facts = self.client.gather([self.place(k, _facts, x) for k, x in enumerate(blocks)])
        counts, shapes, metas = zip(*facts, strict=True)
        name = f"outliers-{uuid4().hex}"
        graph = {(name, k, 0): block for k, block in enumerate(blocks)}
        chunks = tuple(m for m, _ in shapes), shapes[0][1:]
        matrix: Any = da.Array(graph, name, chunks, meta=metas[0])
        matrix.nnz = sum(counts)
        return matrix


def _after(first: Call, second: Call, shard: Shard, *held: Any) -> Any:
    first(shard)
    return second(shard, *held)


def _facts(block: Any) -> tuple[int, Any, Any]:
    count = block.nnz if hasattr(block, "nnz") else np.count_nonzero(block)
    return int(count), block.shape, block[:0, :0].copy()
