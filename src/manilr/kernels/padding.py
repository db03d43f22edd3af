"""Factors laid out for the vector kernels: rows padded with zeros to one of a few widths."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from manilr.support.types import Array

UNROLLED = (32, 64, 96, 128, 192, 256)  # bytes. Wider rows are whole cache lines.
CACHE_LINE = 64
_FEW = 2048  # numbers, which take less time to read unaligned than to align


@cache
def _padded_width(columns: int, dtype: Any) -> int:
    itemsize = np.dtype(dtype).itemsize
    size = columns * itemsize
    return next((x for x in UNROLLED if x >= size), size + -size % CACHE_LINE) // itemsize


def padded_zeros(rows: int, columns: int, dtype: Any, slots: int = 1) -> Array:
    """Zeros that start on a cache line, unless they are few. Each row has `slots` runs of
    `columns`, each padded."""
    width = slots * _padded_width(columns, dtype)
    if rows * width <= _FEW:
        return np.zeros((rows, width), dtype)
    raw = np.zeros(rows * width + CACHE_LINE, dtype)
    start = -raw.ctypes.data % CACHE_LINE // raw.itemsize
    return raw[start : start + rows * width].reshape(rows, width)


def table(factors: Sequence[Array], dtype: Any, spare: int = 0) -> Array:
    """`spare` slots of zeros, and then factors of one shape, all padded and side by side."""
    rows, columns = factors[0].shape
    out = padded_zeros(rows, columns, dtype, spare + len(factors))
    width = _padded_width(columns, dtype)
    for slot, factor in enumerate(factors, spare):
        out[:, slot * width : slot * width + columns] = factor
    return out


def panels(table: Array) -> list[tuple[int, int]]:
    """The offsets and widths in which a product with `table` is best done, one after another.

    Each stays in registers on the left, and has a better chance of staying in cache on the right.
    """
    width, most = table.shape[1], UNROLLED[-1] // table.itemsize
    return [(start, min(most, width - start)) for start in range(0, width, most)]
