"""`RobustPCA.partial_fit`: which rows are tracked, and when the latest ones are fitted afresh.

Tracking turns a subspace, but cannot find its rank or the columns' units. Those come from an
ordinary fit of a window of rows: each time that the rows double until the window is full, and
later whenever tracking has failed for a whole window.
"""

from __future__ import annotations

import copy
import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from manilr.estimators.stream import Stream
from manilr.support.types import Array

_LEAST_WINDOW, _ROWS_PER_COMPONENT = 100, 10
# Tracking has failed if it leaves unexplained twice what it once did, and at least this share.
_NOTICEABLE = 0.01


@dataclass(eq=False)
class History:
    """`window` holds the latest rows, in the data's units. The last fit was of `fitted` rows, and
    the next has been due for `waited`. `least` is the least unexplained share since that fit."""

    stream: Stream
    window: Array
    fitted: int
    waited: int = 0
    least: float = 1.0

    @classmethod
    def after_fit(cls, model: Any, values: Array) -> History:
        return cls(Stream.after(model._model), values, model._model.factors.shape[0])

    def state(self) -> dict[str, Any]:
        progress = self.fitted, self.waited, self.least
        return self.stream.state() | {"stream.window": self.window, "stream.progress": progress}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> History | None:
        if "stream.window" not in state:
            return None
        return cls(Stream.from_state(state), state["stream.window"], *state["stream.progress"])

    def shapes(self, rank: int, width: int) -> dict[str, tuple[int, ...]]:
        return Stream.shapes(rank, width) | {"stream.window": (len(self.window), width)}


def _window_size(model: Any) -> int:
    bound = model.rank if isinstance(model.rank, int | np.integer) else 0
    return max(_LEAST_WINDOW, _ROWS_PER_COMPONENT * max(getattr(model, "rank_", 0), int(bound)))


def started(model: Any, values: Array) -> History:
    """Fit `model` to these rows, and return the history that goes on from there."""
    with warnings.catch_warnings():
        if len(values) < _window_size(model):  # So few rows mislead, but their fit will not last.
            warnings.simplefilter("ignore")
        model._split(values)
    return History.after_fit(model, values[-_window_size(model) :].copy())


def continued(model: Any, values: Array) -> History:
    """The history of a fitted `model` after these rows."""
    history = copy.deepcopy(model._history) or History.after_fit(model, values[:0])
    values = values[~np.isnan(values).all(axis=1)]
    pieces = math.ceil(4 * len(values) / _LEAST_WINDOW)
    for rows in np.array_split(values, pieces) if pieces else ():
        history.stream.follow(model._scaled(rows))
        size, unexplained = _window_size(model), history.stream.unexplained
        due = history.fitted < size or unexplained > max(2 * history.least, _NOTICEABLE)
        history = replace(
            history,
            window=np.vstack([history.window, rows])[-size:],
            waited=history.waited + len(rows) if due else 0,
            least=min(history.least, unexplained),
        )
        if history.waited >= min(history.fitted, size):
            history = started(model, history.window)
    return history
