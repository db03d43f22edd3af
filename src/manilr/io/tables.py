"""Reading a table with holes, and writing it back with everything else as it was."""

import re
import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from manilr.io.arrays import SparseGrid
from manilr.io.formats import read_grid
from manilr.io.grid import Grid, count, is_empty, warn_of_markers
from manilr.io.ids import exact_ids, is_id_name
from manilr.io.messages import naming
from manilr.io.options import ReadOptions
from manilr.io.writing import MATRIX_SUFFIXES, TEXT_SUFFIXES, format_of, write_table
from manilr.support.atomic import PathLike

# Codes such as 00501, and integers too long for a float
_CODE = re.compile(r"^(0[0-9]+|[1-9][0-9]{15,})$", re.MULTILINE)
_WITH_UNIT = re.compile(r"-?[$€£¥] ?-?[0-9][0-9.,]*|-?[0-9][0-9.,]*(?: ?[%$€£°]| [^\W\d_])\S{0,5}")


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

    def write(self, path: PathLike, values: ArrayLike, *, keep_observed: bool = True) -> None:
        """Write the table with `values` in its holes, in the format that `path` names.

        Labels, header and order stay. Text keeps its separator and decimal mark, and its observed
        cells keep their spelling. A matrix format holds the numbers alone.

        Parameters
        ----------
        values : array or DataFrame
            Of the same shape as `self.values`.
        keep_observed : bool
            If false, `values` replace the observed numbers too, as for a low-rank part.
        """
        new, old, grid = np.asarray(values, dtype=float), self.values.to_numpy(), self._grid
        if new.shape != old.shape:
            raise ValueError(f"Expected values of shape {old.shape}, got {new.shape}.")
        replaced = np.isnan(old) | (not keep_observed)
        merged = np.where(replaced, new, old).astype(old.dtype)
        suffix = format_of(path)
        if suffix in MATRIX_SUFFIXES:
            if self.labels.shape[1]:
                lost = ", ".join(self.labels.columns)
                warnings.warn(f"{path} holds numbers only, so it lacks {lost}.", stacklevel=2)
            write_table(pd.DataFrame(merged), path)
            return

        as_text = grid.separator is not None and suffix in TEXT_SUFFIXES
        decimal = grid.notation.decimal if as_text else "."
        columns = dict(grid.cells.reset_index(drop=True).items())
        for at, column in enumerate(self._columns):
            rows, cells = replaced[:, at], columns[column]
            if as_text:
                spelled = cells.to_numpy(object, copy=True)
                spelled[rows] = [_spell(value, decimal) for value in merged[rows, at].tolist()]
                columns[column] = pd.Series(spelled, dtype=object)
            elif rows.any() or cells.dtype.kind not in "iuf":
                dtype = self.values.dtypes.iloc[at]
                columns[column] = pd.Series(merged[:, at], dtype=dtype)
        if grid.separator is not None and not as_text:
            for column in columns.keys() - set(self._columns):
                columns[column] = _typed(columns[column])
        frame = pd.DataFrame(columns)
        stored_index = list(range(len(grid.index_names))) if suffix == ".parquet" else []
        if stored_index:
            frame = frame.set_index(stored_index).rename_axis(list(grid.index_names))
        names = (grid.names or [grid.name(column) for column in columns])[len(stored_index) :]
        write_table(
            frame.set_axis(_distinct(names) if suffix == ".parquet" else names, axis=1),
            path,
            header=grid.names is not None,
            index=bool(stored_index),
            separator=_separator_for(suffix, grid.separator),
            bom=grid.bom,
        )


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
    names = _distinct([grid.name(column) for column in range(grid.width)])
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
            _warn_of_units(grid, column, cells[words].iloc[:100])
    return numbers


def _warn_of_units(grid: Grid, column: int, words: pd.Series) -> None:
    if all(_WITH_UNIT.fullmatch(str(word).strip()) for word in words):
        warnings.warn(
            f"The column {grid.name(column)} has units in its cells, as in {words.iloc[0]!r}, so "
            "it passes through as text. To use it, remove them.",
            stacklevel=4,
        )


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


def _distinct(names: list[str]) -> list[str]:
    """Tell repeated names apart by their positions."""
    repeated = pd.Index(names).duplicated()
    return [f"{name} ({i + 1})" if repeated[i] else name for i, name in enumerate(names)]


def _spell(value: float, decimal: str) -> str:
    return "" if np.isnan(value) else repr(value).replace(".", decimal)


def _typed(labels: pd.Series) -> pd.Series:
    """Labels read from text, for a format with types: plain integers become integers."""
    ids = exact_ids(labels)
    return labels.mask(is_empty(labels)) if ids.dtype == object else pd.Series(ids)


def _separator_for(suffix: str, original: str | None) -> str | None:
    """The original separator, unless the new file's suffix promises another."""
    if suffix == ".tsv" or (suffix == ".csv" and original != ";"):
        return None
    # Runs of spaces cannot show an empty cell.
    return "\t" if original == " " else original
