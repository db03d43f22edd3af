"""Dask collections, checked and cut into shards on the workers.

Each takes two rounds. The first checks every piece and returns a few numbers about it. Those
settle the shape, the storage and the rows of each shard, which the second round builds.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from operator import getitem
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from manilr.kernels import indexing
from manilr.observations.dense import Dense
from manilr.observations.extras import broadcast, of_entries
from manilr.observations.inputs import DENSE_FROM, is_dask
from manilr.observations.numbers import (
    as_mask,
    as_numbers,
    broadcast_weights,
    check_any,
    check_finite,
    check_same_shape,
    check_weights,
)
from manilr.observations.sharded.cluster import Shard, Shards, current_client, live_workers
from manilr.observations.sharded.reductions import Sharded
from manilr.observations.sparse import Sparse
from manilr.observations.stored import Stored
from manilr.support.checks import check_indices, check_memory, check_shape
from manilr.support.targets import like
from manilr.support.types import Array, Shape

_LARGEST_SHARD = 2**26  # entries, because building one takes a few times its size
_ROWS_SAMPLED = 1024  # from each partition, to find bounds that even out the shards


def _homes(client: Any, size: int) -> list[str]:
    """The worker of each shard. Every shard returns a right factor, so fewer are better."""
    workers = live_workers(client)
    return workers * -(-size // (_LARGEST_SHARD * len(workers)))


def _shard(data: Stored) -> Shard:
    held = *vars(data).values(), *data.extras.values()
    return Shard(data, sum(x.nbytes for x in held if isinstance(x, np.ndarray)))


def _screened(
    values: Array, seen: Array, weights: Any, place: Callable[[int], str]
) -> tuple[Array, Array | None]:
    """Which of the values in `seen` count, and the weights, which are 0 for the others."""
    seen = seen & ~np.isnan(values)
    if weights is not None:
        weights = np.where(seen, as_numbers(weights, "weights", None), 0).astype(values.dtype)
        seen = check_weights(weights, place) > 0
    check_finite(values, place, seen)
    return seen, weights


class _Block(NamedTuple):
    values: Array
    seen: Array
    weights: Array | None
    extras: dict[str, Array]


def _checked_block(
    names: list[str], first: int, block: Any, mask: Any, weights: Any, *extras: Any
) -> _Block:
    seen = np.ones(block.shape, bool) if mask is None else as_mask(mask, block.shape)
    values, n = as_numbers(block, f"The block of data from row {first}", seen), block.shape[1]

    def place(k: int) -> str:
        return f"cell {first + k // n, k % n}"

    seen, weights = _screened(values, seen, weights, place)
    by_name = dict(zip(names, extras, strict=True))
    return _Block(values, seen, weights, of_entries(by_name, values, seen, place))


def _block_facts(block: _Block) -> tuple[int, list[Any]]:
    """The number of observations, and one of them with its extras."""
    first = np.argmax(block.seen)
    example = [x.flat[first] for x in (block.values, *block.extras.values())]
    return int(np.count_nonzero(block.seen)), example


def _block_shard(tiled: bool, example: list[Any], block: _Block) -> Shard:
    values, seen, weights, extras = block
    if not tiled:
        starts, columns, kept = indexing.compress(values, seen, int(np.count_nonzero(seen)))
        weights = None if weights is None else weights[seen]
        data = Sparse(seen.shape, starts, columns, kept, weights, came_dense=True)
        return _shard(data.with_extras({name: x[seen] for name, x in extras.items()}))
    if not seen.all():
        # Losses are shown an observed entry in place of a gap, and this shard may have none.
        pairs = zip((values, *extras.values()), example, strict=True)
        values, *filled = (np.where(seen, *pair) for pair in pairs)
        weights, extras = (
            seen if weights is None else weights,
            dict(zip(extras, filled, strict=True)),
        )
    return _shard(Dense(values, weights).with_extras({k: x.ravel() for k, x in extras.items()}))


def _as_array(data: Any, name: str) -> Any:
    """A Dask array with dense blocks of known sizes."""
    import dask.array as da

    if scipy.sparse.issparse(getattr(data, "_meta", data)):
        raise ValueError(f"With Dask, {name} must be dense. Give entries to observe_entries.")
    array = (
        data.to_dask_array(lengths=True) if hasattr(data, "to_dask_array") else da.asanyarray(data)
    )
    return array.copy().compute_chunk_sizes() if np.isnan(array.size) else array


def _submitted(client: Any, check: Any, labels: Sequence[int], columns: Sequence[Any]) -> list[Any]:
    """The futures of `check(label, *pieces)`, for the pieces of some aligned collections."""
    import dask

    pieces = [[None] * len(labels) if x is None else _pieces(x) for x in columns]
    task = dask.delayed(check, pure=False)
    return client.compute([task(*each) for each in zip(labels, *pieces, strict=True)])


def _pieces(collection: Any) -> list[Any]:
    # Optimised one at a time, columns would each read their common source again, and those of a
    # frame would each merge partitions their own way.
    pieces = collection.to_delayed(optimize_graph=False)
    return pieces if isinstance(pieces, list) else pieces.ravel().tolist()


def observe(data: Any, mask: Any, weights: Any, extras: dict[str, Any]) -> Sharded:
    """`manilr.observe` for a Dask array or frame. Shards have equal numbers of rows."""
    client, data = current_client(), _as_array(data, "data")
    if data.ndim != 2:
        raise ValueError(f"data must be a 2-D matrix, but its shape is {data.shape}.")
    m, n = shape = check_shape(data.shape)
    if mask is not None:
        mask = _as_array(mask, "mask")
        check_same_shape(mask, "mask", shape)
    if weights is not None:
        weights = broadcast_weights(_as_array(weights, "weights"), shape)
    others = [broadcast(name, _as_array(x, name), shape) for name, x in extras.items()]
    homes = _homes(client, m * n)[:m]
    bounds = [m * k // len(homes) for k in range(len(homes) + 1)]
    chunks = tuple(b - a for a, b in pairwise(bounds)), n
    arrays = [None if x is None else x.rechunk(chunks) for x in (data, mask, weights, *others)]
    blocks = _submitted(client, partial(_checked_block, list(extras)), bounds[:-1], arrays)
    counts, examples = zip(*client.gather(client.map(_block_facts, blocks)), strict=True)
    check_any(sum(counts))
    tiled, example = sum(counts) >= DENSE_FROM * m * n, examples[np.argmax(counts)]
    shards, build = Shards(client, bounds, homes), partial(_block_shard, tiled, example)
    shards.futures = [shards.place(k, build, block) for k, block in enumerate(blocks)]
    del blocks  # so that the workers can drop each one once it is used
    return Sharded(shards, shape, example[0].dtype, tiled)


class _Partition(NamedTuple):
    entries: list[Array]  # rows, columns, values, weights if there are any, and extras
    extent: Shape  # the least shape that holds its indices


def _checked_entries(sizes: Any, names: list[str], k: int, *columns: Any) -> _Partition:
    rows, cols, values, weights, *extras = columns

    def place(at: int) -> str:
        return f"cell ({rows[at]}, {cols[at]})"

    try:
        values = as_numbers(values, "values", None)
        rows, cols = check_indices(rows, sizes[0], "rows"), check_indices(cols, sizes[1], "cols")
        lengths = [len(x) for x in columns if np.ndim(x)]
        if len(set(lengths)) > 1:
            raise ValueError(f"the columns must be of one length, but their lengths are {lengths}.")
        seen, weights = _screened(values, np.ones(values.shape, bool), weights, place)
        known = of_entries(dict(zip(names, extras, strict=True)), values, seen, place)
    except ValueError as error:
        raise ValueError(f"In partition {k}: {error}") from None
    extent = check_shape([int(x.max(initial=0)) + 1 for x in (rows, cols)])
    entries = [rows.astype(np.int32, copy=False), cols.astype(np.int32, copy=False), values]
    entries += [x for x in (weights, *known.values()) if x is not None]
    return _Partition(entries if seen.all() else [x[seen] for x in entries], extent)


def _partition_facts(part: _Partition) -> tuple[int, Array, Shape, Any]:
    rows = part.entries[0]
    picks = np.random.default_rng(0).integers(max(rows.size, 1), size=_ROWS_SAMPLED)
    return rows.size, rows[picks] if rows.size else rows, part.extent, part.entries[2].dtype


def _dealt(bounds: Array, part: _Partition) -> list[list[Array]]:
    """Each shard's share of a partition, in its first order."""
    owners = np.searchsorted(bounds[1:], part.entries[0], "right")
    starts = indexing.row_starts(owners, len(bounds) - 1)
    entries = [indexing.arrange(owners, starts, np.ascontiguousarray(x)) for x in part.entries]
    return [[x[a:b] for x in entries] for a, b in pairwise(starts)]


