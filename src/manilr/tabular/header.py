"""Finding where a table starts, below any title, and whether its first row names the columns."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from manilr.support.checks import warn
from manilr.support.types import Array
from manilr.support.wording import count, listing
from manilr.tabular.names import is_heading
from manilr.tabular.notation import Notation, is_number
from manilr.tabular.times import YEARS, are_years

SAMPLE_ROWS = 200
_MOST_TITLE_ROWS = 50
_COLUMNS_JUDGED = 200
_MARKS = Notation("."), Notation(",")

Row = Sequence[str]


def filled(row: Row) -> int:
    """How many cells of the row are not blank."""
    return sum(bool(cell.strip()) for cell in row)


def usual_width(rows: Sequence[Row]) -> int:
    """The most common number of cells in a row; among equals, the largest."""
    widths = Counter(len(row) for row in rows if filled(row))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def find_start(
    rows: Sequence[Row], header: bool | None, missing: tuple[str, ...]
) -> tuple[int, bool, list[str]]:
    """The position of the table's first row, whether that is a header, and notes that say so."""
    width = usual_width(rows)
    if not width:
        raise ValueError("there are no rows of data.")
    notation = Notation(missing=missing)
    kinds = [[_kind(cell, notation) for cell in row] for row in rows]
    full = [row for row in kinds if len(row) == width and any(row)]
    columns = zip(*(full[1:] or full), strict=True)
    numeric = [i for i, c in enumerate(columns) if 0 < c.count("number") >= c.count("word")]

    start = None if header is False else _row_of_names(rows, kinds, numeric, width)
    if header is not False:
        start = _row_of_numbered_names(rows, kinds, width, start, quiet=header is not None)
    found = start is not None
    if start is None:
        start = next(
            (i for i, row in enumerate(rows) if not _is_title(row, kinds[i], numeric, width)), 0
        )
        if any(map(filled, rows[:start])):
            start = next((i for i in range(start, len(rows)) if filled(rows[i])), start)
        found = not numeric
    found = found if header is None else header
    titles = sum(bool(filled(row)) for row in rows[:start])
    notes = [f"{count(titles, 'title row')} skipped"] if titles else []
    return start, found, [*notes, "header" if found else "no header"]


def _kind(cell: str, notation: Notation) -> str:
    if is_number(cell):
        return "number"
    return "word" if notation.number(cell) is None else ""


def _row_of_names(
    rows: Sequence[Row], kinds: list[list[str]], numeric: list[int], width: int
) -> int | None:
    """The fullest early row that has words above the numbers and no data above itself."""
    best, fullest = None, 0
    for position, row in enumerate(rows[:_MOST_TITLE_ROWS]):
        size = filled(row)
        above = [kinds[position][i] for i in numeric if i < len(row)]
        set_apart = size < width and not any(map(filled, rows[position + 1 : position + 2]))
        if not size:
            # Text set apart by a blank row is a title, even if it is as full as the header.
            fullest -= best == position - 1
        elif len(row) >= width - 1 and (size > 1 or width == 1 or not row[0].strip()):
            if above.count("word") > above.count("number"):
                if min(size, width) > fullest:
                    best, fullest = position, min(size, width)
            elif "number" in above and (best is not None or (2 * size > width and not set_apart)):
                break
            else:
                fullest = max(fullest, size)
    return best


def _is_title(row: Row, kinds: list[str], numeric: list[int], width: int) -> bool:
    if not filled(row):
        return len(row) != width or not numeric or numeric[0] > 0
    if kinds[0] != "word":
        return False
    lone = filled(row) == 1 < width and 0 in numeric
    return lone or (len(row) != width and (row[0].startswith("#") or "number" not in kinds[1:]))


