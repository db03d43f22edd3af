"""Finding the cells of a table that the rest of their row makes implausible.

Under a Gaussian model, a cell with residual r, leverage h and noise variance v lies
r / sqrt(v (1 - h)) standard deviations from what the other cells of its row predict. One bad cell
makes its neighbours look bad too, so the worst are removed first and the rest judged again.
"""

import numpy as np

from manilr.estimators.results import folded
from manilr.result import Result
from manilr.support.types import Array

_IMPLAUSIBLE = 4.0  # standard deviations
_NEARLY_WORST = 0.9
_MOST_ROUNDS = 40


def screened(result: Result, table: Array) -> Array:
    """A copy of `table` with NaN in place of its implausible cells. Rows are judged one by one."""
    table, active = table.copy(), np.arange(len(table))
    for _ in range(_MOST_ROUNDS):
        rows = table[active]
        fit = folded(result, rows)
        variance = fit._posterior.noise.by_column * np.maximum(
            1 - fit._posterior.leverages(), 1e-12
        )
        surprise = np.nan_to_num(np.abs(rows - fit.matrix.toarray()) / np.sqrt(variance))
        worst = surprise.max(axis=1, keepdims=True)
        bad = (surprise > _IMPLAUSIBLE) & (surprise >= _NEARLY_WORST * worst)
        table[active] = np.where(bad, np.nan, rows)
        active = active[bad.any(axis=1)]
        if not active.size:
            break
    return table


def without_extremes(standardised: Array) -> Array:
    """A first screening, from each column alone."""
    return np.where(np.abs(standardised) > _IMPLAUSIBLE, np.nan, standardised)
