"""Dropping what people add around a table: blank rows, empty margins and a row of totals."""

from dataclasses import replace

import numpy as np
import pandas as pd

from manilr.io.grid import Grid, is_empty
from manilr.support.wording import count
from manilr.tabular.notation import Notation

_TOTALS = frozenset({"total", "totals", "grand total", "sum"})


def tidy(grid: Grid) -> Grid:
    """Drop blank rows, a row of totals and unnamed empty columns at the sides."""
    cells, names = grid.cells, grid.names
    blank = np.ones(len(cells), bool)
    for column in np.argsort([dtype.kind == "O" for dtype in cells.dtypes]):  # Numbers are quicker.
        if blank.any():
            blank &= is_empty(cells[column])

    def is_margin(column: int) -> bool:
        return not (names and names[column]) and bool(is_empty(cells[column]).all())

    if blank.all():
        raise ValueError("there are no rows of data.")
    first, last = 0, grid.width - 1
    while is_margin(last):
        last -= 1
    while names and is_margin(first):
        first += 1
    unnamed = blank.any() and names is None
    if unnamed and not any(grid.notation.numbers(cells[c])[1].any() for c in cells):
        # In a bare matrix a row is known only by its position, so an inner one must stay.
        blank[: np.flatnonzero(~blank)[-1]] = False
    grid = grid.select(~blank if blank.any() else slice(None), range(first, last + 1))
    notes = grid.notes + ([f"{count(blank.sum(), 'blank row')} skipped"] if blank.any() else [])
    if _ends_in_totals(grid.cells, grid.notation):
        grid, notes = grid.select(slice(-1)), [*notes, "row of totals skipped"]
    return replace(grid, notes=notes)


def _ends_in_totals(cells: pd.DataFrame, notation: Notation) -> bool:
    """Whether the last row is called a total, and is one."""
    last = [str(cell).strip(" :").lower() for cell in cells.iloc[-1]]
    if len(cells) < 3 or _TOTALS.isdisjoint(last):
        return False
    columns = (notation.numbers(cells[column])[0] for column in cells)
    return any(x[-1] and np.isclose(x[-1], np.nansum(x[:-1]), rtol=1e-4) for x in columns)
