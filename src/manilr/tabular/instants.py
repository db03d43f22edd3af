"""When each row was: columns of dates, times, durations or numbers, as one number for each row."""

import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from manilr.support.checks import warn
from manilr.support.types import Array
from manilr.support.wording import brief
from manilr.tabular.times import spell_dates

_DIGITS = "%Y", "%Y%m", "%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S"
_CLOCK = re.compile(r"\d+:\d\d(:\d\d(\.\d+)?)?")
_DOTTED_CLOCK = re.compile(r"(?<= )(\d\d?)\.(\d\d)\.(\d\d)$")
_TWO_DIGIT_YEARS = [
    f"{date}{clock}"
    for mark in "/.-"
    for date in (f"%d{mark}%m{mark}%y", f"%m{mark}%d{mark}%y")
    for clock in ("", " %H:%M", " %H:%M:%S")
]


class Instants(NamedTuple):
    """`values` are NaN in the holes, and in seconds if they are `dated`. Dates that were text or
    digits had this `spelling`."""

    values: Array
    dated: bool
    spelling: str | None = None


def _seconds(cells: pd.Series) -> Array:
    if cells.dtype.kind == "M":
        cells = cells - pd.Timestamp(0, tz=cells.dt.tz and "UTC").as_unit(cells.dt.unit)
    return (cells / np.timedelta64(1, "s")).to_numpy(np.float64, na_value=np.nan)


def _spellings(texts: pd.Series) -> list[str]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about a guess that overrules `dayfirst`
        guesses = [guess_datetime_format(texts.iloc[0], first) for first in (False, True)]
    guesses = [x for x in guesses if x and not re.match("%Y.%d", x)]
    iso = ["ISO8601"] * bool(re.match(r"\d{4}-\d\d", texts.iloc[0]))
    return list(dict.fromkeys([*iso, *guesses, *_TWO_DIGIT_YEARS * (not guesses and not iso)]))


def _from_text(texts: pd.Series, spellings: list[str], name: str) -> Instants:
    """Of the spellings that read every cell, the one whose longest gap is shortest: so 01/02,
    01/03 and 01/04 are days, unless other years have them too."""
    given, readings, unread = texts.notna().to_numpy(), [], texts.notna().to_numpy()
    for spelling in spellings:
        values = _seconds(pd.to_datetime(texts, format=spelling, errors="coerce", utc=True))
        if not (failed := np.isnan(values) & given).any():
            readings.append(Instants(values, True, spelling))
        unread = min(unread, failed, key=np.sum)
    if not readings:
        cell = brief(texts[unread].iloc[0])
        raise ValueError(f"The time {name} holds {cell!r}, which cannot be read as a time.")
    best = min(readings, key=lambda x: np.diff(np.unique(x.values[given])).max(initial=0))
    for other in readings:
        if (differ := given & (other.values != best.values)).any():
            cell, date = texts[differ].iloc[0], pd.Timestamp(best.values[differ][0], unit="s")
            warn(
                f"The time {name} could have the day or the month first. {brief(cell)!r} is read "
                f"as {date:%d %B %Y}. If that is wrong, write dates with the year first."
            )
            break
    return best


def _as_text(cells: pd.Series) -> pd.Series:
    if cells.dtype.kind == "M":
        return cells.dt.strftime("%Y-%m-%d").astype(object)
    texts = cells.astype(object).map(lambda x: str(x).strip() or None, na_action="ignore")
    return texts.astype(object)


def _joined(columns: pd.DataFrame, name: str) -> pd.Series:
    """A date and a time of day, or the numbers of a year, a month, a day and so on."""
    numbers = columns.apply(lambda x: pd.to_numeric(_as_text(x), errors="coerce"))
    if (numbers.notna() == columns.notna()).all(axis=None):
        units = ("year", "month", "day", "hour", "minute", "second")
        fields = {"day": 1} | dict(zip(units, (x for _, x in numbers.items()), strict=False))
        return pd.to_datetime(pd.DataFrame(fields), errors="coerce")
    if columns.shape[1] > 2:
        raise ValueError(
            f"The time {name} is neither a date and a time, nor numbers from the year."
        )
    date, clock = (_as_text(x) for _, x in columns.items())
    date = date.str.removesuffix(" 00:00:00")
    if numbers.iloc[:, 1].notna().any():  # the hour
        clock = numbers.iloc[:, 1].map("{:02.0f}:00".format, na_action="ignore")
    return date + " " + clock


def read_instants(columns: pd.DataFrame, spelling: str | None = None) -> Instants:
    """`spelling` is that of an earlier table, which settles whether days or months come first."""
    name = " + ".join(repr(label) for label in columns.columns)
    columns = columns.reset_index(drop=True)
    cells = columns.iloc[:, 0] if columns.shape[1] == 1 else _joined(columns, name)
    if isinstance(cells.dtype, pd.CategoricalDtype):
        cells = cells.astype(object).infer_objects()
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.to_timestamp()
    if cells.dtype.kind in "mM":
        return Instants(_seconds(cells), True)
    texts = cells if cells.dtype.kind in "iuf" else _as_text(cells)
    numbers = pd.to_numeric(texts, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    if 2 * np.sum(~np.isnan(numbers)) >= texts.notna().sum():
        seen = numbers[~np.isnan(numbers)]
        if np.any(seen % 1) or not (spelling in _DIGITS or spell_dates(seen, False)):
            return Instants(numbers, False)
        texts = pd.Series(numbers).map("{:.0f}".format, na_action="ignore")
        return _from_text(texts, [_DIGITS[len(f"{seen[0]:.0f}") // 2 - 2]], name)
    if _CLOCK.fullmatch(texts.dropna().iloc[0]):
        clocks = texts.where(texts.str.count(":") == 2, texts + ":00")
        return Instants(_seconds(pd.to_timedelta(clocks, errors="coerce")), True)
    if _DOTTED_CLOCK.search(texts.dropna().iloc[0]):
        texts = texts.str.replace(_DOTTED_CLOCK, r"\1:\2:\3", regex=True)
    if (
        spelling
        and pd.to_datetime(texts.dropna(), format=spelling, errors="coerce", utc=True).notna().all()
    ):
        return _from_text(texts, [spelling], name)
    return _from_text(texts, _spellings(texts.dropna()), name)
