"""The cells on one sheet of an Excel or OpenDocument workbook.

A formula gives its saved value. An error, and a formula that has no saved value, give their text,
as they would in a CSV file. calamine reads both as empty, so they are looked up separately.
"""

import io
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

from manilr.io import limits
from manilr.io.messages import reading
from manilr.io.packing import ZIP_SIGNATURE
from manilr.io.sources import Source
from manilr.io.workbooks import markup, scans
from manilr.io.workbooks.scans import Extent, Place
from manilr.io.workbooks.source import SheetSource
from manilr.support.checks import warn
from manilr.support.extras import require
from manilr.support.wording import listing
from manilr.tabular.notation import is_number

_ROWS_JUDGED = 200
_FEW_CELLS = 10_000_000  # Each takes 50 bytes while a sheet is read.


@dataclass(frozen=True)
class Sheet:
    """Rows of one length, with "" in an empty cell, and where each row and column is, from 0."""

    name: str
    rows: list[list[Any]]
    row_places: list[int]
    column_places: list[int]
    source: Source | None = None
    totals: int = 0  # rows that are left out, since their formulas sum up the others


def read_sheet(data: bytes, wanted: str | None) -> Sheet:
    """Read the sheet of that name or position, or else the only one with a table."""
    readers = _readers(data)
    names = list(readers)
    if wanted is not None and wanted not in names:
        if not (wanted.isdecimal() and 1 <= int(wanted) <= len(names)):
            raise ValueError(f"there is no sheet {wanted!r}. The sheets are: {listing(names)}.")
        wanted = names[int(wanted) - 1]
    if wanted is not None or len(names) == 1:
        return readers[wanted or names[0]]()
    tables: list[str] = []
    table = None
    for sheet in (read() for read in readers.values()):
        counted = (any(is_number(str(cell)) for cell in row) for row in sheet.rows[:_ROWS_JUDGED])
        if len(sheet.column_places) > 1 and sum(counted) > 1:
            tables, table = [*tables, sheet.name], sheet
    if table is None or len(tables) > 1:
        raise ValueError(f"pass --sheet to choose among the sheets {listing(tables or names)}.")
    return table


def _readers(data: bytes) -> dict[str, Callable[[], Sheet]]:
    """What reads each sheet, by its name."""
    if not data.startswith(ZIP_SIGNATURE):
        errors = {}
        for name, extent, texts in scans.xls_sheets(data):
            _check(extent)
            errors[name] = texts
        book = _open(data)
        return {name: partial(_read_cells, book, name, errors[name]) for name in errors}
    with reading("workbook"), zipfile.ZipFile(io.BytesIO(data)) as bundle:
        members = bundle.namelist()
        if markup.WORKBOOK in members:
            plain = b"spreadsheetml.sheet.main" in bundle.read("[Content_Types].xml")
            suffix = ".xlsx" if plain else ".xlsm"
            return {
                name: partial(_read_xlsx, name, SheetSource(data, part, suffix))
                for name, part in markup.sheet_parts(bundle).items()
            }
        if "content.xml" in members:
            xml = bundle.read("content.xml")
            extents = list(scans.opendocument_extents(xml))
            data = _with_member(data, "content.xml", scans.with_error_texts(xml))
        else:
            parts = (name for name in members if name.lower().startswith("xl/worksheets/sheet"))
            found = [scans.binary_extent(bundle.read(part)) for part in parts]
            extents = [extent for extent, _ in found]
            if any(has_errors for _, has_errors in found):
                warn("Errors such as #DIV/0! in an .xlsb file are read as holes. Save it as .xlsx.")
    for extent in extents:
        _check(extent)
    book = _open(data)
    return {name: partial(_read_cells, book, name, {}) for name in book.sheet_names}


def _read_xlsx(name: str, source: SheetSource) -> Sheet:
    with reading("workbook"), zipfile.ZipFile(io.BytesIO(source.data)) as bundle:
        original = bundle.read(source.part)
        xml = markup.numbered(original)
        rows, columns, count = scans.places_in_use(xml)
        texts, totals = scans.unread_cells(xml), set(scans.rows_of_totals(xml))
        workbook = bundle.read(markup.WORKBOOK)
    row_at, column_at = _layout(rows, columns, count)
    # calamine makes room for every cell between the first and the last.
    gaps = any(at and max(at) - min(at) >= len(at) for at in (row_at, column_at))
    moved = scans.moved(xml, row_at, column_at) if gaps else xml
    data = source.data if moved is original else _with_member(source.data, source.part, moved)
    found = _read_cells(_open(data), name, {})
    cells: list[list[Any]] = [[""] * len(column_at) for _ in row_at]
    top, left = (0, 0) if gaps else (min(rows, default=0), min(columns, default=0))
    for place, row in zip(found.row_places, found.rows, strict=True):
        start = found.column_places[0] - left
        cells[place - top][start : start + len(row)] = row
    for (i, j), text in texts.items():
        cells[row_at[i]][column_at[j]] = text
    if times := scans.read_as_times(cells):
        for (i, j), date in scans.early_dates(xml, workbook):
            if (row_at[i], column_at[j]) in times:
                cells[row_at[i]][column_at[j]] = date
    places = [place for place in row_at if place not in totals]
    return Sheet(
        name, [cells[row_at[i]] for i in places], places, list(column_at), source, len(totals)
    )


def _layout(rows: set[int], columns: set[int], count: int) -> tuple[dict[int, int], dict[int, int]]:
    """Where to put each row and column of a sheet, given those that hold its `count` cells.

    If a stray cell makes the sheet vast, each run of empty rows or columns shrinks to one.
    """
    sides: list[Sequence[int]] = [
        range(min(x, default=0), max(x, default=-1) + 1) for x in (rows, columns)
    ]
    if len(sides[0]) * len(sides[1]) > max(limits.FEW_CELLS, 4 * len(rows) * len(columns)):
        sides = [sorted(x | {a + 1 for a, _ in pairwise(sorted(x))}) for x in (rows, columns)]
    row_at, column_at = ({place: at for at, place in enumerate(side)} for side in sides)
    _check(Extent(len(row_at), len(column_at), count))
    return row_at, column_at


def _check(extent: Extent) -> None:
    height, width, count = extent
    if height * width > max(_FEW_CELLS, 100 * count):
        raise ValueError(
            f"a sheet has {count:,} cells, scattered over {height:,} rows and {width:,} columns. "
            "Delete those that lie far from the table."
        )
    limits.check_table(height, width, count)


def _open(data: bytes) -> Any:
    calamine = require("python_calamine", "files")
    with reading("workbook", calamine.CalamineError):
        return calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))


def _read_cells(book: Any, name: str, texts: dict[Place, str]) -> Sheet:
    """The sheet as calamine reads it, with `texts` in some cells that it takes to be empty."""
    with reading("workbook", require("python_calamine", "files").CalamineError):
        sheet = book.get_sheet_by_name(name)
    rows = [[_whole(cell) for cell in row] for row in sheet.to_python()]
    top, left = sheet.start or (0, 0)
    for (i, j), text in texts.items():
        rows[i - top][j - left] = text
    return Sheet(name, rows, [*range(top, top + len(rows))], [*range(left, left + sheet.width)])


def _whole(cell: Any) -> Any:
    whole = isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53
    return int(cell) if whole else cell


def _with_member(data: bytes, name: str, contents: bytes) -> bytes:
    markup.write_zip(copy := io.BytesIO(), data, {name: contents}, compress=False)
    return copy.getvalue()
