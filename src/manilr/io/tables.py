"""Reading a table with holes, and writing it back with everything else as it was."""

import re
from dataclasses import dataclass, field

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
from manilr.tabular.names import is_id_name
from manilr.tabular.notation import warn_of_markers

# Codes such as 00501, and integers too long for a float
_CODE = re.compile(r"^(0[0-9]+|[1-9][0-9]{15,})$", re.MULTILINE)
_WITH_UNIT = re.compile(r"-?[$€£¥] ?-?[0-9][0-9.,]*|-?[0-9][0-9.,]*(?: ?[%$€£°]| [^\W\d_])\S{0,5}")
# (5) and 5- for a negative number, and <5 for one below a limit of detection
_DECORATED = re.compile(r"\([0-9][0-9.,]*\)|[0-9][0-9.,]*-|[<>≤≥~]=? ?-?[0-9][0-9.,]*")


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
    """

    values: pd.DataFrame
    labels: pd.DataFrame
    description: str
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


def read_table(path: PathLike, options: ReadOptions | None = None) -> Table:
    """Read a table or matrix with holes. The gaps of a sparse matrix are holes.

    Raises
    ------
    ValueError
        If the contents are malformed or ambiguous; the message gives the place or the option.
    """
    options = options or ReadOptions()
    with naming(path):
        grid = read_grid(path, options)
        grid = grid.dense() if isinstance(grid, SparseGrid) else grid
        numbers = _number_columns(grid, options)
        if all(np.isnan(column).all() for column in numbers.values()):
            raise ValueError(
                f"no numbers were found in the columns {grid.list_names(range(grid.width))}. "
                "Pass --separator, --decimal or --columns if the file was misread."
            )
    names = distinct([grid.name(column) for column in range(grid.width)])
    values = pd.DataFrame({names[column]: cells for column, cells in numbers.items()})
    others = [column for column in range(grid.width) if column not in numbers]
    labels = grid.cells[others].set_axis([names[column] for column in others], axis=1)
    matrix = values.to_numpy()
    warn_of_markers(matrix, str(path))
    description = (
        f"{path}: {', '.join(grid.notes)}; {count(len(values), 'row')}, "
        f"{count(len(numbers), 'column')} of numbers, {np.isnan(matrix).mean():.1%} missing"
        + (f"; passed through: {grid.list_names(others)}" if others else "")
    )
    return Table(values, labels.reset_index(drop=True), description, grid, list(numbers))


def _number_columns(grid: Grid, options: ReadOptions) -> dict[int, np.ndarray]:
    excluded = set(grid.find(options.exclude))
    if options.columns:
        chosen = set(grid.find(options.columns)) - excluded
        return {column: grid.numbers(column) for column in sorted(chosen)}
    numbers = {}
    for column in range(len(grid.index_names), grid.width):
        cells = grid.cells[column]
        if column in excluded or cells.dtype.kind in "bmM":
            continue
        values, words = grid.notation.numbers(cells)
        seen = values[~np.isnan(values)]
        if words.sum() <= len(seen) and not _holds_ids(grid, column, seen):
            numbers[column] = grid.checked(column, values, words)
        elif words.any():
            _warn_if_meant_as_numbers(grid.name(column), cells[words].iloc[:100], len(seen))
    return numbers


def _warn_if_meant_as_numbers(name: str, words: pd.Series, numbers: int) -> None:
    """`words` are the first of a column of text, which holds so many `numbers` too."""
    texts = [str(word).strip() for word in words]
    if all(map(_WITH_UNIT.fullmatch, texts)):
        cause, remedy = f"has units in its cells, as in {texts[0]!r}", "remove them"
    elif all(map(_DECORATED.fullmatch, texts)):
        cause, remedy = f"has cells such as {texts[0]!r}", "write them as plain numbers"
    elif numbers > 1 and len(set(texts)) == 1:
        cause, remedy = f"mostly holds {texts[0]!r}", f"pass --missing {texts[0]!r}"
    else:
        return
    warn(f"The column {name} {cause}, so it passes through as text. To use it, {remedy}.")


def _holds_ids(grid: Grid, column: int, seen: np.ndarray) -> bool:
    name, cells = grid.names[column] if grid.names else None, grid.cells[column]
    if name == "" and column == 0:
        return True  # pandas' index, of whatever type
    if not np.array_equal(seen, np.round(seen)):
        return False
    if name and is_id_name(name):
        return True
    if cells.dtype.kind == "f":
        return False
    return bool(_CODE.search("\n".join(map(str, cells.unique()))))
