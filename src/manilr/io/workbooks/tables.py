"""Finding the table on a sheet of a workbook."""

import pandas as pd

from manilr.io.grid import Grid
from manilr.io.options import ReadOptions
from manilr.io.tidying import tidy
from manilr.io.workbooks.sheets import read_sheet
from manilr.support.wording import count
from manilr.tabular.header import SAMPLE_ROWS, find_start
from manilr.tabular.notation import find_notation


def read_workbook(data: bytes, options: ReadOptions) -> Grid:
    """Read one sheet of an Excel or OpenDocument workbook. Formulas give their saved values."""
    sheet = read_sheet(data, options.sheet)
    rows = sheet.rows
    first = [[str(cell) for cell in row] for row in rows[:SAMPLE_ROWS]]
    start, header, notes = find_start(first, options.header, options.missing)
    if sheet.totals:
        notes += [f"{count(sheet.totals, 'row') if sheet.totals > 1 else 'row'} of totals skipped"]
    body = rows[start + header :]
    return tidy(
        Grid(
            pd.DataFrame(body, sheet.row_places[start + header :], dtype=object),
            [name.strip() for name in first[start]] if header else None,
            [f"workbook sheet {sheet.name!r}", *notes],
            find_notation(body[:SAMPLE_ROWS], "", options.decimal, options.missing),
            source=sheet.source,
            places=sheet.column_places,
        )
    )
