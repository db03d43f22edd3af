"""Reading ratings, in any layout, as three columns: user, item and rating."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from manilr.io.arrays import SparseGrid
from manilr.io.formats import read_grid
from manilr.io.grid import Grid
from manilr.io.ids import Ids, exact_ids, read_ids
from manilr.io.layout import find_roles
from manilr.io.messages import naming
from manilr.io.options import ReadOptions
from manilr.support.atomic import PathLike
from manilr.support.wording import count
from manilr.tabular.columns import describe_one
from manilr.tabular.notation import Notation, is_empty, warn_of_markers
from manilr.tabular.roles import Role

_Entries = tuple[Ids, Ids, np.ndarray, list[str]]


@dataclass(frozen=True)
class Ratings:
    """Ratings from a file.

    Attributes
    ----------
    frame : DataFrame
        The columns user, item and rating (finite float64), in file order; a wide table is read
        row by row. A column of ids holds integers if all are plain integers, and text otherwise.
        Repeated pairs are all kept.
    description : str
        One line on how the file was read.
    """

    frame: pd.DataFrame
    description: str


def read_ratings(path: PathLike, options: ReadOptions | None = None) -> Ratings:
    """Read one rating a row, a table of users by items, or a sparse matrix.

    Raises
    ------
    ValueError
        If the contents are malformed or ambiguous; the message gives the place or the option.
    """
    options = options or ReadOptions()

    settled: list[int] = []  # Once other columns are left unread, the roles must not change.

    def find_ids(first_rows: Grid) -> tuple[list[int], list[int]]:
        columns = list(range(first_rows.width))
        try:
            roles = find_roles(first_rows, options)
        except ValueError:  # The whole file may be clearer than its first rows.
            return columns, []
        if roles is None:
            return [0], []
        settled.extend(roles)
        return roles[:2], [column for column in columns if column not in roles]

    with naming(path):
        grid = read_grid(path, options, find_ids)
        if isinstance(grid, SparseGrid):
            users, items, values, notes = _from_sparse(grid)
        elif roles := settled or find_roles(grid, options):
            _check_first_row(grid, options)
            users, items, values, notes = _from_long(grid, roles)
        else:
            users, items, values, notes = _from_wide(grid, options)
        if not len(values):
            raise ValueError("there are no ratings: every one is missing.")
    warn_of_markers(values, str(path))
    columns = {"user": users, "item": items, "rating": values.astype(np.float64, copy=False)}
    summary = f"{count(len(values), 'rating')} from {values.min():g} to {values.max():g}"
    description = f"{path}: {', '.join(grid.notes)}; {', '.join(notes)}; {summary}"
    return Ratings(pd.DataFrame(columns, copy=False), description)


def _check_first_row(grid: Grid, options: ReadOptions) -> None:
    numbering = ["0", "1", "2"]
    undecided = grid.separator and grid.names is None and options.header is None
    if undecided and [f"{cell}".removesuffix(".0") for cell in grid.cells.iloc[0, :3]] == numbering:
        raise ValueError(
            "the first row starts 0, 1, 2, so it could be a rating or pandas' default header. "
            "Pass --header or --no-header."
        )


def _from_long(grid: Grid, roles: list[int]) -> _Entries:
    user, item, rating = roles
    values = grid.numbers(rating)
    notes = [f"user, item and rating from columns {grid.list_names(roles)}"]
    gaps = {"a rating": np.isnan(values)}
    if grid.names:  # Without a header, an empty id is more likely a sign of a misread file.
        gaps |= {"a user": is_empty(grid.cells[user]), "an item": is_empty(grid.cells[item])}
    skipped = np.zeros(len(values), bool)
    for what, missing in gaps.items():
        if number := int(np.count_nonzero(missing & ~skipped)):
            skipped |= missing
            notes.append(f"{count(number, 'row')} without {what} skipped")
            if what != "a rating" and skipped.all():
                raise ValueError(f"there are no ratings with {what}.")
    rows = np.flatnonzero(~skipped) if skipped.any() else slice(None)
    users, items = (read_ids(grid, at, rows, known_filled=bool(grid.names)) for at in (user, item))
    return users, items, values[rows], notes


def _from_sparse(grid: SparseGrid) -> _Entries:
    values = grid.notation.without_markers(grid.matrix.data.astype(np.float64))
    rows, cols = (index.astype(np.int64) for index in grid.matrix.coords)
    if np.isinf(values).any():
        at = np.isinf(values).argmax()
        raise ValueError(f"row {rows[at] + 1}, column {cols[at] + 1}: the rating is infinite.")
    seen = ~np.isnan(values)
    notes = [f"users by items, numbered from {grid.origin}"]
    return rows[seen] + grid.origin, cols[seen] + grid.origin, values[seen], notes


def _from_wide(grid: Grid, options: ReadOptions) -> _Entries:
    excluded = grid.find(options.exclude)
    chosen = grid.find(options.columns) or range(grid.width)
    columns = [column for column in chosen if column != 0 and column not in excluded]
    if not columns:
        raise ValueError("there are no columns of ratings. Is --separator needed?")
    values = np.column_stack([grid.numbers(column) for column in columns])
    role = "excluded" if 0 in excluded else _first_column_role(grid, values)
    notes = ["users by items"]
    row_at, column_at = _positions(grid)
    if role == "users":
        users = read_ids(grid, 0)
        notes.append(f"users from column {grid.list_names([0])}")
    else:
        users = row_at + grid.origin
        notes.append(f"users numbered from {grid.origin}")
    if role == "counts":
        notes.append("first column skipped as each user's count of ratings")
    elif role in ("ratings", "unclear") and 0 in chosen:
        if role == "unclear" and not options.columns:
            raise ValueError(
                "the first column is off the scale of the others, and its values repeat, so it is "
                "neither ratings nor users. Pass --exclude 1, --missing VALUE or --layout long."
            )
        columns, values = [0, *columns], np.column_stack([grid.numbers(0), values])
    if grid.names:
        if unnamed := [column for column in columns if not grid.names[column]]:
            raise ValueError(f"column {unnamed[0] + 1} names no item. Name it, or --exclude it.")
        items = exact_ids(grid.names[column] for column in columns)
    else:
        items = column_at[columns] - (role not in ("ratings", "unclear")) + grid.origin
        notes.append(f"items numbered from {grid.origin}")
    rows, cols = np.nonzero(~np.isnan(values))
    return users[rows], items[cols], values[rows, cols], notes


def _positions(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Those of the rows and columns. On a bare sheet, the empty ones that were not read count."""
    if grid.names or grid.separator or grid.places is None:
        return np.arange(len(grid.cells)), np.arange(grid.width)
    rows, columns = np.array(grid.cells.index), np.array(grid.places)
    return rows - rows[0], columns - columns[0]


