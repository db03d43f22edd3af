"""The best few columns of each row of a product of factors, in bounded memory."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils.extmath import randomized_svd

from manilr.estimators.recommender.ratings import Ratings, look_up
from manilr.estimators.results import posterior_of
from manilr.kernels import linalg
from manilr.kernels.threads import run_over_rows
from manilr.lowrank import LowRank
from manilr.result import Result
from manilr.support.checks import check_count, check_memory, warn
from manilr.support.types import Array

_BLOCK = 2**18  # scores that a thread holds at once, unless that is less than `_FEWEST_ROWS`
_FEWEST_ROWS = 8
_SINGULAR_RANK = 24


def best(left: Array, right: Array, n: int, barred: Any = None) -> tuple[Array, Array, Array]:
    """Rows, columns and values of the `n` largest entries in each row of `left @ right.T`.

    They come row by row, largest first. Cells stored in the CSR matrix `barred` never appear, so
    a row may get fewer than `n`.
    """
    n, height = min(n, len(right)), max(_FEWEST_ROWS, _BLOCK // max(len(right), 1))
    columns, values = np.empty((len(left), n), np.intp), np.empty((len(left), n), left.dtype)
    negated = np.ascontiguousarray(-right.T) if len(left) > _FEWEST_ROWS else -right.T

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


def check_length(n: int, lists: int, eligible: int) -> int:
    n = min(check_count(n, "n"), eligible)
    check_memory(64 * n * lists, f"{lists:,} lists of {n:,} items", "Ask for fewer at a time.")
    return n


class Scores(NamedTuple):
    """A score for each user and item, as `left @ right.T`. `stranger` is an unknown user's row."""

    users: pd.Index
    items: pd.Index
    left: Array
    right: Array
    stranger: Array

    def _rows(self, users: pd.Index) -> Array:
        places = look_up(users, self.users, "user")
        rows = self.left[places]
        rows[places < 0] = self.stranger
        return rows

    def at(self, users: pd.Index, items: pd.Index) -> Array:
        """Of these pairs. An unknown item scores 0."""
        rows, cols = look_up(users, self.users, "user"), look_up(items, self.items, "item")
        scores = LowRank(self.left, self.right).at(np.maximum(rows, 0), np.maximum(cols, 0))
        scores[rows < 0] = (self.right @ self.stranger)[cols[rows < 0]]
        return np.where(cols < 0, 0.0, scores.astype(np.float64))

    def best(
        self, users: pd.Index, candidates: pd.Index | None, n: int, seen: Ratings | None
    ) -> tuple[Array, Array, Array]:
        """Each user's `n` best items outside `seen`: places in `users` and `items`, and scores."""
        cols, items, right = np.arange(len(self.items)), self.items, self.right
        if candidates is not None:
            cols = look_up(candidates, items, "item")
            if unknown := candidates[cols < 0].tolist():
                left_out = f"Left out {len(unknown):,} of the candidates as unknown"
                warn(f"{left_out}, such as {unknown[0]!r}.")
            cols = np.unique(cols[cols >= 0])
            items, right = items[cols], right[cols]
        n = check_length(n, len(users), len(cols))
        asked, chosen, scores = best(self._rows(users), right, n, seen and seen.among(users, items))
        return asked, cols[chosen], scores


def singular_scores(ratings: Ratings) -> Scores:
    """What ``by="interest"`` means in a model file of format 1, which must answer as it did.

    An unrated item counts as 0 and a rating as up to 1, and the leading singular vectors smooth
    that matrix.
    """
    values = ratings.matrix.data
    liking = ratings.matrix.astype(np.float32)
    liking.data = (0.2 + 0.8 * (values - values.min()) / (np.ptp(values) or 1.0)).astype(np.float32)
    rank = max(1, min(_SINGULAR_RANK, min(liking.shape) // 4))
    right = randomized_svd(liking, rank, n_iter=4, random_state=0)[2].T
    left = liking @ right
    return Scores(ratings.users, ratings.items, left, right, left.mean(axis=0))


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
