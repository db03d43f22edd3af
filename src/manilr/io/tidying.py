"""Dropping what people add around a table: blank rows, empty margins, units, notes and totals."""

from collections import Counter
from dataclasses import replace

import numpy as np

from manilr.io.grid import Grid
from manilr.support.wording import count
from manilr.tabular.notation import is_empty
from manilr.tabular.roles import RowRole
from manilr.tabular.rows import find_rows

_PLURALS = {RowRole.UNITS: "units", RowRole.NOTE: "notes", RowRole.TOTAL: "totals"}


def tidy(grid: Grid) -> Grid:
    """Drop the rows that are not data, and unnamed empty columns at the sides."""
    grid = without_asides(_without_strays(grid))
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
    return replace(grid, notes=notes)


def _without_strays(grid: Grid) -> Grid:
    """Drop the few cells that lie beside the table, beyond an empty column and under no name."""
    named = max((at + 1 for at, name in enumerate(grid.names or ()) if name), default=grid.width)
    filled = [int(np.sum(~is_empty(grid.cells[at]))) for at in range(named, grid.width)]
    beside = filled[filled.index(0) :] if 0 in filled else []
    if not any(beside) or 2 * max(beside) >= len(grid.cells):
        return grid
    notes = [*grid.notes, f"{count(sum(beside), 'cell')} beside the table skipped"]
    return replace(grid.select(columns=range(grid.width - len(beside))), notes=notes)


def without_asides(grid: Grid) -> Grid:
    """Drop the rows of units, notes and totals, once it is known how numbers are spelled."""
    # The first rows may all be integers, and the first 1.100 or 2,5 far down. Text that was
    # parsed as it was read has its mark already.
    raw = (x for _, x in grid.cells.items() if x.dtype == object or grid.separator is None)
    notation = grid.notation.settled((x for x in raw if x.dtype.kind == "O"), grid.separator or "")
    notes = grid.notes + ["decimal commas"] * (notation.decimal != grid.notation.decimal)
    rows = find_rows(grid.cells, notation)
    for role, number in Counter(rows.aside.values()).items():
        notes.append(f"{count(number, 'row') if number > 1 else 'row'} of {_PLURALS[role]} skipped")
    doubtful = {int(grid.cells.index[row]): role for row, role in rows.doubtful.items()}
    return replace(grid.select(rows.data), notation=notation, notes=notes, doubtful=doubtful)
