"""Cells that an imputer is not shown, to choose its model and to report its error."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from manilr.estimators.tables import units
from manilr.support.types import Array, Pair
from manilr.tabular.types import Variable

# A column of labels has the shares that are right, with the model and with its commonest label.
COLUMNS = ["missing", "held_out", "rmse", "mean_rmse"]
FOR_LABELS = {
    "rmse": "accuracy",
    "mean_rmse": "mode_accuracy",
    "interpolation_rmse": "neighbour_accuracy",
}
FEWEST_HELD = 10  # cells, below which a column's held-out error says little

_FEWEST_KEPT = 3  # cells: a column with no more can spare none
_JUDGED_ROWS = 5000
_ROWS_PER_COLUMN = 20
_CELLS_PER_COLUMN = 200
_STRATA, _EVIDENT = 5, 4.0  # the latter in standard errors
_MOST_LENT = 2.0  # times the usual share of a column, where the gaps are mostly in that one


def cells_of(mask: Array) -> Pair:
    rows, columns = np.nonzero(mask)
    return rows, columns


def some_rows(table: Array, count: float, rng: np.random.Generator) -> Array:
    """`count` random rows, and more if there are many columns or one is seldom seen."""
    if len(table) <= (count := max(int(count), _ROWS_PER_COLUMN * table.shape[1])):
        return table
    order, seen = rng.permutation(len(table)), ~np.isnan(table)
    chosen = np.arange(len(table)) < count
    for column in np.flatnonzero(seen[order[chosen]].sum(axis=0) < _CELLS_PER_COLUMN):
        chosen[np.flatnonzero(seen[order, column])[:_CELLS_PER_COLUMN]] = True
    return table[np.sort(order[chosen])]


def _like_the_gaps(seen: Array, gaps: Array, share: float, rng: np.random.Generator) -> Array:
    """Rows that are `seen` so, each given the holes of a random row of `gaps`.

    A row has holes of its own too, so it takes only as many as bring it level with that row.
    Scattered gaps then stay as thin as they are, and a blackout is whole.
    """
    lent = gaps[rng.integers(len(gaps), size=len(seen))]
    quota = lent.sum(axis=1) - (~seen).sum(axis=1)
    order = np.argsort(np.where(lent & seen, rng.random(seen.shape, np.float32), 2), axis=1)
    held = np.zeros_like(seen)
    np.put_along_axis(held, order, np.arange(seen.shape[1]) < quota[:, None], axis=1)
    held[
        np.any(held & (np.cumsum(held, axis=0) > _MOST_LENT * share * seen.sum(axis=0)), axis=1)
    ] = False
    return held


def _strata(values: Array, sample: Array) -> Pair:
    """For the rows of each, by the columns that evidently go with a row's number of holes. Each
    stratum has as many holes. There is only one if the holes fall at random."""
    centre, scale = units(values, robust=False)
    scale[scale == 0] = np.inf
    every, some = (np.nan_to_num((x - centre) / scale) for x in (values, sample))
    holes = np.isnan(values).sum(axis=1)
    excess = holes - holes.mean()
    slopes = excess @ every
    slopes *= slopes**2 > _EVIDENT**2 * (excess**2 @ every**2)
    scores = [  # means over the observed cells, so that holes do not move a row to the middle
        x @ slopes / (~np.isnan(cells) @ np.abs(slopes) + 1e-9)
        for x, cells in ((every, values), (some, sample))
    ]
    edges = np.quantile(np.repeat(scores[0], holes), np.arange(1, _STRATA) / _STRATA)
    return np.searchsorted(edges, scores[0]), np.searchsorted(edges, scores[1])


def _are_scattered(holes: Array) -> bool:
    """Whether rows have several holes each, as independent chances would give them. Random cells
    are then as good a likeness, and there are more of them."""
    counts, shares = holes.sum(axis=1), holes.mean(axis=0)
    expected = shares @ (1 - shares)
    return bool(expected > 2 and abs(counts.var() / expected - 1) < 3 * np.sqrt(2 / len(holes)))


def _mimicked(
    values: Array, sample: Array, judged: Array, share: float, rng: np.random.Generator
) -> Pair:
    """Cells of the `sample` that are like the holes of `values`, and in the same kinds of row. And
    a weight for each row, with which each kind counts as much as it does among the holes."""
    holes, seen = np.isnan(values), ~np.isnan(sample)
    typical, weights = np.zeros_like(seen), np.ones(len(sample))
    if not (share and (lenders := holes[:, judged].any(axis=1)).any()):
        return typical, weights
    theirs, ours = _strata(values, sample)
    if not theirs.any() and _are_scattered(holes):
        return typical, weights
    for stratum in np.unique(theirs[lenders]):
        gaps, rows = holes[lenders & (theirs == stratum)], np.flatnonzero(ours == stratum)
        fullest = np.argsort(rng.random(len(rows)) - seen[rows].sum(axis=1))[: len(rows) // 2]
        rows = rng.permutation(rows[fullest])
        typical[rows] = _like_the_gaps(seen[rows], gaps, share, rng)
        weights[rows] = gaps.sum() / max(typical[rows].sum(), FEWEST_HELD)
    return typical, weights


@dataclass(frozen=True, eq=False)
class Split:
    """Some rows, and the cells that are `held` out of them. Those that are `typical` mimic the
    table's own gaps. The rest are scattered, so that every column can be judged."""

    sample: Array
    held: Array
    typical: Array
    weights: Array | None = None  # of the rows with typical cells

    @classmethod
    def of(cls, values: Array, judged: Array, share: float, rng: np.random.Generator) -> "Split":
        """About this `share` of the cells in the columns that are `judged`. None is left empty."""
        sample = some_rows(values, _JUDGED_ROWS, rng)
        seen = ~np.isnan(sample)
        scattered = seen & (rng.random(seen.shape, np.float32) < share)
        typical, weights = _mimicked(values, sample, judged, share, rng)
        held = np.where(typical.any(axis=1, keepdims=True), typical, scattered)
        held &= seen.sum(axis=0) > _FEWEST_KEPT
        held[seen.argmax(axis=0), np.arange(seen.shape[1])] = False
        return cls(sample, held, typical & held, weights)

    @cached_property
    def kept(self) -> Array:
        return np.where(self.held, np.nan, self.sample)

    def report(self, guesses: Array, variables: list[Variable], missing: Array) -> Array:
        """The figures that `COLUMNS` names, from a table of `guesses` for the held cells."""
        figures = np.full((len(variables), len(COLUMNS)), np.nan)
        for k, variable in enumerate(variables):
            alike = missing[k] and self.typical[:, k].sum() >= FEWEST_HELD / 2
            rows = (self.typical if alike else self.held)[:, k] & variable.filled
            figures[k, :2] = missing[k], rows.sum()
            if not rows.any():
                continue
            truth, rest = self.sample[rows, k], self.kept[~np.isnan(self.kept[:, k]), k]
            weights = self.weights[rows] if alike and self.weights is not None else None
            if variable.is_judged_by_accuracy:
                levels, counts = np.unique(rest, return_counts=True)
                rivals = guesses[rows, k], levels[counts.argmax()]
                figures[k, 2:] = [np.average(x == truth, weights=weights) for x in rivals]
            else:
                rivals = guesses[rows, k], rest.mean(dtype=np.float64)
                figures[k, 2:] = [
                    np.sqrt(np.average((x - truth) ** 2.0, weights=weights)) for x in rivals
                ]
        return figures
