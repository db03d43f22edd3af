"""Writing a table back with values in its holes, and everything else as it was."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from manilr.io.digits import Style, rounded, spread
from manilr.io.grid import Grid, distinct
from manilr.io.ids import exact_ids
from manilr.io.sources import CannotCopy, Fill, MatrixSource
from manilr.io.writing import (
    MATRIX_SUFFIXES,
    TEXT_SUFFIXES,
    format_of,
    is_gzip,
    output_file,
    write_matrix,
    write_table,
)
from manilr.support.atomic import PathLike
from manilr.support.checks import warn
from manilr.support.wording import listing
from manilr.tabular.notation import is_empty

# One number for all columns, one for each with NaN for none, or None
Bounds = tuple[ArrayLike | None, ArrayLike | None]
# By column: the positions of some rows, and their new labels
Labels = Mapping[int, tuple[np.ndarray, np.ndarray]]


def check_in_place(grid: Grid, path: PathLike) -> None:
    """Refuse to replace the grid's own file, unless everything in it but the holes can be kept."""
    packing = "gzip" if is_gzip(path) else None
    kept = grid.source and grid.source.suits(format_of(path, True)) and grid.packing == packing
    if _is_in_place(grid, path) and not kept:
        raise ValueError(
            f"Filling {path} in place would lose its other arrays or sheets, its layout or its "
            "format. Choose another name."
        )


def write_filled(
    grid: Grid,
    numeric: list[int],
    observed: pd.DataFrame,
    values: np.ndarray,
    path: PathLike,
    bounds: Bounds,
    labels: Labels,
) -> int:
    """Write `grid`, whose columns `numeric` were read as `observed`, with `values` in the holes.

    A file of the grid's own kind is a copy of it. Any other holds the table alone.
    """
    check_in_place(grid, path)
    suffix, numbers = format_of(path, True), np.array(observed, None if numeric else float)
    holes = np.isnan(numbers) & np.isfinite(values)
    if suffix in MATRIX_SUFFIXES:  # Programs read these, so every digit stays.
        numbers[holes] = values[holes]
        own = grid.source if _is_in_place(grid, path) else None
        _write_matrix(grid, numeric, numbers, path, own if isinstance(own, MatrixSource) else None)
        return int(holes.sum())

    rows, columns = grid.cells.index.to_numpy(), grid.places or range(grid.width)
    fills, styles = [], [Style(grid.notation.decimal)] * len(numeric)
    ends = np.transpose([np.broadcast_to(np.array(end, float), len(numeric)) for end in bounds])
    ends = np.where(np.isnan(ends), [-np.inf, np.inf], ends)
    for at in np.flatnonzero(holes.any(axis=0)):
        column, new, old = numeric[at], holes[:, at], observed.iloc[:, at].to_numpy()
        seen = np.flatnonzero(~np.isnan(old))
        examples = seen[spread(len(seen))]
        texts = grid.cells[column].iloc[examples]
        styles[at] = style = Style.of(texts, old[examples].tolist(), grid.notation.decimal)
        short = np.clip(rounded(values[new, at], old[seen], style), *ends[at])
        # A number must not be rounded to a marker of a missing one.
        marked = np.isnan(grid.notation.without_markers(short))
        short[marked] = rounded(values[new, at][marked], old[seen], Style(significant=6))
        numbers[new, at] = short
        fills.append(Fill(columns[column], rows[new], short, rows[examples], style))
    fills += [_label_fill(grid, column, *new) for column, new in labels.items()]
    kept = _write_copy(grid, fills, path)
    if kept is None:
        _write_anew(_with_labels(grid, labels), numeric, numbers, holes, styles, path)
    elif kept:
        warn(
            f"In {path}, the holes {listing(kept)} are not filled, since that would destroy a "
            "formula or a merged cell. To get their numbers, write .csv."
        )
    return sum(len(fill.rows) for fill in fills) - len(kept or ())


