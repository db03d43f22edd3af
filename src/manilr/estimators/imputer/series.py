"""The imputer's model for rows in time. Times are in steps, and NaN in a row that takes no part."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter1d

from manilr.estimators import screening
from manilr.solvers.base import Run
from manilr.solvers.bayes.gaussians import Gaussians
from manilr.solvers.bayes.series.autoregression import Autoregression
from manilr.solvers.bayes.series.cycle import Cycle
from manilr.solvers.bayes.series.drift import Drift
from manilr.solvers.bayes.series.dynamics import Dynamics, first_guess
from manilr.solvers.bayes.series.loop import SeriesLoop
from manilr.solvers.bayes.series.smoothing import Smoother
from manilr.solvers.bayes.series.timeline import ORDER
from manilr.support.checks import check_count, is_auto
from manilr.support.summary import MAD_TO_SIGMA
from manilr.support.types import Array, Pair

_MOST_NUMBERS = 2**23  # for each array of the rows that are smoothed together
_MARGIN = 1000  # rows that such a window also sees, on each side
_IMPLAUSIBLE = 6.0  # times a column's usual residual
_SCREENINGS, _ROUNDS = 2, 8


def _residuals(model: Dynamics, table: Array, steps: Array) -> Array:
    return np.abs(table - Smoother(model, ~np.isnan(table), steps).means(table))


def _usual(model: Dynamics, table: Array, steps: Array) -> Array:
    residuals = np.ma.masked_invalid(_residuals(model, table, steps))
    return MAD_TO_SIGMA * np.ma.median(residuals, axis=0).filled(np.inf) + 1e-6


def _screened(model: Dynamics, usual: Array, table: Array, steps: Array) -> Array:
    """Without its spikes. One makes the cells around it look wrong too, so the worst go first."""
    for _ in range(_ROUNDS):
        sizes = np.nan_to_num(_residuals(model, table, steps) / usual)
        around = maximum_filter1d(sizes.max(axis=1), 2 * ORDER + 1)[:, None]
        if not (spikes := (sizes > _IMPLAUSIBLE) & (sizes == around)).any():
            break
        table = np.where(spikes, np.nan, table)
    return table


@dataclass(frozen=True, eq=False)
class Series:
    """`usual` is the size of each column's residuals, if the fit was robust."""

    dynamics: Dynamics
    usual: Array | None = None
    steps: int = 0

    @classmethod
    def fitted(
        cls, table: Array, times: Array, period: float | None, settings: Any, run: Run
    ) -> Series:
        """Of rows that are sorted by time."""
        bound = None if is_auto(settings.rank) else check_count(settings.rank, "rank")

        def fit(cells: Array) -> Dynamics:
            (
                loop := SeriesLoop(cells, times, period, first_guess(cells, times, period, bound))
            ).run(run)
            return loop.model

        if not settings.robust:
            return cls(fit(table), None, run.budget.iterations)
        model = fit(cells := screening.without_extremes(table))
        for _ in range(_SCREENINGS):
            model = fit(cells := _screened(model, _usual(model, cells, times), table, times))
        return cls(model, _usual(model, cells, times), run.budget.iterations)

    @property
    def rank(self) -> int:
        return self.dynamics.columns.rank

    @property
    def width(self) -> int:
        return len(self.dynamics.noise)

    @property
    def period(self) -> float | None:
        cycle = self.dynamics.cycle
        return cycle.period if len(cycle.profile) > 1 else None

    def predictive(
        self, table: Array, cells: Pair, settings: Any, times: Array | None = None
    ) -> _Smoothed:
        assert times is not None
        order = np.argsort(times, kind="stable")[: np.count_nonzero(~np.isnan(times))]
        places, table, times = np.empty(len(table), np.intp), table[order], times[order]
        places[order] = np.arange(len(order))
        usual = self.usual if settings.robust else None
        return _Smoothed(self.dynamics, usual, table, times, (places[cells[0]], cells[1]))

    def state(self, settings: Any) -> dict[str, Any]:
        model = self.dynamics
        parts = vars(model.rows) | vars(model.drift) | vars(model.cycle)
        parts |= {"loadings": model.columns.means, "covariances": model.columns.covariances}
        parts |= {"noise": model.noise, "usual": self.usual}
        return {f"series.{name}": part for name, part in parts.items()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Series:
        parts = {key.removeprefix("series."): x for key, x in state.items()}
        (width, rank), past = parts["loadings"].shape, ORDER * parts["loadings"].shape[1]
        shapes = dict.fromkeys(("noise", "memories", "sizes"), (width,)) | {
            "covariances": (width, rank * (rank + 1) // 2),
            "transition": (rank, past),
            "innovation": (rank, rank),
            "start": (past, past),
            "profile": (max(len(parts["profile"]), 1), width),
        }
        shapes |= {} if parts["usual"] is None else {"usual": (width,)}
        if not rank or any(parts[name].shape != shape for name, shape in shapes.items()):
            raise ValueError("its arrays disagree in size")  # The kernels trust them.
        columns = replace(
            Gaussians.around(parts["loadings"], None), covariances=parts["covariances"]
        )
        rows = Autoregression(parts["transition"], parts["innovation"], parts["start"])
        drift, cycle = (
            Drift(parts["memories"], parts["sizes"]),
            Cycle(parts["period"], parts["profile"]),
        )
        return cls(Dynamics(columns, parts["noise"], rows, drift, cycle), parts["usual"])


@dataclass(frozen=True, eq=False)
class _Window:
    """Some sorted rows, and the `cells` among them that are at these `places` of an answer."""

    smoother: Smoother
    table: Array
    cells: Pair
    places: Array


@dataclass(frozen=True, eq=False)
class _Smoothed:
    """The belief about some cells of a sorted table. A long one is smoothed in windows."""

    model: Dynamics
    usual: Array | None
    table: Array
    times: Array
    cells: Pair

    @property
    def _length(self) -> int:
        each = max(self.model.columns.rank**2, self.table.shape[1])
        return max(_MOST_NUMBERS // each, 4 * _MARGIN)

    def _window(self, start: int) -> _Window:
        rows, columns = self.cells
        places = np.flatnonzero((rows >= start) & (rows < start + self._length))
        part = slice(max(start - _MARGIN, 0), start + self._length + _MARGIN)
        table, times = self.table[part], self.times[part]
        if self.usual is not None:
            table = _screened(self.model, self.usual, table, times)
        smoother = Smoother(self.model, ~np.isnan(table), times)
        return _Window(smoother, table, (rows[places] - part.start, columns[places]), places)

    @cached_property
    def _whole(self) -> _Window:
        return self._window(0)

    def _each(self, answer: Any) -> Array:
        out = np.empty(len(self.cells[0]))
        for start in np.unique(self.cells[0] // self._length) * self._length:
            window = self._whole if len(self.table) <= self._length else self._window(start)
            out[window.places] = answer(window.smoother, window.table)[window.cells]
        return out

    def means(self) -> Array:
        return self._each(Smoother.means)

    def spreads(self) -> Array:
        return np.sqrt(self._each(lambda smoother, _: smoother.variances()))

    def draws(self, count: int, rng: np.random.Generator) -> Iterator[Array]:
        for _ in range(count):
            columns = self.model.columns.draw(rng)
            yield self._each(lambda smoother, table, v=columns: smoother.draw(table, v, rng))