def _row_of_numbered_names(
    rows: Sequence[Row], kinds: list[list[str]], width: int, worded: int | None, quiet: bool
) -> int | None:
    """The first row of numbers if it names the columns, and else the `worded` header, if any."""
    early = enumerate(kinds[:_MOST_TITLE_ROWS])
    at = next((i for i, row in early if len(row) >= width - 1 and row.count("number") > 1), None)
    if at is None or (worded is not None and worded >= at):
        return worded
    body = [row for row in rows[at + 1 :] if len(row) >= width - 1 and filled(row)]
    places = [i for i, kind in enumerate(kinds[at]) if kind == "number"]
    if not body or not all(kinds[at][places[0] : places[-1]]):
        return worded
    first = _FirstRow(rows[at], places, body)
    if worded is not None:  # Years may stand below a row that names groups of them.
        return at if first.years and first.apart and len(body) > 2 else worded
    if first.is_header():
        return at
    if first.is_odd() and not quiet:
        warn(
            f"The first row, {listing(rows[at])}, is unlike the others but is read as data. "
            "Pass --header or --no-header to say what it is."
        )
    return None


class _FirstRow:
    """The evidence that a row of numbers is a header, of years, item ids or wavelengths."""

    def __init__(self, row: Row, places: list[int], body: Sequence[Row]) -> None:
        self.corner = [cell.strip() for cell in row[: places[0]]]
        self.beside = [[r[i].strip() for r in body if i < len(r)] for i in range(places[0])]
        places = places[:_COLUMNS_JUDGED]
        self.names = np.array([_value(row, i) for i in places])
        self.below = np.array([[_value(r, i) for i in places] for r in body])
        self.steps = np.diff(self.names)
        self.whole = all(row[i].strip().removesuffix(".0").isdecimal() for i in places)
        self.distinct = len({row[i].strip() for i in places}) == len(places)
        self.years = self.whole and are_years(self.names)
        low, high = np.fmin.reduce(self.below), np.fmax.reduce(self.below)
        far = np.fmax(low - self.names, self.names - high) > high - low
        known = ~np.isnan(low)
        self.apart = bool(known.any() and far[known].mean() > 0.75)
        fractional = np.any(self.below % 1 > 0, axis=0)
        self.over_fractions = bool(self.whole and known.any() and fractional[known].all())

    def is_header(self) -> bool:
        many, ordered = len(self.names) > 5, _is_ordered(self.steps)
        if self.years and self.apart and len(self.below) > 2:
            return True
        if self.whole and self.distinct and self._corner_is_heading():
            return True
        if not ordered:
            return False
        even = len(self.steps) > 1 and _is_even(self.steps)
        # In cumulative counts or a multiplication table, every row is in order.
        steps_below = np.diff(self.below[~np.isnan(self.below).any(axis=1)])
        lone_even = even and not any(map(_is_even, steps_below[:3]))
        lone_order = len(steps_below) > 2 and 5 * sum(map(_is_ordered, steps_below)) < len(
            steps_below
        )
        counts = self.whole and even and self.steps[0] == 1
        if not self.corner and counts and self.names[0] <= 1:  # as pandas numbers its columns
            return self.over_fractions or (many and lone_even)
        if self.years and (self.corner or len(self.names) > 3):
            alike = (self.below >= YEARS[0]) & (self.below <= YEARS[1])
            return lone_even or bool(4 * alike.sum() < np.isfinite(self.below).sum())
        if self.apart and len(self.below) > 2:
            return lone_even or self.over_fractions or (many and lone_order)
        labelled = bool(self.corner and self.corner[0])
        return (
            labelled
            and self.whole
            and ((many and (lone_even or lone_order)) or (counts and self.over_fractions))
        )

    def is_odd(self) -> bool:
        """Whether it is too unlike the other rows to pass without a word."""
        if len(self.below) < 5 or not self.distinct:
            return False
        regular = len(self.steps) > 1 and (_is_even(self.steps) or _is_ordered(self.steps))
        return (self.apart and self.whole) or (self.over_fractions and regular)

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