def _label_fill(grid: Grid, column: int, rows: np.ndarray, labels: np.ndarray) -> Fill:
    cells = grid.cells[column]
    firsts = cells.drop(cells.index[rows]).drop_duplicates()
    used = firsts[firsts.isin(set(labels))]
    spelled_in = dict(zip(used, used.index.tolist(), strict=True))
    place = (grid.places or range(grid.width))[column]
    return Fill(
        place, cells.index.to_numpy()[rows], labels, used.index.to_numpy(), Style(), spelled_in
    )


def _with_labels(grid: Grid, labels: Labels) -> Grid:
    cells = grid.cells.copy(deep=False)
    for column, (rows, new) in labels.items():
        filled = cells[column].to_numpy(object, copy=True)
        filled[rows] = new
        cells[column] = pd.Series(filled, cells.index, object)
    return replace(grid, cells=cells)


def write_replaced(
    grid: Grid, numeric: list[int], observed: pd.DataFrame, values: np.ndarray, path: PathLike
) -> int:
    """Write the table alone, with `values` for all its numbers: its totals would not fit them."""
    numbers = values.astype(np.result_type(np.float32, *set(observed.dtypes)))
    if format_of(path) in MATRIX_SUFFIXES:
        _write_matrix(grid, numeric, numbers, path)
    else:
        styles = [Style(grid.notation.decimal)] * len(numeric)
        _write_anew(grid, numeric, numbers, np.ones(numbers.shape, bool), styles, path)
    return int(np.count_nonzero(~np.isnan(numbers)))


def _write_copy(grid: Grid, fills: list[Fill], path: PathLike) -> list[str] | None:
    """Copy the grid's file with `fills`, and name the holes that stay. None if it is not copied."""
    source = grid.source
    if isinstance(source, MatrixSource | None) or not source.suits(format_of(path, True)):
        return None
    try:
        with output_file(path) as file:
            return source.write(file, fills)
    except CannotCopy as error:
        if _is_in_place(grid, path):
            raise ValueError(f"{path} cannot be filled in place: {error}.") from error
        warn(f"{path} holds the table alone, in UTF-8: {error}.")
        return None


def _is_in_place(grid: Grid, path: PathLike) -> bool:
    both = grid.path and Path(grid.path).is_file() and Path(path).is_file()
    return bool(both and os.path.samefile(grid.path or "", path))


def _write_matrix(
    grid: Grid,
    numeric: list[int],
    numbers: np.ndarray,
    path: PathLike,
    own: MatrixSource | None = None,
) -> None:
    if own:
        matrix = grid.cells.to_numpy(numbers.dtype, copy=True)
        matrix[:, numeric] = numbers
        with output_file(path) as file:
            write_matrix(matrix, file, own)
        return
    if others := sorted(set(range(grid.width)) - set(numeric)):
        warn(f"{path} holds numbers only, so it lacks {grid.list_names(others)}.")
    write_table(pd.DataFrame(numbers), path)


def _write_anew(
    grid: Grid,
    numeric: list[int],
    numbers: np.ndarray,
    replaced: np.ndarray,
    styles: list[Style],
    path: PathLike,
) -> None:
    """Write the header, the labels and `numbers`, in any format that has columns."""
    suffix = format_of(path)
    if grid.separator is not None and suffix in TEXT_SUFFIXES:
        frame = _spelled(grid, numeric, numbers, replaced, styles)
    else:
        frame = _typed(grid, numeric, numbers, replaced)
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
    grid: Grid, numeric: list[int], numbers: np.ndarray, replaced: np.ndarray, styles: list[Style]
) -> pd.DataFrame:
    """The cells of a text file as they were typed, but for those that are `replaced`."""
    columns = dict(grid.cells.reset_index(drop=True).items())
    for at, column in enumerate(numeric):
        rows, spelled = replaced[:, at], columns[column].to_numpy(object, copy=True)
        spelled[rows] = [styles[at].spell(value) for value in numbers[rows, at].tolist()]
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