def _is_named_as_ids(grid: Grid) -> bool:
    if not grid.names:
        return False
    column = describe_one(grid.cells[0], grid.names[0], Notation(grid.notation.decimal))
    return not column.name or column.role in (Role.ID, Role.TIME)


def _first_column_role(grid: Grid, others: np.ndarray) -> str:
    """What a wide table's first column holds: users, ratings, counts, or something unclear."""
    # A user or a count may well be 99, the marker of a missing rating.
    first, words = Notation(grid.notation.decimal).numbers(grid.cells[0])
    if grid.index_names or words.mean() > 0.5 or _is_named_as_ids(grid):
        return "users"
    if np.isnan(first).any() or np.isinf(first).any() or np.any(first % 1):
        return "ratings"
    low, high = np.fmin.reduce(others, axis=None), np.fmax.reduce(others, axis=None)
    distinct = len(np.unique(first)) == len(first)
    if len(first) > 5 and np.ptp(first):
        if np.array_equal(first, np.sum(~np.isnan(others), axis=1)):
            return "counts"
        for marker in (low, high):
            if np.array_equal(first, np.sum(others != marker, axis=1)):
                raise ValueError(
                    f"the first column counts the cells that are not {marker:g}, which therefore "
                    f"marks a missing rating. Pass --missing {marker:g}."
                )
    counts_up = len(first) > 5 and np.all(np.diff(first) == 1)
    off_scale = np.fmax.reduce(grid.notation.without_markers(first)) > high + (high - low)
    if distinct and (off_scale or counts_up):
        return "users"
    return "unclear" if off_scale else "ratings"
