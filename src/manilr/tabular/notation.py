"""How a file spells numbers and missing values."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from itertools import islice, zip_longest
from numbers import Real

import numpy as np
import pandas as pd

from manilr.support.checks import warn

MISSING = frozenset(
    {"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", "?", "-", "."}
    | {"..", "...", "\u2026", ":", "--", "\u2013", "\u2014"}  # as statistical offices write it
)
INTEGER = re.compile(r"0|-?[1-9][0-9]{0,19}")

_ENOUGH_VOTES = 10_000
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


class AmbiguousDecimal(ValueError):
    """A cell such as 1,234, with nothing to show what its mark means."""

    def __init__(self, cell: str) -> None:
        mark = "comma" if "," in cell else "point"
        self.finding = f"the {mark} in {cell!r} could mark decimals or thousands"
        super().__init__(f"{self.finding}. Pass --decimal , or --decimal . to say which.")


@dataclass(frozen=True)
class Notation:
    """A decimal mark, and the user's markers of a missing value.

    The mark is not `certain` while it is only the default, with no cell to show it.
    """

    decimal: str = "."
    missing: tuple[str, ...] = ()
    certain: bool = True

    def settled(self, columns: Iterable[Iterable[object]], separator: str = "") -> "Notation":
        """This notation with the decimal mark that these columns show, if it had none yet."""
        found = None if self.certain else find_decimal(columns, separator)
        return replace(self, decimal=found, certain=True) if found else self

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
        if isinstance(column.dtype, pd.SparseDtype):
            column = column.sparse.to_dense()
        if column.dtype.kind in "iuf":
            single = column.dtype.kind == "f" and column.dtype.itemsize == 4
            values = column.to_numpy(np.float32 if single else np.float64, na_value=np.nan)
            words = np.zeros(len(column), bool)
        else:
            try:
                codes, cells = pd.factorize(column.to_numpy() if column.dtype == object else column)
            except (TypeError, NotImplementedError):
                codes, cells = pd.factorize(hashable(column))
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


def is_empty(column: pd.Series) -> np.ndarray:
    """Which cells hold nothing at all."""
    if column.dtype.kind in "iufbmM":
        return column.isna().to_numpy()
    if isinstance(column.dtype, pd.StringDtype):
        return (column.isna() | (column == "")).to_numpy(bool)
    return (column.isna() | column.isin(["", " ", "\t", "\f", "\u00a0"])).to_numpy()


def hashable(column: pd.Series) -> pd.Series:
    """The column with any lists, arrays and dicts in it as text."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.StringDtype | pd.CategoricalDtype):
        return column
    cells = column.tolist()
    if not any(issubclass(kind, list | dict | set | np.ndarray) for kind in set(map(type, cells))):
        return column
    return pd.Series([x if pd.api.types.is_scalar(x) else repr(x) for x in cells], dtype=object)


def find_notation(
    rows: Iterable[Iterable[object]], separator: str, decimal: str | None, missing: tuple[str, ...]
) -> Notation:
    """The user's decimal mark, or else the one that the first `rows` show."""
    given = Notation(decimal or ".", missing, certain=decimal is not None)
    return given.settled(zip_longest(*rows), separator)


def find_decimal(columns: Iterable[Iterable[object]], separator: str) -> str | None:
    """The decimal mark that reads most of the cells, or None if they do not show one.

    Raises
    ------
    AmbiguousDecimal
        If 1,234 or 1.234 could as well be a thousand times as much.
    """
    votes = {".": 0, ",": 0}
    comma = point = None
    for column in columns:
        if not _are_mostly_numbers(column):
            continue
        cells = column.tolist() if isinstance(column, pd.Series) else column
        texts, either = [cell for cell in cells if isinstance(cell, str)], []
        for cell in (cell for cell in texts if "," in cell or "." in cell):
            marks = [mark for mark in votes if _parse(cell, mark) is not None]
            if len(marks) == 1:
                votes[marks[0]] += 1
                if votes[marks[0]] > _ENOUGH_VOTES:
                    return marks[0]
            elif marks:
                either.append(cell)
        if either:
            comma = next((cell for cell in either if "," in cell), comma)
            point = either[0] if _points_group_thousands(either, texts) else point
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if (comma or point) and separator != ";":
        raise AmbiguousDecimal(str(comma or point))
    return "," if comma or point else None


def _are_mostly_numbers(column: Iterable[object]) -> bool:
    """To judge by its first cells. Labels such as 1.2 or 3,4 say nothing of the decimal mark."""
    texts = (str(cell) for cell in islice(column, 1000))
    first = list(islice((text for text in texts if text.strip().lower() not in MISSING), 100))
    return 2 * sum(map(is_number, first)) >= len(first)


def _points_group_thousands(pointed: list[str], column: list[str]) -> bool:
    """Whether cells such as 1.100 go on where the column's plain integers, such as 950, end."""
    plain = (cell.strip().lstrip("+-") for cell in column)
    largest = max((float(cell) for cell in plain if cell.isdecimal()), default=0)
    smallest = min(abs(_parse(cell, ".") or 0) for cell in pointed)
    # Whoever writes three decimals writes 950.000 too, and whoever drops zeros writes 1.1.
    padded = largest > smallest and any(cell.rstrip().endswith("0") for cell in pointed)
    return 10 <= largest < 1000 and (padded or largest > max(99, 10 * smallest))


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
