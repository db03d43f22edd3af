"""Who rated what, as features. People choose what to rate, so the choice shows their taste.

A line's features are the sum of a vector for each line that it meets, as in SVD++ (Koren, 2008),
and the logarithm of their number. The vectors are singular vectors of the pattern.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from manilr.observations import Observations
from manilr.strategy import diagnostics
from manilr.strategy.spectral import leading_triplets
from manilr.support.types import Array

_EVENED = 0.375  # The pattern is divided by this power of each line's count, before its SVD.
_SHRUNK = 0.6  # A sum is divided by this power of its length: between SVD++'s root and a mean.
_MOST_EACH = 8  # features for each factor
_WORK = 2 * 10**9  # entries times features. A larger fit has too few turns to hide their cost.
_ACCURACY = 0.04  # Only their span matters, and only roughly.


@dataclass(frozen=True, eq=False)
class Pattern:
    """An affine map of a line's pattern. `vectors` has a row for each line of the other side.

    A count outside the fit's `counts`, the least and the greatest, is taken for the nearer.
    """

    vectors: Array
    by_count: Array
    base: Array
    counts: Array

    def of(self, sums: Array, counts: Array) -> Array:
        """For lines with these `sums` of the vectors, over so many entries."""
        counts = np.clip(counts, *self.counts).astype(sums.dtype)[:, None]
        return sums * counts**-_SHRUNK + np.log(counts) * self.by_count + self.base

    def of_rows(self, matrix: Any) -> Array:
        """For the rows of a CSR matrix, whose last columns may be newer than the vectors."""
        known = matrix[:, : len(self.vectors)].astype(self.vectors.dtype)
        known.data[:] = 1
        return self.of(known @ self.vectors, np.diff(matrix.indptr))

    def times(self, weights: Array) -> Pattern:
        parts = (x @ weights.astype(x.dtype) for x in (self.vectors, self.by_count, self.base))
        return Pattern(*parts, self.counts)  # type: ignore[call-arg]


def _standardised(seen: Observations, side: int, vectors: Array) -> tuple[Pattern, Array]:
    counts, vectors = seen.totals[side], np.pad(vectors, ((0, 0), (0, 1)))
    active, last = counts > 0, np.eye(vectors.shape[1], dtype=vectors.dtype)[-1]
    raw = Pattern(vectors, last, 0 * last, np.array([counts[active].min(), counts.max()]))
    values = raw.of(seen.sums_for(side, vectors), counts)
    centre = values.mean(axis=0, where=active[:, None], dtype=np.float64).astype(values.dtype)
    values -= centre
    values[~active] = 0
    spreads = np.sqrt(np.einsum("ij,ij->j", values, values) / np.float32(active.sum()))
    scales = np.divide(1, spreads, out=0 * spreads, where=spreads > 1e-4 * np.abs(centre))
    values *= scales
    return replace(raw, base=-centre).times(np.diag(scales)), values


def pattern_features(seen: Observations, rank: int) -> list[tuple[Pattern, Array]] | None:
    """The map and the features of the rows, and of the columns. None if the pattern looks random.

    There are so few that their regression costs less than the rest of a turn.
    """
    each = min(_MOST_EACH, math.sqrt(seen.count / sum(seen.extent)))
    count = min(int(rank * each), min(seen.extent) // 4, max(rank, _WORK // seen.count))
    if count < 2 or diagnostics.is_scattered(seen, margin=1.0):
        return None
    a, b = (np.maximum(x, 1).astype(seen.dtype) ** -_EVENED for x in seen.totals)
    products, rng = partial(seen.products, power=0), np.random.default_rng(0)
    left, _, right = leading_triplets(products, (a, b), count - 1, rng, _ACCURACY)
    return [_standardised(seen, 0, right * b[:, None]), _standardised(seen, 1, left * a[:, None])]
