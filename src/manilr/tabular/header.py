"""Finding where a table starts, below any title, and whether its first row names the columns."""

from collections import Counter
from collections.abc import Sequence

from manilr.support.checks import warn
from manilr.support.wording import count, listing
from manilr.tabular.notation import Notation, is_number
from manilr.tabular.numbered import FirstRow, Row

SAMPLE_ROWS = 200
_MOST_TITLE_ROWS = 50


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
                # A logger's line about itself may have more cells than the table has columns.
                if (fit := width - 1 if size > width + 1 else min(size, width)) > fullest:
                    best, fullest = position, fit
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
    fewest = max(1, min(2, max(row.count("number") for row in kinds)))
    early = (i for i, row in enumerate(kinds[:_MOST_TITLE_ROWS]) if len(row) >= width - 1)
    at = next((i for i in early if kinds[i].count("number") >= fewest), None)
    if at is None or (worded is not None and worded >= at):
        return worded
    body = [row for row in rows[at + 1 :] if len(row) >= width - 1 and filled(row)]
    places = [i for i, kind in enumerate(kinds[at]) if kind == "number"]
    if not body:
        return worded
    first = FirstRow(rows[at], places, body)
    if worded is not None:  # Years may stand below a row that names groups of them.
        return at if first.years and first.apart and len(places) > 1 else worded
    if first.is_header():
        return at
    if first.is_odd() and not quiet:
        warn(
            f"The first row, {listing(rows[at])}, is unlike the others but is read as data. "
            "Pass --header or --no-header to say what it is."
        )
    return None
