"""Writing a table back with numbers in its holes, and everything else as it was."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from manilr.io.grid import Grid, distinct, is_empty
from manilr.io.ids import exact_ids
from manilr.io.writing import MATRIX_SUFFIXES, TEXT_SUFFIXES, format_of, write_table
from manilr.support.atomic import PathLike
from manilr.support.checks import warn


def write_filled(
    grid: Grid,
    numeric: list[int],
    observed: pd.DataFrame,
    values: ArrayLike,
    path: PathLike,
    keep_observed: bool,
) -> None:
    """Write `grid`, whose columns `numeric` were read as `observed`, with `values` in the holes."""
    new, old = np.asarray(values, dtype=float), observed.to_numpy()
    if new.shape != old.shape:
        raise ValueError(f"Expected values of shape {old.shape}, got {new.shape}.")
    replaced = np.isnan(old) | (not keep_observed)
    merged = np.where(replaced, new, old).astype(old.dtype)
    suffix = format_of(path)
    if suffix in MATRIX_SUFFIXES:
        if others := sorted(set(range(grid.width)) - set(numeric)):
            warn(f"{path} holds numbers only, so it lacks {grid.list_names(others)}.")
        write_table(pd.DataFrame(merged), path)
        return

    as_text = grid.separator is not None and suffix in TEXT_SUFFIXES
    frame = (_spelled if as_text else _typed)(grid, numeric, merged, replaced)
    names = grid.names or [grid.name(column) for column in frame]
    levels = len(grid.index_names) if suffix == ".parquet" else 0
    if levels:
        frame = frame.set_index(list(range(levels))).rename_axis(list(grid.index_names))
    write_table(
        frame.set_axis(distinct(names[levels:]) if suffix == ".parquet" else names, axis=1),
        path,
        header=grid.names is not None,
        index=bool(levels),
        separator=_separator_for(suffix, grid.separator),
        bom=grid.bom,
    )


def _spelled(
    grid: Grid, numeric: list[int], numbers: np.ndarray, replaced: np.ndarray
) -> pd.DataFrame:
    """The cells of a text file as they were typed, but for those that are `replaced`."""
    columns = dict(grid.cells.reset_index(drop=True).items())
    decimal = grid.notation.decimal
    for at, column in enumerate(numeric):
        rows, spelled = replaced[:, at], columns[column].to_numpy(object, copy=True)
        spelled[rows] = [_spell(value, decimal) for value in numbers[rows, at].tolist()]
        columns[column] = pd.Series(spelled, dtype=object)
    return pd.DataFrame(columns)


def _typed(
    grid: Grid, numeric: list[int], numbers: np.ndarray, replaced: np.ndarray
) -> pd.DataFrame:
    """The cells with a type for each column. One without a change keeps its own."""
    columns = dict(grid.cells.reset_index(drop=True).items())
    for at, column in enumerate(numeric):
        if replaced[:, at].any():
            columns[column] = pd.Series(
                numbers[:, at], dtype=np.float32 if columns[column].dtype == np.float32 else float
            )
        elif columns[column].dtype.kind not in "iuf":
            whole = np.all((numbers[:, at] % 1 == 0) & (np.abs(numbers[:, at]) < 2**53))
            columns[column] = pd.Series(numbers[:, at].astype(np.int64 if whole else float))
    if grid.separator is not None:
        for column in columns.keys() - set(numeric):
            columns[column] = _typed_labels(columns[column])
    return pd.DataFrame(columns)


def _spell(value: float, decimal: str) -> str:
    return "" if np.isnan(value) else repr(value).replace(".", decimal)


def _typed_labels(labels: pd.Series) -> pd.Series:
    """Labels read from text, for a format with types: plain integers become integers."""
    ids = exact_ids(labels)
    return labels.mask(is_empty(labels)) if ids.dtype == object else pd.Series(ids)


def _separator_for(suffix: str, original: str | None) -> str | None:
    """The original separator, unless the new file's suffix promises another."""
    if suffix == ".tsv" or (suffix == ".csv" and original != ";"):
        return None
    # Runs of spaces cannot show an empty cell.
    return "\t" if original == " " else original
