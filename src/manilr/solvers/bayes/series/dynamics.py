"""All that the loop learns of a series, and a first guess at it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from manilr.kernels import systems
from manilr.solvers.bayes.gaussians import Gaussians
from manilr.solvers.bayes.series.autoregression import LONGEST_MEMORY, Autoregression
from manilr.solvers.bayes.series.cycle import Cycle, Folding
from manilr.solvers.bayes.series.drift import Drift
from manilr.solvers.bayes.series.timeline import ORDER
from manilr.support.types import Array

LEAST_NOISE = 1e-8  # of a standardised column's variance
_FIRST_MEMORY = 0.9
_USUAL_RANK, _HIGHEST_RANK = 24, 64  # A turn's cost grows as the cube of the rank.
_ROWS_PER_COMPONENT = 6


@dataclass(frozen=True, eq=False)
class Dynamics:
    """`noise` has a variance for each column."""

    columns: Gaussians
    noise: Array
    rows: Autoregression
    drift: Drift
    cycle: Cycle

    def past(self, before: Dynamics, momentum: float) -> Dynamics:
        """Carried on by this share of the change since `before`."""

        def ahead(now: Array, then: Array) -> Array:
            return now + momentum * (now - then)

        def larger(now: Array, then: Array) -> Array:
            return now * (now / then) ** momentum

        columns = replace(self.columns, means=ahead(self.columns.means, before.columns.means))
        forgetting = larger(1 - self.drift.memories, 1 - before.drift.memories)
        memories = np.clip(1 - forgetting, 0, LONGEST_MEMORY)
        drift = Drift(memories, larger(self.drift.sizes, before.drift.sizes))
        cycle = replace(self.cycle, profile=ahead(self.cycle.profile, before.cycle.profile))
        return Dynamics(columns, larger(self.noise, before.noise), self.rows, drift, cycle)


def _bridged(table: Array, steps: Array) -> Array:
    """With each hole on the line between its neighbours. Far from them it fades to 0, and slowly
    if the column is smooth."""
    out, spacing = np.zeros_like(table), np.ptp(steps) / len(steps) or 1.0
    for column, line in zip(table.T, out.T, strict=True):
        if (seen := ~np.isnan(column)).any():
            times, values = steps[seen], column[seen]
            memory = 1 - np.sum(np.diff(values) ** 2) / (2 * values @ values + 1e-300)
            after = np.minimum(np.searchsorted(times, steps), len(times) - 1)
            far = np.minimum(abs(times[after] - steps), abs(times[after - 1] - steps)) / spacing
            line[:] = np.interp(steps, times, values) * max(memory, _FIRST_MEMORY) ** np.maximum(
                far - 1, 0
            )
            line[seen] = values
    return out


def first_guess(table: Array, steps: Array, period: float | None, bound: int | None) -> Dynamics:
    """From the principal components of the interpolated table, up to this `bound` on their number.
    Without one, it takes all that stand out from noise and some more, for the loop to prune."""
    seen, (count, width) = ~np.isnan(table), table.shape
    cycle = (folding := Folding(steps, period)).flat(width)
    for _ in range(4):
        rest = _bridged(table - cycle.at(steps), steps)
        cycle = folding.improved(cycle, rest)
    sizes = np.sum(rest**2 * seen, axis=0) / np.maximum(seen.sum(axis=0), 1) + LEAST_NOISE
    scaled = rest[:: 1 + count // 5000] / np.sqrt(sizes)
    _, values, directions = np.linalg.svd(scaled / np.sqrt(len(scaled)), full_matrices=False)
    clear = np.sum(values > 1 + np.sqrt(width / len(scaled)))
    rank = min(
        bound or np.clip(clear, _USUAL_RANK, _HIGHEST_RANK), 1 + count // _ROWS_PER_COMPONENT
    )
    values = np.maximum(0.95 * values[:rank], 0.01)
    loadings = directions[:rank].T * values * np.sqrt(sizes)[:, None]
    left = np.maximum(sizes - np.sum(loadings**2, axis=1), 0.05 * sizes)
    lags = np.abs(np.subtract.outer(range(ORDER + 1), range(ORDER + 1)))
    rows = Autoregression.likeliest(np.kron(0.7**lags, np.eye(len(values))), 1)
    # The loop raises a noise in few turns, but takes many to lower one. A large drift would keep
    # what the columns share.
    drift, noise = Drift(np.full(width, _FIRST_MEMORY), left / 20), left / 10
    return Dynamics(Gaussians.around(loadings, None), noise, rows, drift, cycle)


def second_moments(columns: Gaussians) -> Array:
    return systems.outer(columns.means) + columns.covariances
