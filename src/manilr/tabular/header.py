"""Finding where a table starts, below any title, and whether its first row names the columns."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from manilr.support.wording import count
from manilr.tabular.names import is_id_name
from manilr.tabular.notation import INTEGER, Notation, is_number

SAMPLE_ROWS = 200
_MOST_TITLE_ROWS = 50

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
    found = start is not None
    if start is None:
        start = next(
            (i for i, row in enumerate(rows) if not _is_title(row, kinds[i], numeric, width)), 0
        )
        if any(map(filled, rows[:start])):
            start = next((i for i in range(start, len(rows)) if filled(rows[i])), start)
        body = [row for row in rows[start + 1 :] if len(row) == len(rows[start])]
        found = not numeric or _are_numbered_names(rows[start], body, 0 in numeric)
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


def _are_numbered_names(row: Row, body: Sequence[Row], numbers_below_corner: bool) -> bool:
    """Whether a row of integers is a header, as item ids, years and pandas' 0, 1, 2 are."""
    corner, *names = (cell.strip() for cell in row)
    while names and not names[-1]:
        names.pop()
    if len(names) < 2 or not body or not all(map(str.isdecimal, names)):
        return False
    distinct = len(set(names)) == len(names)
    steps = {int(b) - int(a) for a, b in pairwise(names)}
    below = [[r[i].strip() for r in body if is_number(r[i])] for i in range(1, len(names) + 1)]
    fractions = all(not all(map(INTEGER.fullmatch, column)) for column in below)
    if is_number(corner):
        return (
            corner in ("0", "1")
            and int(names[0]) == int(corner) + 1
            and steps == {1}
            and (fractions or len(names) > 5)
        )
    if not corner:
        firsts = [r[0].strip() for r in body if filled(r)]
        return distinct and all(firsts) and len(set(firsts)) == len(firsts)
    if Notation().number(corner) is None and (numbers_below_corner or is_id_name(corner)):
        return distinct
    years = all(1800 <= int(name) <= 2200 for name in names)
    rising = min(steps) > 0 and (years or len(names) > 5 or (fractions and steps == {1}))
    return rising or (years and max(steps) < 0 and len(names) > 2)
