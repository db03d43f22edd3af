"""Kernels that arrange entries: sorting them into rows, and finding connected blocks."""

import numpy as np

from manilr.kernels.compiler import inline, kernel
from manilr.support.types import Array


@inline
def _root(parents: Array, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


def survey(starts: Array, columns: Array, width: int) -> tuple[Array, Array]:
    """Each column's count, and a label that columns linked by rows have in common."""
    # Making arrays inside a kernel would double its compile time.
    counts, parents = np.zeros(width, np.int32), np.arange(width, dtype=np.int32)
    _survey(starts, columns, counts, parents)
    return counts, parents


@kernel
def _survey(starts: Array, columns: Array, counts: Array, parents: Array) -> None:
    for row in range(starts.size - 1):
        root = -1
        for k in range(starts[row], starts[row + 1]):
            column = np.uint32(columns[np.uint64(k)])
            counts[column] += 1
            if parents[column] != root:
                other = _root(parents, parents[column])
                root = other if root < 0 else root
                parents[max(root, other)] = root = min(root, other)
                parents[column] = root
    for node in range(parents.size):  # a parent precedes its children, so it has its root already
        parents[node] = parents[parents[node]]


@kernel
def heaviest_cell(starts: Array, columns: Array, weights: Array, width: int) -> float:
    """The largest total weight of a cell's entries. Empty weights are all 1."""
    totals, most = np.zeros(width), 0.0
    for row in range(starts.size - 1):
        for k in range(starts[row], starts[row + 1]):
            totals[columns[k]] += weights[k] if weights.size else 1.0
        for k in range(starts[row], starts[row + 1]):
            most, totals[columns[k]] = max(most, totals[columns[k]]), 0.0
    return most


@kernel
def row_starts(rows: Array, height: int) -> Array:
    """The CSR starts of entries that lie in these rows."""
    starts = np.zeros(height + 1, np.int64)
    for row in rows:
        starts[row + 1] += 1
    for row in range(height):
        starts[row + 1] += starts[row]
    return starts


@kernel
def arrange(rows: Array, starts: Array, items: Array) -> Array:
    """`items` in order of their rows: a stable counting sort, with no array of positions."""
    ends, out = starts.copy(), np.empty(items.size, items.dtype)
    row, at = 0, 0
    for k in range(items.size):
        if rows[k] != row:  # most data comes in order, and would wait for each count to be stored
            ends[row], row = at, rows[k]
            at = ends[row]
        out[at] = items[k]
        at += 1
    return out


def numbered(ids: Array, low: int, span: int) -> tuple[Array, Array]:
    """A number for each of these integers from `low` on, in order of first appearance, and the
    distinct ones in that order. A table with `span` slots is ten times as fast as hashing."""
    codes, distinct = np.empty(ids.size, np.int32), np.empty(span, ids.dtype)
    count = _number(ids, low, np.full(span, -1, np.int32), codes, distinct)
    return codes, distinct[:count].copy()


@kernel
def _number(ids: Array, low: int, table: Array, codes: Array, distinct: Array) -> int:
    count = 0
    for k in range(ids.size):
        slot = np.uint64(ids[k] - low)
        if table[slot] < 0:
            table[slot], distinct[count] = count, ids[k]
            count += 1
        codes[k] = table[slot]
    return count


def compress(values: Array, seen: Array, count: int) -> tuple[Array, Array, Array]:
    """The CSR starts, columns and values of the cells of a dense array where `seen` holds."""
    starts = np.zeros(len(values) + 1, np.int64)
    # One spare slot lets the loop write always and advance sometimes, without a branch.
    columns, kept = np.empty(count + 1, np.int32), np.empty(count + 1, values.dtype)
    _compress(values, seen, starts, columns, kept)
    return starts, columns[:count], kept[:count]


@kernel
def _compress(values: Array, seen: Array, starts: Array, columns: Array, kept: Array) -> None:
    at = 0
    for row in range(values.shape[0]):
        for column in range(values.shape[1]):
            columns[at], kept[at] = column, values[row, column]
            at += seen[row, column]
        starts[row + 1] = at
