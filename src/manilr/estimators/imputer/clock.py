"""What the imputer's `time` and `period` mean for a table."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from manilr.estimators.imputer.variables import names_of
from manilr.estimators.tables import Table
from manilr.solvers.bayes.series.timeline import usual_step
from manilr.support.checks import is_auto, warn
from manilr.support.types import Array
from manilr.tabular.instants import Instants, read_instants

_FEWEST_TIMES, _DAY = 3, 86400
_REPEATED = 0.3  # of the rows: if so many share a time, the table holds several series


def _positions(imputer: Any) -> list[int]:
    """The columns of X that say when."""
    names, time = names_of(imputer), imputer.time
    if time is None or (time == "index" and "index" not in names):
        return []
    wanted = list(time) if isinstance(time, list | tuple) and time not in names else [time]
    if not wanted or any(isinstance(name, bool) or name not in names for name in wanted):
        raise ValueError(f'time must be "index" or name a column, or a list of them, not {time!r}.')
    return [names.index(name) for name in wanted]


def without_time(imputer: Any, table: Table, found: list[Any]) -> tuple[Table, list[Any]]:
    """`table`, and what was `found` of its columns, without any that say when."""
    if imputer.time is None and not (imputer.period is None or is_auto(imputer.period)):
        raise ValueError('period needs time: a column, or "index".')
    if (kept := ~np.isin(table.columns, _positions(imputer))).all():
        return table, found
    rest = replace(table, columns=table.columns[kept], values=table.values[:, kept])
    return rest, [x for x, keep in zip(found, kept, strict=True) if keep]


def _instants(table: Table, at: list[int], spelling: str | None) -> Instants:
    """Of the rows of data."""
    frame = pd.DataFrame(np.asarray(table.given)) if table.frame is None else table.frame
    if at:
        columns = frame.iloc[:, at]
    elif frame.index.nlevels > 1:
        raise ValueError('time="index" needs an index of one level. Fill each series by itself.')
    else:
        columns = frame.index.to_frame(name="index")
    found = read_instants(columns.iloc[table.rows.data], spelling)
    if (unknown := ~np.isfinite(found.values)).any():
        row = frame.index[table.rows.data][unknown.argmax()]
        raise ValueError(
            f"Every row needs a time, and {unknown.sum():,} have none that can be read, the first "
            f"of which is row {row}. Drop them, or give them one."
        )
    return found


@dataclass(frozen=True)
class Clock:
    """Turns a table's times into steps since `origin`. `step` is in seconds if they are `dated`.
    They are in the `columns` at these positions, or else in the index."""

    columns: list[int]
    origin: float
    step: float
    dated: bool
    spelling: str | None

    @classmethod
    def of(cls, imputer: Any, table: Table) -> Clock:
        values, dated, spelling = _instants(table, columns := _positions(imputer), None)
        if (distinct := len(np.unique(values))) < _FEWEST_TIMES:
            raise ValueError(f"time needs {_FEWEST_TIMES} distinct values or more, not {distinct}.")
        if distinct < (1 - _REPEATED) * len(values):
            warn(
                f"{len(values):,} rows have only {distinct:,} different times, and those of one "
                "time count as repeated readings. If they are several series, give each its own "
                "columns or fill each by itself. If another column has the time of day, name both."
            )
        return cls(columns, float(values.min()), usual_step(values), dated, spelling)

    def steps(self, table: Table) -> Array:
        """For each row, and NaN for one that is not data."""
        found, steps = (
            _instants(table, self.columns, self.spelling),
            np.full(len(table.values), np.nan),
        )
        if found.dated != self.dated:
            now, then = ("dates", "numbers") if found.dated else ("numbers", "dates")
            raise ValueError(f"The times are {now}, and were {then} during the fit.")
        steps[table.rows.data] = (found.values - self.origin) / self.step
        return steps

    def counts_rows(self, table: Table) -> bool:
        """Whether this table's times merely number its rows, and so tell nothing of its phase."""
        numbered = table.frame is None or table.frame.index.equals(pd.RangeIndex(len(table.values)))
        return numbered and not self.columns

    def shown(self, table: Table) -> Array:
        """The times of all rows, for an axis."""
        times = self.steps(table) * self.step + self.origin
        # Durations count from about 0, which is no date of anyone's data.
        dates = self.dated and abs(self.origin) > _DAY
        return pd.to_datetime(times, unit="s").to_numpy() if dates else times

    @property
    def calendar(self) -> list[float]:
        """The minute, the hour, the day, the week and the year, in steps."""
        lengths = 60, 3600, _DAY, 7 * _DAY, 365.2425 * _DAY
        return [length / self.step for length in lengths if self.dated]

    def in_steps(self, period: Any) -> float:
        """A period that the user gave. Beside dates, a number counts steps."""
        if isinstance(period, Real) and not isinstance(period, bool | np.timedelta64):
            steps = float(period) / (1 if self.dated else self.step)
        elif self.dated and isinstance(period, str | timedelta | np.timedelta64):
            steps = pd.to_timedelta(period, errors="coerce").total_seconds() / self.step
        else:
            steps = np.nan
        if not np.isfinite(steps):
            kinds = 'a number of steps or a duration such as "24h"' if self.dated else "a number"
            raise ValueError(f'period must be "auto", None or {kinds}, not {period!r}.')
        if steps < 2 - 1e-6:
            raise ValueError(f"period must be at least two steps, of {self.span(1)} each.")
        return round(steps, 6)

    def span(self, steps: float) -> Any:
        """So many steps, in the units of the times."""
        length = float(f"{steps * self.step:.9g}")
        return pd.Timedelta(seconds=length) if self.dated else length