def _entries_shard(
    span: slice, n: int, dtype: Any, names: list[str], *shares: list[Array]
) -> Shard:
    rows, *others = zip(*shares, strict=True)
    local, height = np.concatenate(rows), span.stop - span.start
    local -= span.start
    starts = indexing.row_starts(local, height)
    vectors = [indexing.arrange(local, starts, like(np.concatenate(x), dtype)) for x in others]
    extras = {name: vectors.pop() for name in reversed(names)}
    return _shard(Sparse((height, n), starts, *vectors).with_extras(extras))


def _aligned(columns: dict[str, Any]) -> list[Any]:
    """Collections that have the same partitions as the values, or None where none was given."""
    values, given = columns["values"], {k: x for k, x in columns.items() if x is not None}
    for name, column in given.items():
        if (dimensions := getattr(column, "ndim", None) or np.ndim(column)) != 1:
            raise ValueError(f"With Dask, {name} must be 1-D, but it is {dimensions}-D.")
    # Columns of one frame, or arrays made from them, are aligned although their sizes are unknown.
    if not all(
        is_dask(x) and x.npartitions == values.npartitions and not _is_sized(x)
        for x in given.values()
    ):
        given = {name: _as_array(column, name) for name, column in given.items()}
        if len({x.size for x in given.values()}) > 1:
            lengths = ", ".join(f"{name} has {x.size:,}" for name, x in given.items())
            raise ValueError(f"The columns must be of one length, but {lengths}.")
        given = {name: x.rechunk(given["values"].chunks) for name, x in given.items()}
    return [given.get(name) for name in columns]


