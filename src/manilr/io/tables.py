"""Reading a table with holes, and writing it back with everything else as it was."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from manilr.io.arrays import SparseGrid
from manilr.io.filling import Bounds, check_in_place, write_filled, write_replaced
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
from manilr.tabular.types import as_categories, is_period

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
    _categories: Sequence[str] = field(default=(), repr=False)

    def categories(self, names: Sequence[str] | None = None) -> pd.DataFrame:
        """These of the `labels` as categories with nulls in their holes. By default, those that
        evidently are categories."""
        names = self._categories if names is None else [x for x in names if x in self.labels]
        found = {name: as_categories(self.labels[name], self._grid.notation) for name in names}
        return pd.DataFrame(found, self.labels.index)

    def find(self, name: str) -> str:
        """What a column is called here, from what its user calls it or from its position."""
        return _names(self._grid)[self._grid.find([name])[0]]

    def check_output(self, path: PathLike) -> None:
        """Refuse, before a long fit, to replace the table's own file with less than it holds."""
        check_in_place(self._grid, path)

    def write(
        self,
        path: PathLike,
        values: ArrayLike,
        *,
        keep_observed: bool = True,
        bounds: Bounds = (None, None),
        categories: pd.DataFrame | None = None,
    ) -> int:
        """Write the table with `values` in its holes, in the format that `path` names.

        Parameters
        ----------
        values : array or DataFrame
            Of the same shape as `self.values`.
        keep_observed : bool
            If false, `values` replace the observed numbers too, as for a low-rank part.
        bounds : (low, high)
            Rounding takes no number beyond these: each None, a number, or one for each column.
        categories : DataFrame, optional
            What `categories` gave, with labels in its holes.

        Returns
        -------
        int
            How many cells got a new value.
        """
        new = np.asarray(values, dtype=float)
        if new.shape != self.values.shape:
            raise ValueError(f"Expected values of shape {self.values.shape}, got {new.shape}.")
        if keep_observed:
            labels = {} if categories is None else self._new_labels(categories)
            return write_filled(self._grid, self._columns, self.values, new, path, bounds, labels)
        return write_replaced(self._grid, self._columns, self.values, new, path)

    def _new_labels(self, filled: pd.DataFrame) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        found, names = {}, _names(self._grid)
        for name, before in self.categories(list(filled)).items():
            after = filled[name].to_numpy(object)
            if (rows := np.flatnonzero(before.isna().to_numpy() & pd.notna(after))).size:
                found[names.index(str(name))] = rows, after[rows]
        return found


def _names(grid: Grid) -> list[str]:
    return distinct([grid.name(column) for column in range(grid.width)])


def read_table(
    path: PathLike,
    options: ReadOptions | None = None,
    known: Sequence[str] = (),
    *,
    typed: Mapping[str, Role] | None = None,
) -> Table:
    """Read a table or matrix with holes. The gaps of a sparse matrix are holes.

    `known` names the columns of numbers of a saved model. Roles go by the values too, so this
    table might otherwise be given other roles than the one that the model was fitted on.
    `typed` says that categories are data too. It gives some columns' roles, or none: a column
    called a category stays a number if it holds numbers.

    Raises
    ------
    ValueError
        If the contents are malformed or ambiguous; the message gives the place or the option.
    """
    options = options or ReadOptions()
    with naming(path):
        grid = read_grid(path, options)
        grid = grid.dense() if isinstance(grid, SparseGrid) else grid
        names = _names(grid)
        columns = _describe(grid, options, np.flatnonzero(pd.Index(names).isin(known)).tolist())
        columns = columns if typed is None else _retyped(grid, columns, typed)
        coded = [at for at, x in columns.items() if x.role is Role.CATEGORY and not x.doubt]
        data = coded if typed is not None else []
        numbers = {at: _checked(grid, at, x) for at, x in columns.items() if x.role.is_quantity}
        if not data and all(np.isnan(column).all() for column in numbers.values()):
            raise ValueError(
                f"no numbers were found in the columns {grid.list_names(range(grid.width))}. "
                "Pass --separator, --decimal or --columns if the file was misread."
            )
    warn_of_doubts(list(columns.values()), _ADVICE)
    warn_of_holes([x for at, x in columns.items() if at not in numbers and at not in data], _ADVICE)
    _warn_of_rows(grid)
    values = pd.DataFrame(
        {names[column]: cells for column, cells in numbers.items()}, pd.RangeIndex(len(grid.cells))
    )
    values.attrs[DESCRIBED] = True
    others = [column for column in range(grid.width) if column not in numbers]
    labels = grid.cells[others].set_axis([names[column] for column in others], axis=1)
    matrix = values.to_numpy(None if numbers else float)
    passed = [at for at in others if at not in data]
    if numbers:
        warn_of_markers(matrix, str(path))
    description = (
        f"{path}: {', '.join(grid.notes)}; {count(len(values), 'row')}, "
        f"{count(len(numbers), 'column')} of numbers"
        + (f", {np.isnan(matrix).mean():.1%} missing" if numbers else "")
        + (f"; categories: {grid.list_names(data)}" if data else "")
        + (f"; passed through: {grid.list_names(passed)}" if passed else "")
    )
    roles = {names[at]: column.role for at, column in columns.items()}
    labels, categories = labels.reset_index(drop=True), [names[at] for at in coded]
    return Table(values, labels, description, roles, grid, list(numbers), categories)


def _retyped(
    grid: Grid, columns: dict[int, Column], roles: Mapping[str, Role]
) -> dict[int, Column]:
    columns = {at: replace(x, role=Role.COUNT) if is_period(x) else x for at, x in columns.items()}
    for at, role in zip(grid.find(list(roles)), roles.values(), strict=True):
        if at not in columns:
            raise ValueError(f"the column {grid.list_names([at])} has a type, but is left out.")
        if role.is_quantity:
            columns[at] = as_quantity(grid.cells[at], grid.name(at), grid.notation)
        elif columns[at].stray or not columns[at].role.is_quantity:
            columns[at] = Column(columns[at].name, role, columns[at].holes)
    return columns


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
