"""Fitting a matrix without its empty rows and columns, where those are nearly all of them.

The time of a fit then follows the entries, and not the shape that was declared.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from manilr.manifolds import Factored
from manilr.observations.sparse import Sparse
from manilr.solvers.base import Fit
from manilr.strategy.task import Task
from manilr.support.types import Array, Pair

_FEW_LINES = 50_000  # These cost less than a second, however many of them are empty.
_EMPTY_PER_USED = 10


@dataclass(frozen=True)
class Compaction:
    """`part` is `whole` with few empty lines. `places` say which of them stands for each line."""

    whole: Sparse
    part: Sparse
    places: Pair

    @classmethod
    def of(cls, task: Task) -> Compaction | None:
        """None unless lines are mostly empty, and nothing in the task tells them by position."""
        problem, data = task.problem, task.problem.observations
        if not isinstance(data, Sparse) or sum(data.shape) <= _FEW_LINES:
            return None
        placed = problem.penalty is not None or problem.loss.by_column or data.extra_names
        if (
            placed
            or task.has_features
            or task.start is not None
            or task.run.manifold is not Factored
        ):
            return None
        used = [totals > 0 for totals in data.totals]
        if sum(data.shape) <= _EMPTY_PER_USED * sum(map(np.count_nonzero, used)):
            return None
        (rows, row_places), (columns, column_places) = (_lines(x, task.most) for x in used)
        starts = np.append(data.starts[rows], data.values.size)
        weights = data.weights if data.weights.size else None
        shape = len(rows), len(columns)
        part = Sparse(shape, starts, column_places[data.columns], data.values, weights)
        return cls(data, part, (row_places, column_places))

    def shrunk(self, task: Task) -> Task:
        return replace(task, problem=task.problem.but(observations=self.part))

    def restored(self, fit: Fit) -> Fit:
        """The fit of the whole matrix, in which all empty lines are alike."""
        (rows, columns), estimate, outliers = self.places, fit.estimate, fit.outliers
        offsets = estimate.offsets and (estimate.offsets[0][rows], estimate.offsets[1][columns])
        if outliers is not None:
            outliers = self.whole.scatter(self.part.at_cells(outliers))
        return replace(
            fit,
            problem=fit.problem.but(observations=self.whole),
            estimate=replace(
                estimate, left=estimate.left[rows], right=estimate.right[columns], offsets=offsets
            ),
            outliers=outliers,
            posterior=fit.posterior and fit.posterior.taken(rows, columns),
        )


def _lines(used: Array, spare: int) -> Pair:
    """The `used` lines and `spare` empty ones, so that any rank fits, and each line's place."""
    empty = np.flatnonzero(~used)[:spare]
    kept = np.union1d(np.flatnonzero(used), empty)
    places = np.full(len(used), np.searchsorted(kept, empty[0]) if len(empty) else 0, np.int32)
    places[kept] = np.arange(len(kept))
    return kept, places