def _is_sized(column: Any) -> bool:
    return hasattr(column, "chunks") and not np.isnan(column.size)


def observe_entries(
    rows: Any, cols: Any, values: Any, shape: Any, weights: Any, extras: dict[str, Any]
) -> Sharded:
    """`manilr.observe_entries` for Dask columns. Shards have about equal numbers of entries."""
    client, sizes = current_client(), (None, None) if shape is None else check_shape(shape)
    given = {"rows": rows, "cols": cols, "values": values, "weights": weights}
    columns = _aligned(given | {f"extras[{name!r}]": x for name, x in extras.items()})
    labels, names = range(columns[2].npartitions), list(extras)
    parts = _submitted(client, partial(_checked_entries, sizes, names), labels, columns)
    facts = client.gather(client.map(_partition_facts, parts))
    counts, samples, extents, dtypes = zip(*facts, strict=True)
    check_any(sum(counts))
    m, n = shape = check_shape(np.max(extents, axis=0) if shape is None else shape)
    check_memory(100 * (m + n), f"A matrix of shape {shape}", "Number the indices from 0.")
    homes, dtype = _homes(client, sum(counts)), np.result_type(*dtypes)
    middles = np.quantile(
        np.concatenate(samples),
        np.arange(1, len(homes) + 1) / len(homes),
        weights=np.repeat(counts, [len(x) for x in samples]),
        method="inverted_cdf",
    )
    bounds = np.unique([0, *middles[:-1], m])
    shards = Shards(client, bounds.tolist(), homes[: len(bounds) - 1])
    parts = client.map(partial(_dealt, bounds), parts, pure=False)
    for k, span in enumerate(shards.rows):
        shares = client.map(getitem, parts, [k] * len(parts))
        shards.futures.append(
            shards.place(k, partial(_entries_shard, span, n, dtype, names), *shares)
        )
    del parts, shares  # so that the workers can drop each one once it is used
    return Sharded(shards, shape, dtype, tiled=False)
