"""Dropping what people add around a table: blank rows, empty margins, units, notes and totals."""

from collections import Counter
from dataclasses import replace

import numpy as np

from manilr.io.grid import Grid
from manilr.support.wording import count
from manilr.tabular.notation import is_empty
from manilr.tabular.roles import RowRole
from manilr.tabular.rows import find_rows

_NOUNS = {RowRole.UNITS: " of units", RowRole.NOTE: " of notes", RowRole.TOTAL: " of totals"}


def tidy(grid: Grid) -> Grid:
    """Drop the rows that are not data, and unnamed empty columns at the sides."""
    grid = with_decimal_settled(grid)
    cells, names = grid.cells, grid.names
    blank = np.ones(len(cells), bool)
    for column in np.argsort([dtype.kind == "O" for dtype in cells.dtypes]):  # Numbers are quicker.
        if blank.any():
            blank &= is_empty(cells[column])

    def is_margin(column: int) -> bool:
        return not (names and names[column]) and bool((is_empty(cells[column]) | aside).all())

    rows = find_rows(cells, grid.notation)
    aside = np.zeros(len(cells), bool)
    aside[list(rows.aside)] = True
    if (blank | aside).all():
        raise ValueError("there are no rows of data.")
    first, last = 0, grid.width - 1
    while is_margin(last):
        last -= 1
    while names and is_margin(first):
        first += 1
    bare = blank.any() and names is None
    if bare and not any((grid.notation.numbers(cells[c])[1] & ~aside).any() for c in cells):
        # In a bare matrix a row is known only by its position, so an inner one must stay.
        blank[: np.flatnonzero(~blank & ~aside)[-1]] = False
    notes = grid.notes + ([f"{count(blank.sum(), 'blank row')} skipped"] if blank.any() else [])
    for role, number in Counter(rows.aside.values()).items():
        notes.append(f"{count(number, 'row') if number > 1 else 'row'}{_NOUNS[role]} skipped")
    doubtful = {int(cells.index[row]): role for row, role in rows.doubtful.items()}
    dropped = blank | aside
    grid = grid.select(~dropped if dropped.any() else slice(None), range(first, last + 1))
    return replace(grid, notes=notes, doubtful=doubtful)


def with_decimal_settled(grid: Grid) -> Grid:
    """The first rows may all be integers, and the first 1.100 or 2,5 far down."""
    columns = (x for _, x in grid.cells.items() if x.dtype == object or grid.separator is None)
    texts = (column.tolist() for column in columns if column.dtype.kind == "O")
    notation = grid.notation.settled(texts, grid.separator or "")
    changed = notation.decimal != grid.notation.decimal
    return replace(grid, notation=notation, notes=grid.notes + ["decimal commas"] * changed)
