"""What a log's values are, ratings or clicks, and how much each says that a user wants an item."""

import numpy as np
import pandas as pd
import scipy.sparse

from manilr.observations.sparse import Sparse
from manilr.support.checks import warn
from manilr.support.types import Array

FEEDBACK = ("auto", "ratings", "implicit")

_DISLIKE = -0.5  # the target of the lowest rating, where that of the highest is 1
_UNRATED = 0.5  # about that of a typical rating
_JUDGED = 2**16  # values, which show a distribution's shape
_BUSY, _POPULAR = 0.25, 0.15  # powers; the best on held-out clicks, dense and sparse alike
_MOST_STARS = 10
_MOST_LEVELS = 2 * _MOST_STARS + 2  # half stars from 0, and the code
_SKEWED = 2.0  # an exponential's skewness. Ratings lean the other way.


def _sample(values: Array) -> Array:
    sample = values[:: 1 + len(values) // _JUDGED]
    return sample[~np.isnan(sample)].astype(np.float64)


def are_counts(values: Array) -> bool:
    """Whether they have no negative value, and a long upper tail beyond any scale of stars."""
    sample = _sample(values)
    if not sample.size or sample.min() < 0 or sample.max() <= _MOST_STARS:
        return False
    return bool(np.mean((sample - sample.mean()) ** 3) > _SKEWED * sample.std() ** 3)


def _code_for_unrated(values: Array) -> float | None:
    """A 0 or -1 just below a scale whose ratings thin out towards it, or stop short of it."""
    levels, counts = np.unique(_sample(values), return_counts=True)
    if len(levels) < 4 or levels[0] not in (-1, 0) or levels[1] < 0 or levels[-1] < 4:
        return None
    steps, rising = np.diff(levels), levels[1:][counts[1:].argmax()] > levels[-1] / 2
    apart = levels[0] < 0 and steps[0] > 1.5 * steps[1:].min() and counts[0] > 1
    common = rising and len(levels) <= _MOST_LEVELS and counts[0] > max(2 * counts[1], 10)
    return float(levels[0]) if apart or common else None


def warn_if_not_ratings(matrix: scipy.sparse.csr_array) -> None:
    values, (users, items) = matrix.data, matrix.shape
    if len(values) == users * items and values.min() == 0 and np.mean(values == 0) > 0.5:
        warn(
            "Every user has rated every item, mostly with 0, so no item is left to list. If 0 "
            'means "not picked", use feedback="implicit" (--feedback implicit).'
        )
    elif are_counts(values):
        warn(
            "The values look like counts, whose few large ones would rule a fit of ratings. For "
            'good lists, use feedback="implicit" (--feedback implicit).'
        )
    elif (code := _code_for_unrated(values)) is not None:
        warn(
            f"{np.count_nonzero(values == code):,} ratings are {code:g}, which looks like a code "
            f'for "seen, but not rated". If it is, make them NaN (--missing {code:g}): they then '
            "count as seen."
        )


def from_a_table(users: pd.Index, items: int) -> Array:
    """The rows of users who have one for each of the `items`, where a gap does not mean "seen"."""
    codes = users.factorize()[0]
    return np.bincount(codes)[codes] >= items


def _discounts(matrix: scipy.sparse.csr_array) -> Array:
    """Weights around 1, since one pick says less of a busy user, or of a popular item."""
    by_user, by_item = np.diff(matrix.indptr), np.bincount(matrix.indices)
    users, items = (np.maximum(x, 1).astype(np.float32) for x in (by_user, by_item))
    weights = np.repeat(users**-_BUSY, by_user) * (items**-_POPULAR)[matrix.indices]
    return weights / np.float32(weights.mean(dtype=np.float64))


def preferences(matrix: scipy.sparse.csr_array, counted: bool) -> Sparse:
    """The target and the weight of each entry, in a model of what users pick and like.

    A count says "yes", more surely as its logarithm grows. A rating says how much, and a low one
    counts against the item. NaN is an item that was seen and not rated.
    """
    values, weights = matrix.data, _discounts(matrix)
    low, high = np.nanmin(values), np.nanmax(values)
    if counted:
        targets = np.where(values < 0, _DISLIKE, values != 0)
        sizes = np.abs(np.nan_to_num(values), dtype=np.float64)
        if low < high:
            unit = np.median(sizes[sizes > 0])
            weights *= (1 + np.log2(1 + sizes / unit)) / 2
    elif low < high:
        targets = _DISLIKE + (1 - _DISLIKE) * (values - low) / (high - low)
        targets[np.isnan(targets)] = _UNRATED
    else:
        targets = np.ones(len(values))
    columns = matrix.indices.astype(np.int32, copy=False)
    return Sparse(matrix.shape, matrix.indptr, columns, targets.astype(np.float32), weights)
