"""How a file spells numbers and missing values."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from manilr.support.checks import warn

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", "?", "-", "."})
INTEGER = re.compile(r"0|-?[1-9][0-9]{0,19}")

_SENTINELS = frozenset({99, 999, 9999, 99999, -9, -99, -200, -999, -9999, -99999})
_FULL_WIDTH = {code + 0xFEE0: code for code in b"+,-.0123456789"}
_SPACES = " '\u2019\u00a0\u202f"
_GROUPED = {
    decimal: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other}{_SPACES}]\d{{3}})+([{decimal}]\d*)?")
    for decimal, other in (".,", ",.")
}
_PLAIN = {
    decimal: re.compile(rf"[+-]?((\d+[{decimal}]?\d*|[{decimal}]\d+)(e[+-]?\d+)?|inf|infinity)")
    for decimal in ".,"
}


@dataclass(frozen=True)
class Notation:
    """A decimal mark, and the user's markers of a missing value."""

    decimal: str = "."
    missing: tuple[str, ...] = ()

    @cached_property
    def _markers(self) -> frozenset[str]:
        return MISSING | {marker.strip().lower() for marker in self.missing}

    def number(self, cell: object) -> float | None:
        """The cell's value: NaN if it is marked as missing, and None if it is a word."""
        if not isinstance(cell, str):
            numeric = isinstance(cell, Real | Decimal) and not isinstance(cell, bool)
            return float(cell) if numeric else None  # type: ignore[arg-type]
        return np.nan if cell.strip().lower() in self._markers else _parse(cell, self.decimal)

    def numbers(self, column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        """A column's values, NaN where there is none, and a mask of the cells that are words."""
        if column.dtype.kind in "iuf":
            single = column.dtype.kind == "f" and column.dtype.itemsize == 4
            values = column.to_numpy(np.float32 if single else np.float64, na_value=np.nan)
            words = np.zeros(len(column), bool)
        else:
            codes, cells = pd.factorize(column.to_numpy() if column.dtype == object else column)
            values, words = self._distinct(np.asarray(cells, dtype=object))
            # The code of a null is -1, which picks the appended entry.
            values, words = np.append(values, np.nan)[codes], np.append(words, False)[codes]
        return self.without_markers(values), words

    def without_markers(self, values: np.ndarray) -> np.ndarray:
        """Turn markers that are numbers into NaN, so that -200 also matches -200.0."""
        for marker in self.missing:
            value = _parse(marker, ".")
            value = _parse(marker, ",") if value is None else value
            if value is not None:
                values = np.where(values == value, np.nan, values)
        return values

    def _distinct(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        try:
            # Python's float() is exact and quick, but it also reads "2020_01" as a number.
            if self.decimal == "." and "_" not in "".join(cells):
                markers = {"", "NA", "?", *self.missing}
                values = [np.nan if cell in markers else float(cell) for cell in cells]
                return np.array(values, float), np.zeros(len(cells), bool)
        except (TypeError, ValueError):
            pass
        parsed = [self.number(cell) for cell in cells]
        return np.array(parsed, float), np.array([value is None for value in parsed], bool)


def is_number(cell: str) -> bool:
    """Whether the text is a number under either decimal mark."""
    return _parse(cell, ".") is not None or _parse(cell, ",") is not None


def find_decimal(cells: Iterable[str], separator: str) -> str:
    """The decimal mark that reads most of `cells`."""
    votes = {".": 0, ",": 0}
    doubtful = None
    for cell in cells:
        if "," in cell or "." in cell:
            marks = [mark for mark in votes if _parse(cell, mark) is not None]
            if len(marks) == 1:
                votes[marks[0]] += 1
            elif marks and "," in cell:
                doubtful = cell
    if doubtful and not any(votes.values()):
        if separator != ";":
            raise ValueError(
                f"the comma in {doubtful!r} could mark decimals or thousands. "
                "Pass --decimal , or --decimal . to say which."
            )
        return ","
    return max(votes, key=votes.__getitem__)


def warn_of_markers(values: np.ndarray, source: str) -> None:
    """Warn if an extreme is a customary code for missing, far from every other value."""
    for extreme in (np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)):
        if float(extreme) in _SENTINELS:
            marked = values == extreme
            rest = values[~marked & ~np.isnan(values)]
            if marked.sum() < 2 or rest.size < 2:
                continue
            gap = np.abs(rest - extreme).min()
            if gap > 2 * np.ptp(rest) or (extreme < 0 and gap > -0.9 * extreme > 50):
                warn(
                    f"{source}: {extreme:g} occurs {marked.sum():,} times, far from all other "
                    f"values. If it means missing, pass --missing {extreme:g}."
                )


def _parse(text: str, decimal: str) -> float | None:
    text = text.strip().lower()
    text = text if text.isascii() else text.translate(_FULL_WIDTH).replace("\u2212", "-")
    if _PLAIN[decimal].fullmatch(text):
        return float(text.replace(",", "."))
    if _GROUPED[decimal].fullmatch(text):
        return float(re.sub(rf"[^\d{decimal}+-]", "", text).replace(",", "."))
    return None
