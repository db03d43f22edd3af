"""Passes over rows `first` to `last` of a sparse matrix, given as CSR `starts` and `columns`.

Factors are padded (see `lanes`). A row is taken in short runs, so that the rows of the right
factor that one step reads are still in the first-level cache for the next.
"""

from typing import Any

import numpy as np

from manilr.kernels.compiler import kernel
from manilr.kernels.elementwise import huber_run, line_run
from manilr.kernels.lanes import row_dots, row_gather, row_gather_and_scatter, row_line, row_scatter
from manilr.support.types import Array, Pair

_RUN = 96


@kernel
def sample(first: int, last: int, starts: Array, columns: Array, left: Array, right: Array) -> Array:
    """The entries of `left @ right.T` that these rows observe."""
    out = np.empty(starts[last] - starts[first], left.dtype)
    for row in range(first, last):
        start, count = starts[row], starts[row + 1] - starts[row]
        row_dots(columns, start, count, row, (left,), (right,), (out[start - starts[first] :],))
    return out


@kernel
def products(
    first: int, last: int, starts: Array, columns: Array, entries: Array, lefts: Pair, rights: Pair
) -> None:
    """With lefts = (L, P) and rights = (R, Q), add G @ R to P and G.T @ L to Q.

    G holds `entries`, or ones if that is empty. A product with no rows is skipped.
    """
    buffer = np.ones(_RUN, lefts[0].dtype)
    for row in range(first, last):
        for start in range(starts[row], starts[row + 1], _RUN):
            count = min(_RUN, starts[row + 1] - start)
            if entries.size:
                for k in range(count):
                    buffer[k] = entries[np.uint64(start - starts[first] + k)]
            if len(lefts[1]):
                row_gather(columns, start, count, row, lefts, rights, (buffer,))
            if len(rights[1]):
                row_scatter(columns, start, count, row, lefts, rights, (buffer,))


@kernel
def huber_gradient(
    first: int,
    last: int,
    starts: Array,
    columns: Array,
    values: Array,
    weights: Array,
    cap: Any,
    lefts: Pair,
    rights: Pair,
) -> float:
    """The Huber loss and, as in `products`, both products of its gradient, in one pass."""
    buffer = np.empty(_RUN, values.dtype)
    left, right = (lefts[0],), (rights[0],)
    total = 0.0
    for row in range(first, last):
        for start in range(starts[row], starts[row + 1], _RUN):
            count = min(_RUN, starts[row + 1] - start)
            row_dots(columns, start, count, row, left, right, (buffer,))
            total += huber_run(buffer, values, weights, start, count, cap)
            row_gather_and_scatter(columns, start, count, row, lefts, rights, (buffer,))
    return total


@kernel
def line(
    first: int,
    last: int,
    starts: Array,
    columns: Array,
    values: Array,
    weights: Array,
    lefts: Pair,
    rights: Pair,
) -> Array:
    """The sums of `line_run` along (L + t dL) @ (R + t dR).T, for lefts = (L, dL) and so on."""
    size = 8 * _RUN
    terms = np.empty(size, values.dtype), np.empty(size, values.dtype), np.empty(size, values.dtype)
    sums = np.zeros(5)
    for row in range(first, last):
        for start in range(starts[row], starts[row + 1], size):
            count = min(size, starts[row + 1] - start)
            row_line(columns, start, count, row, lefts, rights, terms)
            line_run(terms, values, weights, start, count, sums)
    return sums
