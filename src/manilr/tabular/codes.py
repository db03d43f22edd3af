"""Telling whole numbers that name things from whole numbers that count or measure them."""

import re
from collections.abc import Sequence
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from manilr.support.types import Array
from manilr.tabular.names import Hint, hint_of, is_formula
from manilr.tabular.roles import Doubt, Remedy, Role

_TOO_LONG = 1e15  # Spreadsheets round from 16 digits on, and floats soon after.
_PADDED = re.compile(r"^\s*0[0-9]+\s*$", re.MULTILINE)
_FEWEST_JUDGED = 8  # values, below which their pattern may be chance
_ROWS_COMPARED, _COLUMNS_COMPARED = 2000, 30
_STANDARD_ERRORS = 3.3  # which one of so many correlations seldom passes by chance
_POSTAL_DIGITS, _PHONE_DIGITS = 5, 9

Verdict = tuple[Role, Doubt | None]


def is_spelled_as_code(cells: pd.Series, seen: Array) -> bool:
    """Whether a column of whole numbers has one such as 00501, or one too long for a float."""
    if cells.dtype.kind == "f":
        return False
    long = np.abs(seen).max(initial=0) >= _TOO_LONG
    if cells.dtype.kind in "iu":
        return bool(long)
    distinct = cells.dropna().unique()
    texts = [cell for cell in distinct if isinstance(cell, str)]
    if long:
        integers: list[Any] = [cell for cell in distinct if isinstance(cell, Integral)]
        integers += [text for text in texts if text.strip().lstrip("+-").isdecimal()]
        if any(abs(float(cell)) >= _TOO_LONG for cell in integers):
            return True
    return bool(_PADDED.search("\n".join(texts)))


def named_code(name: str, seen: Array) -> Verdict | None:
    """The role of whole numbers whose name calls them ids or codes, if the values agree."""
    hint = hint_of(name)
    if hint is Hint.NOTHING or (hint is not Hint.ID and (not seen.size or seen.min() < 0)):
        return None
    if hint is Hint.ID or (hint is Hint.LONG_CODE and seen.max() >= 100):
        return Role.ID, None
    distinct = len(np.unique(seen)) == len(seen)
    weak = Doubt("is taken for an id, by its name and its values", Remedy.INCLUDE)
    match hint:
        case Hint.CODE:
            return Role.ID if distinct else Role.CATEGORY, None
        case Hint.ACTOR if seen.max() > 1:
            return Role.ID, None
        case Hint.ROW_NUMBER if numbers_rows(np.sort(seen)):
            return Role.ID, None
        case Hint.ROW_NUMBER if distinct and not is_formula(name):
            return Role.ID, weak
        case Hint.NUMBER if _common_width(seen) >= _POSTAL_DIGITS or numbers_rows(seen):
            return Role.ID, weak
    return None


def numbers_rows(seen: Array) -> bool:
    """Whether the values count up from the start, as row numbers with a few holes would."""
    steps = np.diff(seen)
    return len(steps) > 0 and 0 <= seen[0] <= 1 and steps.min() > 0 and np.median(steps) == 1


def unnamed_code(name: str, values: Array, others: "Quantities") -> Verdict | None:
    """Doubts about a count whose name settled nothing.

    Phone numbers and postal codes have a fixed number of digits, and say nothing of the other
    columns. Salaries can be like that too, so a short one stays a count.
    """
    seen = values[np.isfinite(values)]
    if len(seen) < _FEWEST_JUDGED:
        return None
    width, has_holes = _common_width(seen), len(seen) < len(values)
    fixed = width >= (_POSTAL_DIGITS if has_holes else _PHONE_DIGITS)
    if fixed and np.mean(seen % 10 == 0) < 0.5 and others.are_unrelated_to(values):
        if width >= _PHONE_DIGITS:
            finding = f"is taken for an id: its numbers all have {width} digits, and no pattern"
            return Role.ID, Doubt(finding, Remedy.INCLUDE)
        finding = f"is taken for a count, but could be a code of {width} digits"
    elif not has_holes:
        return None
    elif hint_of(name) in (Hint.NUMBER, Hint.ROW_NUMBER) and not is_formula(name):
        finding = "is taken for a count, but its name could be that of an id"
    elif numbers_rows(seen):
        finding = "is taken for a count, but could be the numbers of the rows"
    else:
        return None
    return Role.COUNT, Doubt(finding, Remedy.EXCLUDE)


def _common_width(seen: Array) -> int:
    """How many digits the values have, or 0 if that varies."""
    low, high = (len(str(int(end))) for end in (seen.min(), seen.max()))
    return low if low == high and seen.min() < seen.max() else 0


class Quantities:
    """A table's measurements and counts, to compare each with the others."""

    def __init__(self, columns: Sequence[Array]) -> None:
        self.columns = columns[: _COLUMNS_COMPARED + 1]

    @cached_property
    def _ranks(self) -> Array:
        return np.array([_centred_ranks(column) for column in self.columns])

    def are_unrelated_to(self, values: Array) -> bool:
        """Whether no other column has a rank correlation with `values` that is beyond chance."""
        rivals = self._ranks[[column is not values for column in self.columns]]
        own = _centred_ranks(values)
        both = ~np.isnan(rivals * own)
        x, y = np.where(both, rivals, 0), np.where(both, own, 0)
        chance = np.minimum(0.9, _STANDARD_ERRORS / np.sqrt(np.maximum(both.sum(axis=1), 1)))
        lengths = np.linalg.norm(x, axis=1) * np.linalg.norm(y, axis=1)
        return len(rivals) > 0 and bool(np.all(np.abs((x * y).sum(axis=1)) <= chance * lengths))


def _centred_ranks(values: Array) -> Array:
    ranks = pd.Series(values[:: len(values) // _ROWS_COMPARED + 1]).rank()
    return (ranks - ranks.mean()).to_numpy()
