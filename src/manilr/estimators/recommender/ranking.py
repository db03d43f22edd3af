"""The best few columns of each row of a product of factors, in bounded memory."""

from typing import Any

import numpy as np
import scipy.sparse
from sklearn.utils.extmath import randomized_svd

from manilr.estimators.results import posterior_of
from manilr.kernels import linalg
from manilr.kernels.threads import run_over_rows
from manilr.result import Result
from manilr.support.types import Array, Pair

_BLOCK = 2**18  # scores that a thread holds at once, unless that is less than `_FEWEST_ROWS`
_FEWEST_ROWS = 8
_INTEREST_RANK = 24


def best(left: Array, right: Array, n: int, barred: Any = None) -> tuple[Array, Array, Array]:
    """Rows, columns and values of the `n` largest entries in each row of `left @ right.T`.

    They come row by row, largest first. Cells stored in the CSR matrix `barred` never appear, so
    a row may get fewer than `n`.
    """
    n, height = min(n, len(right)), max(_FEWEST_ROWS, _BLOCK // max(len(right), 1))
    columns, values = np.empty((len(left), n), np.intp), np.empty((len(left), n), left.dtype)
    negated = np.ascontiguousarray(-right.T)

    def rank_rows(share: slice) -> None:
        for first in range(share.start, share.stop, height):
            last = min(first + height, share.stop)
            costs = left[first:last] @ negated
            if barred is not None:
                starts = barred.indptr[first : last + 1]
                rows = np.repeat(np.arange(last - first), np.diff(starts))
                costs[rows, barred.indices[starts[0] : starts[-1]]] = np.inf
            chosen = np.sort(np.argpartition(costs, n - 1)[:, :n])
            costs = np.take_along_axis(costs, chosen, 1)
            order = np.argsort(costs, kind="stable")
            columns[first:last] = np.take_along_axis(chosen, order, 1)
            values[first:last] = -np.take_along_axis(costs, order, 1)

    if n:
        run_over_rows(rank_rows, len(left), len(right) * (left.shape[1] + 16))
    eligible = values > -np.inf
    return np.nonzero(eligible)[0], columns[eligible], values[eligible]


def interest_factors(ratings: scipy.sparse.csr_array) -> Pair:
    """Factors that predict which items a user will pick and like, and not just the rating.

    An unrated item counts as 0 and a rating as up to 1, and the leading singular vectors smooth
    that matrix. One more row, the average, serves a user who is unknown.
    """
    low, span = ratings.data.min(), np.ptp(ratings.data) or 1.0
    liking = ratings.astype(np.float32)
    liking.data = (0.2 + 0.8 * (ratings.data - low) / span).astype(np.float32)
    rank = max(1, min(_INTEREST_RANK, min(ratings.shape) // 4))
    right = randomized_svd(liking, rank, n_iter=4, random_state=0)[2].T
    left = liking @ right
    return np.vstack([left, left.mean(axis=0)]), right


def item_directions(result: Result) -> Array:
    """A vector for each item, whose dot products are correlations of users' tastes for them.

    An item's own uncertainty counts towards its length, so a rarely rated one resembles nothing.
    """
    left, posterior = result.factors.left, posterior_of(result)
    whiten = linalg.triangle(left - left.mean(axis=0))
    vectors = result.factors.right @ whiten.T
    squares = np.einsum("ij,ij->i", vectors, vectors)
    if posterior is not None:
        squares += posterior.columns.factor_variances(whiten.T @ whiten)
    return vectors / np.sqrt(np.where(squares > 0, squares, 1))[:, None]
