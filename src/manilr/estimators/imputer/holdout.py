"""Judging an imputer on cells that it was not shown, and so choosing a large table's rank."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from manilr.estimators.imputer.model import Model
from manilr.estimators.tables import units
from manilr.support.types import Array, Pair, Shape

COLUMNS = ["missing", "held_out", "rmse", "mean_rmse"]

_AFFORDABLE = 2e8  # multiply-adds in a sweep, up to which every rank is simply allowed
_LADDER = (8, 16, 32, 64, 128)
_WORTH_DOUBLING = 0.99  # of the held-out error
_JUDGED_ROWS = 5000
_FITTED_ROWS = 1000  # enough to judge a model, though not to choose its rank
_ROWS_PER_COLUMN = 20
_CELLS_PER_COLUMN = 200


class Trial(NamedTuple):
    bound: Any  # on the rank
    figures: Array  # for each column, those that `COLUMNS` names
    model: Model | None  # if there were cells to hide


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


def _some_rows(seen: Array, count: int, rng: np.random.Generator) -> Array:
    """`count` random rows, and more if there are many columns or one is seldom `seen`."""
    order = rng.permutation(len(seen))
    chosen = np.arange(len(seen)) < max(count, _ROWS_PER_COLUMN * seen.shape[1])
    for column in np.flatnonzero(seen[order[chosen]].sum(axis=0) < _CELLS_PER_COLUMN):
        chosen[np.flatnonzero(seen[order, column])[:_CELLS_PER_COLUMN]] = True
    return np.sort(order[chosen])


def _split(values: Array, share: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Enough of the rows, and which of their cells to hide. No column is left empty."""
    sample = values[_some_rows(~np.isnan(values), _JUDGED_ROWS, rng)]
    seen = ~np.isnan(sample)
    held = seen & (rng.random(seen.shape, np.float32) < share)
    held[seen.argmax(axis=0), np.arange(seen.shape[1])] = False
    return sample, held


def trial(
    values: Array,
    share: float,
    bounds: list[Any],
    learn: Callable[[Array, Any], Model],
    guess: Callable[[Model, Array, Pair], Array],
    rng: np.random.Generator,
) -> Trial:
    """The best of the rank `bounds`, judged by hiding this `share` of the cells.

    `learn(table, bound)` fits a model, and `guess(model, table, cells)` fills cells with it.
    """
    sample, held = _split(values, share, rng)
    counts, cells = held.sum(axis=0), cells_of(held)
    figures = np.full((len(counts), len(COLUMNS)), np.nan)
    figures[:, 0], figures[:, 1] = np.isnan(values).sum(axis=0), counts
    best, lowest = Trial(bounds[-1], figures, None), np.inf
    if not held.any():
        return best

    def errors(guesses: Array) -> Array:
        squares = np.bincount(cells[1], (guesses - sample[cells]) ** 2.0, len(counts))
        return np.sqrt(squares / np.where(counts, counts, np.nan))

    kept = np.where(held, np.nan, sample).astype(np.float64)
    fitted = kept if len(bounds) > 1 else kept[_some_rows(~np.isnan(kept), _FITTED_ROWS, rng)]
    figures[:, 3] = errors(np.nanmean(kept, axis=0)[cells[1]])
    spreads = units(sample, robust=False)[1][cells[1]]
    spreads[spreads == 0] = np.inf
    for bound in bounds:
        model = learn(fitted, bound)
        guesses = guess(model, kept, cells)
        score = np.mean(np.abs(guesses - sample[cells]) / spreads)  # gross errors cannot swamp it
        if score > _WORTH_DOUBLING * lowest:
            break
        best, lowest, figures[:, 2] = Trial(bound, figures, model), score, errors(guesses)
        if bound == bounds[-1] or model.rank <= bound / 2:
            break
    return best
