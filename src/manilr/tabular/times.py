"""Recognising dates and times that have no type of their own: 2024, 20240131, "31/01/2024"."""

import re
from collections.abc import Sequence

import numpy as np

from manilr.support.types import Array
from manilr.tabular.names import vocabulary, words_of

YEARS = 1800, 2200

_YEAR_WORDS = vocabulary("year yr yyyy fy jahr jaar année annee año ano anno år rok год 年")
_DATE_WORDS = vocabulary("date datetime timestamp datum fecha")
_TIME_WORDS = _DATE_WORDS | vocabulary("time ts epoch period day month yyyymm at created updated")
_CALENDAR = {"month": 12, "day": 366, "hour": 24, "week": 53, "weekday": 7, "quarter": 4}
_UNIX_SECONDS = 1e8, 4e9  # 1973 to 2096
_TEXT = re.compile(
    r"\d{4}[-/._]\d{1,2}([-/.]\d{1,2}([T ].*)?)?|\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}([T ,].*)?"
    r"|\d{1,2}:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?|\d{4}[- ]?[QMW]\d{1,2}|Q[1-4][- ]\d{4}"
    r"|(\d{1,2}[- ])?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
    r"[- ](\d{1,2},? )?\d{2,4}",
    re.IGNORECASE,
)


def are_times(texts: Sequence[str]) -> bool:
    """Whether nearly all of these cells are spelled as dates or times of day."""
    return sum(bool(_TEXT.fullmatch(text)) for text in texts) > 0.9 * len(texts)


def are_years(values: Array) -> bool:
    return _within(values, *YEARS) and not np.any(values % 1)


def counts_time(name: str, seen: Array, whole: bool) -> bool:
    """Whether these numbers say when, as opposed to how long or how much."""
    words = words_of(name)
    noun, named = "".join(words[-1:]), not _TIME_WORDS.isdisjoint(words)
    if words in (["date"], ["datetime"], ["timestamp"], ["time", "stamp"]):
        return True
    if named and any(_within(seen / 1000**k, *_UNIX_SECONDS) for k in range(4)):
        return True
    if noun in _YEAR_WORDS or words in (["time"], ["period"], ["time", "period"]):
        if _within(seen, 1000, YEARS[1]) and (noun in _YEAR_WORDS or are_years(seen)):
            return True
        if len(words) == 1 and (whole if noun in _YEAR_WORDS else _is_clock(seen)):
            return True
    if not whole:
        return False
    if len(words) == 1 and noun in _CALENDAR and _within(seen, 0, _CALENDAR[noun]):
        return True
    return spell_dates(seen, named)


def _within(values: Array, low: float, high: float) -> bool:
    return bool(values.size and low <= values.min() and values.max() <= high)


def _is_clock(seen: Array) -> bool:
    """Whether the values rise by a fixed step, which may skip some beats."""
    steps = np.diff(seen)
    return len(steps) > 3 and steps.min() > 0 and np.mean(np.isclose(steps, steps.min())) > 0.6


def spell_dates(seen: Array, named: bool) -> bool:
    """Whether the digits read yyyymm, perhaps followed by dd, hh, mm and ss."""
    if not _within(seen, 1e5, 1e14):
        return False
    rest = np.unique(seen).astype(np.int64)
    fields = [(1, 12), (1, 31), (0, 24), (0, 59), (0, 59)][: (len(str(rest[0])) - 4) // 2]
    # A narrow range of amounts can pass for a few months, and hardly for a few days.
    if not named and len(rest) < (13 if len(fields) == 1 else 3):
        return False
    for low, high in reversed(fields):
        rest, field = np.divmod(rest, 100)
        if not _within(field, low, high):
            return False
    return _within(rest, *YEARS)
