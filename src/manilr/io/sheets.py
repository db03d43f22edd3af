"""The cells on one sheet of an Excel or OpenDocument workbook."""

import io
from dataclasses import dataclass
from typing import Any

from manilr.support.extras import require
from manilr.tabular.notation import is_number

_ROWS_JUDGED = 200


@dataclass(frozen=True)
class Sheet:
    """Rows of one length, with "" in an empty cell, and where each row and column is, from 0."""

    name: str
    rows: list[list[Any]]
    row_places: list[int]
    column_places: list[int]
    has_siblings: bool
    source: Any = None


def read_sheet(data: bytes, wanted: str | None) -> Sheet:
    """Read the sheet of that name or position, or else the only one with a table."""
    calamine = require("python_calamine", "files")
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheet = book.get_sheet_by_name(_choose_sheet(book, wanted))
        rows = [[_whole(cell) for cell in row] for row in sheet.to_python()]
        others = (name for name in book.sheet_names if name != sheet.name)
        has_siblings = any(book.get_sheet_by_name(name).width for name in others)
    except calamine.CalamineError as error:
        raise ValueError(f"the workbook is damaged or has a password ({error}).") from error
    top, left = sheet.start or (0, 0)
    places = list(range(top, top + len(rows))), list(range(left, left + sheet.width))
    return Sheet(sheet.name, rows, *places, has_siblings)


def _whole(cell: Any) -> Any:
    return (
        int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53 else cell
    )


def _choose_sheet(book: Any, wanted: str | None) -> str:
    names = book.sheet_names
    if wanted in names:
        return str(wanted)
    if wanted is not None:
        if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
            return names[int(wanted) - 1]
        raise ValueError(f"there is no sheet {wanted!r}. The sheets are: {', '.join(names)}.")
    if len(names) == 1:
        return names[0]
    tables = [name for name in names if _holds_table(book.get_sheet_by_name(name))]
    if len(tables) != 1:
        raise ValueError(f"pass --sheet to choose among the sheets {', '.join(tables or names)}.")
    return tables[0]


def _holds_table(sheet: Any) -> bool:
    rows = sheet.to_python(nrows=_ROWS_JUDGED)
    return sheet.width > 1 and sum(any(is_number(str(cell)) for cell in row) for row in rows) > 1
