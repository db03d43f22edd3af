"""Reading a table with holes, and writing it back with everything else as it was."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from manilr.io.arrays import SparseGrid
from manilr.io.filling import check_in_place, write_filled, write_replaced
from manilr.io.formats import read_grid
from manilr.io.grid import Grid, distinct
from manilr.io.messages import naming
from manilr.io.options import ReadOptions
from manilr.support.atomic import PathLike
from manilr.support.checks import warn
from manilr.support.wording import count
from manilr.tabular.cautions import warn_of_doubts, warn_of_holes
from manilr.tabular.columns import as_quantity, describe
from manilr.tabular.frames import DESCRIBED
from manilr.tabular.notation import warn_of_markers
from manilr.tabular.roles import Column, Remedy, Role, RowRole

_ADVICE = {
    Remedy.INCLUDE: "To use a column of numbers all the same, name it in --columns.",
    Remedy.EXCLUDE: "If it is not data, name it in --exclude.",
    Remedy.RESPELL: "To use it, write its cells as plain numbers.",
    Remedy.MARK_MISSING: "To use it, pass --missing {cell!r}.",
}
_DOUBTS = {
    RowRole.NOTE: "Rows with a label and no numbers count as data of which nothing is known",
    RowRole.TOTAL: "Rows that are called totals, but do not add up, count as data",
}


@dataclass(frozen=True)
class Table:
    """A table from a file, split into the numbers to model and the rest.

    Attributes
    ----------
    values : DataFrame
        The columns of numbers, as floats with NaN in the holes. Column names are distinct strings.
    labels : DataFrame
        The other columns (text, dates, ids, a stored index), row for row with `values`.
    description : str
        One line on how the file was read.
    roles : dict
        What each column is, by name.
    """

    values: pd.DataFrame
    labels: pd.DataFrame
    description: str
    roles: dict[str, Role]
    _grid: Grid = field(repr=False)
    _columns: list[int] = field(repr=False)

    def check_output(self, path: PathLike) -> None:
        """Refuse, before a long fit, to replace the table's own file with less than it holds."""
        check_in_place(self._grid, path)

    def write(
        self,
        path: PathLike,
        values: ArrayLike,
        *,
        keep_observed: bool = True,
        bounds: tuple[float | None, float | None] = (None, None),
    ) -> int:
        """Write the table with `values` in its holes, in the format that `path` names.

        Parameters
        ----------
        values : array or DataFrame
            Of the same shape as `self.values`.
        keep_observed : bool
            If false, `values` replace the observed numbers too, as for a low-rank part.
        bounds : (float or None, float or None)
            Rounding takes no number beyond these.

        Returns
        -------
        int
            How many cells got a new number.
        """
        new = np.asarray(values, dtype=float)
        if new.shape != self.values.shape:
            raise ValueError(f"Expected values of shape {self.values.shape}, got {new.shape}.")
        if keep_observed:
            return write_filled(self._grid, self._columns, self.values, new, path, bounds)
        return write_replaced(self._grid, self._columns, self.values, new, path)


def read_table(
    path: PathLike, options: ReadOptions | None = None, known: Sequence[str] = ()
) -> Table:
    """Read a table or matrix with holes. The gaps of a sparse matrix are holes.

    `known` names the columns of numbers of a saved model. Roles go by the values too, so this
    table might otherwise be given other roles than the one that the model was fitted on.

    Raises
    ------
    ValueError
        If the contents are malformed or ambiguous; the message gives the place or the option.
    """
    options = options or ReadOptions()
    with naming(path):
        grid = read_grid(path, options)
        grid = grid.dense() if isinstance(grid, SparseGrid) else grid
        names = distinct([grid.name(column) for column in range(grid.width)])
        columns = _describe(grid, options, np.flatnonzero(pd.Index(names).isin(known)).tolist())
        numbers = {at: _checked(grid, at, x) for at, x in columns.items() if x.role.is_quantity}
        if all(np.isnan(column).all() for column in numbers.values()):
            raise ValueError(
                f"no numbers were found in the columns {grid.list_names(range(grid.width))}. "
                "Pass --separator, --decimal or --columns if the file was misread."
            )
    warn_of_doubts(list(columns.values()), _ADVICE)
    warn_of_holes([x for at, x in columns.items() if at not in numbers], _ADVICE)
    _warn_of_rows(grid)
    values = pd.DataFrame({names[column]: cells for column, cells in numbers.items()})
    values.attrs[DESCRIBED] = True
    others = [column for column in range(grid.width) if column not in numbers]
    labels = grid.cells[others].set_axis([names[column] for column in others], axis=1)
    matrix = values.to_numpy()
    warn_of_markers(matrix, str(path))
    description = (
        f"{path}: {', '.join(grid.notes)}; {count(len(values), 'row')}, "
        f"{count(len(numbers), 'column')} of numbers, {np.isnan(matrix).mean():.1%} missing"
        + (f"; passed through: {grid.list_names(others)}" if others else "")
    )
    roles = {names[at]: column.role for at, column in columns.items()}
    return Table(values, labels.reset_index(drop=True), description, roles, grid, list(numbers))


def _describe(grid: Grid, options: ReadOptions, known: list[int]) -> dict[int, Column]:
    """The columns by position, but for an index and those that the user has left out."""
    excluded, cells = set(grid.find(options.exclude)), [x for _, x in grid.cells.items()]
    if options.columns:
        chosen = sorted(set(grid.find(options.columns)) - excluded)
        return {at: as_quantity(cells[at], grid.name(at), grid.notation) for at in chosen}
    names, first = grid.names or [""] * grid.width, len(grid.index_names)
    found = enumerate(describe(cells[first:], names[first:], grid.notation), first)
    columns = {at: replace(x, name=grid.name(at)) for at, x in found if at not in excluded}
    if known:
        strange = [at for at in columns.keys() - set(known) if columns[at].role.is_quantity]
        if strange:
            lacking = grid.list_names(sorted(strange))
            warn(f"The model does not know the columns {lacking}, so they stay as they are.")
        columns = {at: x for at, x in columns.items() if at not in strange}
        for at in set(known) - excluded:
            columns[at] = as_quantity(cells[at], grid.name(at), grid.notation)
    return dict(sorted(columns.items()))


def _checked(grid: Grid, at: int, column: Column) -> np.ndarray:
    assert column.values is not None
    if column.stray:
        return grid.numbers(at)  # which names the cell
    return grid.checked(at, column.values, np.zeros(len(column.values), bool))


def _warn_of_rows(grid: Grid) -> None:
    for role, finding in _DOUBTS.items():
        if places := [place for place, doubt in grid.doubtful.items() if doubt is role]:
            more = f" and {len(places) - 1:,} more" if len(places) > 1 else ""
            warn(f"{finding}: {grid.locate(places[0])}{more}. If they are not, remove them.")
