"""Reading the formats whose cells have types: workbooks and Parquet."""

import io
from typing import Any

import pandas as pd

from manilr.io.grid import Grid
from manilr.io.header import SAMPLE_ROWS, find_start
from manilr.io.notation import Notation, find_decimal, is_number
from manilr.io.options import ReadOptions
from manilr.io.tidying import tidy
from manilr.support.extras import require


def read_workbook(data: bytes, options: ReadOptions) -> Grid:
    """Read one sheet of an Excel or OpenDocument workbook. Formulas give their saved values."""
    calamine = require("python_calamine", "files")
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheet = book.get_sheet_by_name(_choose_sheet(book, options.sheet))
        rows = [[_whole(cell) for cell in row] for row in sheet.to_python()]
        others = (name for name in book.sheet_names if name != sheet.name)
        has_siblings = any(book.get_sheet_by_name(name).width for name in others)
    except calamine.CalamineError as error:
        raise ValueError(f"the workbook is damaged or has a password ({error}).") from error
    first = [[str(cell) for cell in row] for row in rows[:SAMPLE_ROWS]]
    start, header, notes = find_start(first, options.header, options.missing)
    body = rows[start + header :]
    typed = (cell for row in body[:SAMPLE_ROWS] for cell in row if isinstance(cell, str))
    above = sheet.start[0] + start + header
    return tidy(
        Grid(
            pd.DataFrame(body, dtype=object),
            [name.strip() for name in first[start]] if header else None,
            [f"workbook sheet {sheet.name!r}", *notes],
            Notation(options.decimal or find_decimal(typed, ""), options.missing),
            lambda row: f"row {above + row + 1}",
            has_siblings=has_siblings,
        )
    )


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
    rows = sheet.to_python(nrows=SAMPLE_ROWS)
    return sheet.width > 1 and sum(any(is_number(str(cell)) for cell in row) for row in rows) > 1


def read_parquet(data: bytes, options: ReadOptions) -> Grid:
    """Read a Parquet file. A DataFrame's stored index becomes the leading columns."""
    arrow = require("pyarrow", "files")
    try:
        table = require("pyarrow.parquet", "files").ParquetFile(arrow.BufferReader(data)).read()
        # As floats, the large integers of a column with gaps would be rounded.
        frame = table.to_pandas(integer_object_nulls=True)
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"the Parquet file is damaged ({error}).") from error
    names = [str(name) for name in frame.columns]
    index_names: tuple[Any, ...] = ()
    if frame.index.names != [None] or not frame.index.equals(pd.RangeIndex(len(frame))):
        index_names = tuple(frame.index.names)
        names = ["" if name is None else str(name) for name in index_names] + names
    frame = frame.reset_index(drop=not index_names, allow_duplicates=True)
    return Grid(
        frame.set_axis(range(len(names)), axis=1),
        names,
        ["Parquet"],
        Notation(options.decimal or ".", options.missing),
        index_names=index_names,
        origin=0,
    )
