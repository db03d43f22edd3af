"""Judging an imputer on cells that it was not shown, and so choosing a large table's rank."""

from collections.abc import Callable
from typing import Any

import numpy as np

from manilr.estimators.tables import units
from manilr.support.types import Array, Pair, Shape

COLUMNS = ["missing", "held_out", "rmse", "mean_rmse"]

_AFFORDABLE = 2e8  # multiply-adds in a sweep, up to which every rank is simply allowed
_LADDER = (8, 16, 32, 64, 128)
_WORTH_DOUBLING = 0.99  # of the held-out error
_ENOUGH_ROWS = 5000


def cells_of(mask: Array) -> Pair:
    rows, columns = np.nonzero(mask)
    return rows, columns


def bounds_to_try(shape: Shape) -> list[Any]:
    """With many rows, a component that merely absorbs a column's noise is never dropped. It does
    no harm, but a sweep's cost grows as the cube of the rank."""
    most = min(shape)
    if shape[0] * most**2 * (shape[1] + most) <= _AFFORDABLE:
        return ["auto"]
    return sorted({min(rank, most) for rank in _LADDER})


def _split(values: Array, share: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Enough of the rows, and which of their cells to hide. No column is left empty."""
    seen, enough = ~np.isnan(values), max(_ENOUGH_ROWS, 20 * values.shape[1])
    firsts = seen.argmax(axis=0)
    held = seen & (rng.random(seen.shape, np.float32) < share)
    held[firsts, np.arange(seen.shape[1])] = False
    rows = np.union1d(rng.permutation(len(values))[:enough], firsts)
    return values[rows], held[rows]


def trial(
    values: Array,
    share: float,
    bounds: list[Any],
    fill: Callable[[Array, Pair, Any], tuple[Array, int]],
    rng: np.random.Generator,
) -> tuple[Any, Array]:
    """The best of the rank `bounds`, and for each column the figures that `COLUMNS` names.

    `fill(table, cells, bound)` fits a table, and gives its guesses for the cells and its rank.
    """
    sample, held = _split(values, share, rng)
    counts, cells = held.sum(axis=0), cells_of(held)
    figures = np.full((len(counts), len(COLUMNS)), np.nan)
    figures[:, 0], figures[:, 1] = np.isnan(values).sum(axis=0), counts
    if not held.any():
        return bounds[-1], figures

    def errors(guesses: Array) -> Array:
        squares = np.bincount(cells[1], (guesses - sample[cells]) ** 2.0, len(counts))
        return np.sqrt(squares / np.where(counts, counts, np.nan))

    kept = np.where(held, np.nan, sample).astype(np.float64)
    means = np.nanmean(kept, axis=0)[cells[1]]
    figures[:, 3] = errors(means)
    spreads = units(sample, robust=False)[1][cells[1]]
    spreads[spreads == 0] = np.inf
    best, lowest = bounds[0], np.inf
    for bound in bounds:
        guesses, rank = fill(kept, cells, bound)
        score = np.mean(np.abs(guesses - sample[cells]) / spreads)  # gross errors cannot swamp it
        if score > _WORTH_DOUBLING * lowest:
            break
        best, lowest, figures[:, 2] = bound, score, errors(guesses)
        if bound == bounds[-1] or rank <= bound / 2:
            break
    return best, figures
