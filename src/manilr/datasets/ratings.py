"""Synthetic star ratings of any size, made a chunk of rows at a time.

Rows' counts are log-normal and columns' follow a power law. At the default size, the median row
has about 100 entries, and the busiest column several hundred times as many as the median one.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from manilr.lowrank import LowRank
from manilr.result import with_offsets
from manilr.support.checks import (
    check_count,
    check_memory,
    check_number,
    check_rank,
    check_shape,
    generator,
)
from manilr.support.extras import require
from manilr.support.types import Array, Seed, Shape

Entries = tuple[Array, Array, Array]

_CHUNK = 2**20  # entries, roughly
_ROW_SPREAD = 1.25  # the standard deviation of the logarithm of a row's count
_HEAD = 0.025  # popularity falls as (x + _HEAD)**-2, from the first column at 0 to the last at 1
_MEAN, _OFFSETS, _TASTE = 3.6, 0.4, 0.55  # in stars; the last two are standard deviations


@dataclass(frozen=True, eq=False)
class SyntheticRatings:
    """What `make_ratings` returns. Iterating over it gives chunks of ``(rows, cols, values)``.

    Indices are int32 and values float32. A chunk holds whole rows, and no cell is repeated.

    Attributes
    ----------
    shape : (int, int)
    count : int
    truth : LowRank
        The ratings before noise and rounding, with two components for the offsets.
    """

    shape: Shape
    count: int
    _rank: int
    _noise: float
    _seed: int

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=stream))

    @cached_property
    def truth(self) -> LowRank:
        rng, strengths = self._rng(0), np.arange(1, self._rank + 1) ** -0.5
        left, right = (rng.standard_normal((k, self._rank + 1), np.float32) for k in self.shape)
        left[:, 1:] *= _TASTE * strengths / np.linalg.norm(strengths)
        offsets = _MEAN + _OFFSETS * left[:, 0], _OFFSETS * right[:, 0]
        return LowRank(*with_offsets(left[:, 1:], right[:, 1:], *offsets))

    @cached_property
    def _starts(self) -> Array:
        """Where each row begins. Every row has an entry, if there are enough."""
        (m, n), rng = self.shape, self._rng(1)
        appetites = rng.lognormal(0, _ROW_SPREAD, m)
        counts = np.full(m, int(self.count >= m))
        while missing := self.count - int(counts.sum()):  # what a full row cannot take moves on
            shares = appetites * (counts < n)
            counts = np.minimum(counts + rng.multinomial(missing, shares / shares.sum()), n)
        return np.concatenate([[0], np.cumsum(counts)])

    @cached_property
    def _bounds(self) -> Array:
        firsts = np.searchsorted(self._starts, np.arange(0, self.count, _CHUNK))
        return np.unique([*firsts, self.shape[0]])

    @cached_property
    def _by_popularity(self) -> Array:
        return self._rng(2).permutation(self.shape[1]).astype(np.int32)

    def __len__(self) -> int:
        return len(self._bounds) - 1

    def __iter__(self) -> Iterator[Entries]:
        return map(self._chunk, range(len(self)))

    def _chunk(self, k: int) -> Entries:
        (first, last), n, rng = self._bounds[k : k + 2], self.shape[1], self._rng(3, k)
        starts = self._starts[first : last + 1] - self._starts[first]
        counts = np.diff(starts)
        rows, length = np.repeat(np.arange(first, last), counts), np.repeat(counts, counts)
        place = np.arange(starts[-1]) - np.repeat(starts[:-1], counts)
        # One draw from each of a row's equally likely strata, so that its draws are in order.
        u = (place + rng.random(place.size)) / length
        spare = np.clip((n * _HEAD * u / (1 + _HEAD - u)).astype(np.int64) - place, 0, n - length)
        # A draw that repeats the one before it moves on to the next column.
        cols = self._by_popularity[np.maximum.accumulate(spare + rows * n) - rows * n + place]
        values = self.truth.at(rows, cols) + self._noise * rng.standard_normal(len(u), np.float32)
        return rows.astype(np.int32), cols, np.clip(np.rint(values), 1, 5)

    def entries(self) -> Entries:
        """All of ``(rows, cols, values)``, which take 12 bytes an entry."""
        check_memory(12 * self.count, f"Holding {self.count:,} ratings", "Iterate, or use to_dask.")
        rows, cols, values = (np.empty(self.count, t) for t in (np.int32, np.int32, np.float32))
        for start, chunk in zip(self._starts[self._bounds[:-1]], self, strict=True):
            span = slice(start, start + len(chunk[0]))
            rows[span], cols[span], values[span] = chunk
        return rows, cols, values

    def to_dask(self) -> Entries:
        """``(rows, cols, values)`` as Dask arrays, whose chunks are made on the workers."""
        dask, da = require("dask", "dask"), require("dask.array", "dask")
        recipe = dask.delayed(SyntheticRatings)(
            self.shape, self.count, self._rank, self._noise, self._seed
        )
        chunks = [dask.delayed(SyntheticRatings._chunk)(recipe, k) for k in range(len(self))]
        sizes = np.diff(self._starts[self._bounds]).tolist()

        def column(k: int, dtype: Any) -> Any:
            pairs = zip(chunks, sizes, strict=True)
            return da.concatenate([da.from_delayed(x[k], (size,), dtype) for x, size in pairs])

        return column(0, np.int32), column(1, np.int32), column(2, np.float32)


def make_ratings(
    shape: Shape = (480_189, 17_770),
    count: int = 100_000_000,
    *,
    rank: int = 16,
    noise: float = 0.8,
    random_state: Seed = None,
) -> SyntheticRatings:
    """Synthetic ratings of 1 to 5 stars, with a few very busy rows and columns.

    The defaults are the size of the Netflix Prize data. Nothing is made until it is asked for.

    Parameters
    ----------
    shape : (int, int)
    count : int
        The number of ratings.
    rank : int, default 16
        The rank of the tastes, which come on top of an offset for each row and column.
    noise : float, default 0.8
        The standard deviation of the Gaussian noise that is added before rounding, in stars.
    random_state : int or Generator, optional

    Returns
    -------
    SyntheticRatings
        Iterate over it for chunks, or call ``entries()`` or ``to_dask()``.

    Examples
    --------
    >>> rows, cols, values = make_ratings((500, 200), 10_000, random_state=0).entries()
    >>> len(values), float(values.min()), float(values.max())
    (10000, 1.0, 5.0)
    """
    m, n = shape = check_shape(shape)
    rank, noise = check_rank(rank, shape), check_number(noise, "noise")
    if (count := check_count(count, "count")) > m * n:
        raise ValueError(f"count={count:,} is more than the {m * n:,} cells of shape {shape}.")
    check_memory(8 * (m + n) * (rank + 8), f"Ratings of shape {shape}", "Use a smaller one.")
    return SyntheticRatings(shape, count, rank, noise, int(generator(random_state).integers(2**63)))
