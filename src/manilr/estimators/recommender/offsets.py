"""Offsets of users and items that have few ratings, and so must not be taken at face value."""

from dataclasses import replace

import numpy as np
import pandas as pd

from manilr.estimators.recommender.ratings import Ratings
from manilr.lowrank import LowRank
from manilr.observations import Observations, observe
from manilr.result import Offsets, Result
from manilr.support.types import Array

_STRONGEST = 25.0  # ratings' worth of pull towards zero
_RIDGE = 5  # that pull in the baseline
_SWEEPS, _FEW_SWEEPS = 10, 2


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


def _plain_offsets(seen: Observations, sums: list[Array], sweeps: int) -> Offsets:
    """The usual baseline for values with these `sums` in each row and column: their mean, and
    ridge-penalised offsets."""
    mean, sides = float(sums[0].sum(dtype=np.float64) / seen.count), [0 * x for x in sums]
    for side in (1, 0) * sweeps:
        others, counts = seen.sums_for(side, sides[1 - side][:, None])[:, 0], seen.totals[side]
        sides[side] = (sums[side] - mean * counts - others) / (counts + _RIDGE)
    return Offsets(mean, *sides)


def bias_only(ratings: Ratings, users: pd.Index, items: pd.Index, clip: bool = True) -> Array:
    """That baseline's predictions."""
    matrix = ratings.matrix.astype(np.float64, copy=False)
    sums = [matrix.sum(axis=1), matrix.sum(axis=0)]
    mean, *sides = _plain_offsets(observe(matrix), sums, _SWEEPS)
    by_user, by_item = (np.append(side, 0) for side in sides)  # where the position -1 leads
    rows, cols = ratings.users.get_indexer(users), ratings.items.get_indexer(items)
    found = mean + by_user[rows] + by_item[cols]
    return np.clip(found, matrix.data.min(), matrix.data.max()) if clip else found


def anchored(result: Result, seen: Observations) -> Result:
    """The same posterior, with offsets as near the baseline's as a shift of the factors can bring
    them. A stranger is predicted by the offsets alone, and priors from features leave those
    relative to an obscure user or item."""
    posterior = result._posterior
    pair = posterior.whole  # Under a link the ratings are on another scale, so the fit stands in.
    sums = [np.einsum("ij,ij->i", pair[k], seen.sums_for(k, pair[1 - k])) for k in (0, 1)]
    plain = _plain_offsets(seen, sums, _FEW_SWEEPS)
    for side in (0, 1):
        own, roots = posterior.sides[side], np.sqrt(seen.totals[side], dtype=np.float64)
        terms = own.regressors()[:, :-1] * roots[:, None]
        wanted = (plain.mean + plain[1 + side] - own.means[:, -1]) * roots
        origin = np.linalg.lstsq(terms, wanted)[0]
        posterior = posterior.with_side(1 - side, posterior.sides[1 - side].centred(origin))
        posterior = posterior.with_side(side, own.absorbing(origin))
    means = [float(side.prior_mean[-1]) for side in posterior.sides]
    offsets = (side.means[:, -1] - mean for side, mean in zip(posterior.sides, means, strict=True))
    factors = LowRank(*(np.ascontiguousarray(side.factor) for side in posterior.sides))
    return replace(
        result, factors=factors, offsets=Offsets(sum(means), *offsets), _posterior=posterior
    )
