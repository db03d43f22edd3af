"""Passes over some rows of a sparse matrix, given as CSR `starts` and `columns`.

`rows` is (first, last, bands). Each row is cut into that many equal bands, and a pass takes one
band of every row before the next. Where columns are sorted, it then works on a part of the right
factor that fits in the second-level cache. Within a band it takes short runs, so that what one
step reads is still in the first-level cache for the next. Factors are padded: see `lanes`.
"""

from typing import Any

import numpy as np

from manilr.kernels.compiler import inline, kernel
from manilr.kernels.elementwise import huber_run, line_run
from manilr.kernels.lanes import row_dots, row_gather, row_gather_and_scatter, row_line, row_scatter
from manilr.support.types import Array, Pair

Rows = tuple[int, int, int]
_RUN = 64


@inline
def _band(starts: Array, row: int, band: int, bands: int) -> tuple[int, int]:
    start, count = starts[row], starts[row + 1] - starts[row]
    return start + count * band // bands, start + count * (band + 1) // bands


@kernel
def sample(
    rows: Rows, starts: Array, columns: Array, left: Array, right: Array, out: Array
) -> None:
    """Write the entries of `left @ right.T` that these rows observe."""
    first, last, bands = rows
    buffer = np.empty(4 * _RUN, left.dtype)
    for band in range(bands):
        for row in range(first, last):
            begin, end = _band(starts, row, band, bands)
            for start in range(begin, end, buffer.size):
                count = min(buffer.size, end - start)
                row_dots(columns, start, count, row, (left,), (right,), (buffer,))
                for k in range(count):
                    out[np.uint64(start - starts[first] + k)] = buffer[k]


@kernel
def products(
    rows: Rows, starts: Array, columns: Array, entries: Array, lefts: Pair, rights: Pair
) -> None:
    """With lefts = (L, P) and rights = (R, Q), add G @ R to P and G.T @ L to Q.

    G holds `entries`, or ones if that is empty. A product with no rows is skipped.
    """
    first, last, bands = rows
    buffer = np.ones(4 * _RUN, lefts[0].dtype)
    for band in range(bands):
        for row in range(first, last):
            begin, end = _band(starts, row, band, bands)
            for start in range(begin, end, buffer.size):
                count = min(buffer.size, end - start)
                if entries.size:
                    for k in range(count):
                        buffer[k] = entries[np.uint64(start - starts[first] + k)]
                if len(lefts[1]):
                    row_gather(columns, start, count, row, lefts, rights, (buffer,))
                if len(rights[1]):
                    row_scatter(columns, start, count, row, lefts, rights, (buffer,))


@kernel
def huber_gradient(
    rows: Rows,
    starts: Array,
    columns: Array,
    values: Array,
    weights: Array,
    cap: Any,
    lefts: Pair,
    rights: Pair,
) -> float:
    """The Huber loss and, as in `products`, both products of its gradient, in one pass."""
    first, last, bands = rows
    buffer = np.empty(_RUN, values.dtype)
    left, right = (lefts[0],), (rights[0],)
    total = 0.0
    for band in range(bands):
        for row in range(first, last):
            begin, end = _band(starts, row, band, bands)
            for start in range(begin, end, _RUN):
                count = min(_RUN, end - start)
                row_dots(columns, start, count, row, left, right, (buffer,))
                total += huber_run(buffer, values, weights, start, count, cap)
                row_gather_and_scatter(columns, start, count, row, lefts, rights, (buffer,))
    return total


@kernel
def line(
    rows: Rows,
    starts: Array,
    columns: Array,
    values: Array,
    weights: Array,
    stride: int,
    lefts: Pair,
    rights: Pair,
) -> Array:
    """The sums of `line_run` along (L + t dL) @ (R + t dR).T, for lefts = (L, dL) and so on.

    Each band is taken from one row in `stride`, a different one each time.
    """
    first, last, bands = rows
    size = 4 * _RUN
    terms = np.empty(size, values.dtype), np.empty(size, values.dtype), np.empty(size, values.dtype)
    sums = np.zeros(5)
    for band in range(bands):
        for row in range(first + (band - first) % stride, last, stride):
            begin, end = _band(starts, row, band, bands)
            for start in range(begin, end, size):
                count = min(size, end - start)
                row_line(columns, start, count, row, lefts, rights, terms)
                line_run(terms, values, weights, start, count, sums)
    return sums * stride
