"""Each entry's Gaussian prediction, for a rule that needs its mean and variance.

A variance is the second moment less the squared mean. The factors of the second moment are half as
wide as those of the variance itself, and reading them is most of a pass's time. So they are used
unless the difference would cancel, as it does in quiet data.
"""

from functools import partial
from typing import Any

import numpy as np

from manilr.kernels import regression, systems
from manilr.observations.base import Rule
from manilr.solvers.bayes.posterior import Posterior
from manilr.support.blocks import answers, mapped
from manilr.support.types import Array, Pair

_ROUNDING = 1e-3  # of the typical variance in each column: the most that the difference may lose


def _second_moments(offsets: bool, means: Array, covariances: Array) -> Array:
    return regression.moments(means, covariances, np.ones(len(means), means.dtype), offsets)[0]


def _diagonals(covariances: Array, width: int) -> Array:
    return covariances.take(systems.packed_size(np.arange(1, width + 1)) - 1, axis=-1)


def _diagonal_sums(means: Array, covariances: Array) -> Array:
    """Of the squared means and of the variances, over the rows."""
    ones = np.ones(len(means), means.dtype)
    return np.array([ones @ means**2, _diagonals(ones @ covariances, means.shape[1])])


def _cancels(posterior: Posterior) -> bool:
    """Judged by the diagonals of the covariances, on average over the rows."""
    (rows, columns), rank = posterior.sides, posterior.rank
    squares, spread = np.sum(answers(_diagonal_sums, rows.means, rows.covariances), axis=0)
    squares, spread = squares / len(rows.means), spread / len(rows.means)
    factor, offsets = np.abs(columns.means[:, :rank]), np.abs(columns.means[:, rank:]).sum(axis=1)
    sizes = factor @ np.sqrt(squares[:rank]) + np.sqrt(squares[rank:].sum()) + offsets
    squares[rank:] = 1  # what multiplies a column's offset
    variances = factor**2 @ spread[:rank] + spread[rank:].sum()
    variances += _diagonals(columns.covariances, len(squares)) @ squares
    return not np.all(np.finfo(columns.means.dtype).eps * sizes**2 <= _ROUNDING * variances)


def _centred(rule: Rule, y: Array, weights: Any, mean: Array, second: Array, *rest: Array) -> Any:
    second -= mean * mean
    return rule(y, weights, mean, second, *rest)


def with_predictions(rule: Rule, posterior: Posterior, *others: Pair) -> tuple[Rule, list[Pair]]:
    """The arguments for a pass of `rule(values, weights, mean, variance, *samples of others)`.
    Rounding may leave a variance just below zero."""
    if _cancels(posterior):
        return rule, [*posterior.moments(), *others]
    (rows, columns), rank = posterior.sides, posterior.rank
    left = mapped(partial(_second_moments, rows.offsets), rows.means, rows.covariances)
    right = _second_moments(rows.offsets, columns.means, columns.covariances)
    order = np.r_[:rank, [rank + 1, rank][: 2 * rows.offsets]].astype(np.intp)
    # A row stands for (u, 1, a), which must meet (v, b, 1).
    swapped = systems.pack(systems.unpack(np.arange(right.shape[1]))[np.ix_(order, order)])
    first = systems.packed_size(rank)
    right[:, first:] = right[:, swapped[first:]]
    right *= systems.pack(2 - np.eye(order.size, dtype=right.dtype))
    return partial(_centred, rule), [posterior.whole, (left, right), *others]
