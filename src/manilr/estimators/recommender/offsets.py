"""Offsets of users and items that have few ratings, and so must not be taken at face value."""

from dataclasses import replace

import numpy as np
import pandas as pd

from manilr.estimators.recommender.ratings import Ratings
from manilr.result import Offsets, Result
from manilr.support.types import Array

_STRONGEST = 25.0  # ratings' worth of pull towards zero
_SWEEPS = 10


def pull_towards_zero(offsets: Array, counts: Array) -> float:
    """How many ratings' worth of prior these unpenalised offsets call for.

    The square of one that rests on n ratings is on average `signal + noise / n`. A regression
    finds the two terms, and their ratio is the answer.
    """
    if np.ptp(counts) == 0 or not offsets.any():
        return 0.0
    terms = np.column_stack([np.ones(len(counts)), 1 / counts]) * np.sqrt(counts)[:, None]
    signal, noise = np.linalg.lstsq(terms, offsets**2 * np.sqrt(counts))[0]
    return float(np.clip(noise / signal, 0, _STRONGEST)) if signal > 0 else _STRONGEST


def tempered(result: Result, ratings: Ratings) -> Result:
    """`result` with shrunken offsets, so that one glowing rating cannot top every list."""
    assert result.offsets is not None
    matrix, mean, sides = ratings.matrix, result.offsets.mean, list(result.offsets[1:])
    counts = np.diff(matrix.indptr), np.bincount(matrix.indices, minlength=matrix.shape[1])
    for k, (side, count) in enumerate(zip(sides, counts, strict=True)):
        # Offsets with few ratings can be far out, so they do not get to set the centre.
        centre = float(np.average(side, weights=np.minimum(count, _STRONGEST)))
        kept = count / (count + pull_towards_zero(side - centre, count))
        mean, sides[k] = mean + centre, ((side - centre) * kept).astype(side.dtype)
    return replace(result, offsets=Offsets(mean, *sides))


def bias_only(ratings: Ratings, users: pd.Index, items: pd.Index, clip: bool = True) -> Array:
    """The usual baseline: the mean, plus ridge-penalised offsets of the user and the item."""
    entries, (m, n) = ratings.matrix.tocoo(), ratings.matrix.shape
    mean, (rows, cols) = entries.data.mean(), entries.coords
    # One more place on each side stays zero, and is where the position -1 leads.
    by_user, by_item = np.zeros(m + 1), np.zeros(n + 1)
    counts = np.bincount(rows, minlength=m + 1), np.bincount(cols, minlength=n + 1)
    for _ in range(_SWEEPS):
        by_item = np.bincount(cols, entries.data - mean - by_user[rows], n + 1) / (counts[1] + 5)
        by_user = np.bincount(rows, entries.data - mean - by_item[cols], m + 1) / (counts[0] + 5)
    rows, cols = ratings.users.get_indexer(users), ratings.items.get_indexer(items)
    predictions = mean + by_user[rows] + by_item[cols]
    return np.clip(predictions, entries.data.min(), entries.data.max()) if clip else predictions
