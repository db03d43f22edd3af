"""Whether a table's first row of numbers is its header: years, item ids or wavelengths."""

from collections.abc import Sequence

import numpy as np

from manilr.support.types import Array
from manilr.tabular.names import is_heading
from manilr.tabular.notation import Notation, is_number
from manilr.tabular.times import YEARS, are_years

_COLUMNS_JUDGED = 200
_MARKS = Notation("."), Notation(",")

Row = Sequence[str]


class FirstRow:
    """A row with numbers in these `places`, beside the `body` below it.

    Attributes
    ----------
    apart : bool
        Whether its numbers lie far outside the range of their columns.
    over_fractions : bool
        Whether they are whole, and no column is.
    """

    def __init__(self, row: Row, places: list[int], body: Sequence[Row]) -> None:
        self.corner = [cell.strip() for cell in row[: places[0]]]
        self.beside = [[r[i].strip() for r in body if i < len(r)] for i in range(places[0])]
        self.full = all(
            _MARKS[0].number(x) is None or is_number(x) for x in row[places[0] : places[-1]]
        )
        places = places[:_COLUMNS_JUDGED]
        self.names = np.array([_value(row, i) for i in places])
        self.below = np.array([[_value(r, i) for i in places] for r in body])
        self.steps = np.diff(self.names)
        self.whole = all(row[i].strip().removesuffix(".0").isdecimal() for i in places)
        self.distinct = len({row[i].strip() for i in places}) == len(places)
        self.years = self.whole and are_years(self.names)
        low, high = np.fmin.reduce(self.below), np.fmax.reduce(self.below)
        far, known = np.fmax(low - self.names, self.names - high) > high - low, ~np.isnan(low)
        self.apart = bool(len(body) > 2 and known.any() and far[known].mean() > 0.75)
        fractional = np.any(self.below % 1 > 0, axis=0)
        self.over_fractions = bool(self.whole and known.any() and fractional[known].all())

        # In cumulative counts or a multiplication table, every row is in order.
        steps = np.diff(self.below[~np.isnan(self.below).any(axis=1)])
        self.ordered = len(self.steps) > 0 and _is_ordered(self.steps)
        self.even = self.ordered and len(self.steps) > 1 and _is_even(self.steps)
        self.alone_even = self.even and not any(map(_is_even, steps[:3]))
        self.alone_ordered = len(steps) > 2 and 2 * sum(map(_is_ordered, steps)) < len(steps)

    def is_header(self) -> bool:
        if self.years and self._names_years():
            return True
        if not self.full or len(self.names) < 2:
            return False
        if self.whole and self.distinct and self._corner_is_heading():
            return True
        if not self.ordered:
            return False
        many, counts = len(self.names) > 5, self.whole and self.even and self.steps[0] == 1
        if not self.corner and counts and self.names[0] <= 1:  # as pandas numbers its columns
            return self.over_fractions or (many and self.alone_even)
        if self.apart:
            return self.alone_even or self.over_fractions or (many and self.alone_ordered)
        if not (self.whole and any(self.corner)):
            return False
        return (many and (self.alone_even or self.alone_ordered)) or (
            counts and self.over_fractions
        )

    def is_odd(self) -> bool:
        """Whether it is too unlike the other rows to pass for data without a word."""
        if len(self.below) < 5 or not self.distinct or len(self.names) < 2:
            return False
        regular = self.ordered and len(self.names) > 2
        return (self.apart and self.whole) or (self.over_fractions and regular)

    def _names_years(self) -> bool:
        """Years of birth and death are data, and so are amounts that happen to be near 2000."""
        if self.apart or (any(self.corner) and self._corner_is_heading()):
            return True
        if not self.ordered or not (self.corner or len(self.names) > 3):
            return False
        alike = (self.below >= YEARS[0]) & (self.below <= YEARS[1])
        if 4 * alike.sum() < np.isfinite(self.below).sum():
            return True
        spread = np.ptp(self.below[alike]) if alike.any() else 0
        return self.alone_even or bool(self.alone_ordered and 10 * np.ptp(self.names) < spread)

    def _corner_is_heading(self) -> bool:
        """Whether the cells before the numbers head a column of labels, or leave room for it."""
        for cell, column in zip(self.corner, self.beside, strict=True):
            if not cell:
                heads = all(column) and len(set(column)) == len(column)
            else:
                numbers = sum(map(is_number, column)) > len(column) / 2
                heads = Notation().number(cell) is None and (numbers or is_heading(cell))
            if heads and cell not in column and (cell or not any(self.corner)):
                return True
        return False


def _value(row: Row, column: int) -> float:
    values = (mark.number(row[column]) for mark in _MARKS if column < len(row))
    return next((x for x in values if x is not None and abs(x) < 1e100), np.nan)


def _is_ordered(steps: Array) -> bool:
    return bool(np.all(steps > 0) or np.all(steps < 0))


def _is_even(steps: Array) -> bool:
    return bool(np.allclose(steps, steps[0], rtol=0.02, atol=0))
