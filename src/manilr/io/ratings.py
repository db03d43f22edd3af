"""Reading ratings or clicks, in any layout, as the columns user, item and any rating."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from manilr.io.arrays import SparseGrid
from manilr.io.formats import read_grid
from manilr.io.grid import Grid
from manilr.io.ids import Ids, exact_ids, read_ids
from manilr.io.layout import find_roles, title_column
from manilr.io.messages import naming
from manilr.io.options import ReadOptions
from manilr.support.atomic import PathLike
from manilr.support.wording import count
from manilr.tabular.columns import describe_one
from manilr.tabular.interactions import find_interactions
from manilr.tabular.notation import MISSING, Notation, is_empty, warn_of_markers
from manilr.tabular.roles import Role

_Entries = tuple[Ids, Ids, np.ndarray | None, list[str]]


@dataclass(frozen=True)
class Ratings:
    """Ratings or clicks from a file.

    Attributes
    ----------
    log : DataFrame
        The columns user, item and, unless the rows are bare clicks, rating (float64, with NaN for
        a row without one). They are in file order, and a wide table is read row by row. A column
        of ids holds integers if all are plain integers, and text otherwise. Repeated pairs are
        all kept.
    description : str
        One line on how the file was read.
    titles : dict
        What the file calls each item beside its id, by the id as text.
    """

    log: pd.DataFrame
    description: str
    titles: dict[str, str]

    @property
    def frame(self) -> pd.DataFrame:
        """The log, less the rows whose rating is missing."""
        gaps = "rating" in self.log and self.log["rating"].hasnans
        return self.log.dropna(subset="rating", ignore_index=True) if gaps else self.log


def read_ratings(
    path: PathLike, options: ReadOptions | None = None, clicks: bool = False
) -> Ratings:
    """Read one rating or click a row, a table of users by items, or a sparse matrix.

    `clicks` says that columns of text, such as the kind of event, are not meant as ratings.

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
            roles = find_roles(first_rows, options, clicks)
        except ValueError:  # The whole file may be clearer than its first rows.
            return columns, []
        if roles is None:
            return [0], []
        settled.extend(roles)
        texts = roles[:2] + [at for at in columns if at == title_column(first_rows, options, roles)]
        return texts, [column for column in columns if column not in roles + texts]

    titles: dict[str, str] = {}
    with naming(path):
        grid = read_grid(path, options, find_ids)
        if isinstance(grid, SparseGrid):
            users, items, values, notes = _from_sparse(grid)
        elif roles := settled or find_roles(grid, options, clicks):
            if len(roles) == 2 and options.header is None and _header_is_a_click(grid, roles):
                return read_ratings(path, replace(options, header=False), clicks)
            _check_first_row(grid, options)
            (users, items, values, notes), rows = _from_long(grid, roles)
            if (title := title_column(grid, options, roles)) is not None:
                titles = titles_of(items, grid.cells[title].iloc[rows])
        else:
            users, items, values, notes = _from_wide(grid, options)
        if values is not None and np.isnan(values).all():
            raise ValueError("there are no ratings: every one is missing.")
    columns, summary = {"user": users, "item": items}, count(len(users), "click")
    if values is not None:
        columns["rating"], given = values.astype(np.float64, copy=False), values[~np.isnan(values)]
        warn_of_markers(given, str(path))
        summary = f"{count(len(given), 'rating')} from {given.min():g} to {given.max():g}"
    description = f"{path}: {', '.join(grid.notes)}; {', '.join(notes)}; {summary}"
    return Ratings(pd.DataFrame(columns, copy=False), description, titles)


def titles_of(items: Any, cells: pd.Series) -> dict[str, str]:
    """The first title that each of the `items` is given in `cells`, by the id as text."""
    titles = pd.Series(cells.array, pd.Index(items))[~np.asarray(is_empty(cells))]
    titles = titles[~titles.index.duplicated()]
    return {str(item): " ".join(str(title).split()) for item, title in titles.items()}


def _header_is_a_click(grid: Grid, roles: list[int]) -> bool:
    """With no numbers below it, a first row passes for a header, but a heading never recurs."""
    if not (grid.names and grid.separator) or find_interactions(dict(enumerate(grid.names))).named:
        return False
    return any(grid.cells[at].eq(grid.names[at]).any() for at in roles)


def _check_first_row(grid: Grid, options: ReadOptions) -> None:
    numbering = ["0", "1", "2"]
    undecided = grid.separator and grid.names is None and options.header is None
    if undecided and [f"{cell}".removesuffix(".0") for cell in grid.cells.iloc[0, :3]] == numbering:
        raise ValueError(
            "the first row starts 0, 1, 2, so it could be a rating or pandas' default header. "
            "Pass --header or --no-header."
        )


def _from_long(grid: Grid, roles: list[int]) -> tuple[_Entries, np.ndarray | slice]:
    """The entries, and the rows that they come from."""
    values = grid.numbers(roles[2]) if roles[2:] else None
    unrated = np.zeros(len(grid.cells), bool) if values is None else np.isnan(values)
    what = "user and item" if values is None else "user, item and rating"
    notes, skipped = [f"{what} from columns {grid.list_names(roles)}"], np.zeros_like(unrated)
    # Without a header, an empty id beside a rating is more likely a sign of a misread file.
    lenient = bool(grid.names)
    for what, at in zip(
        ("a user", "an item"), roles if lenient or unrated.any() else (), strict=False
    ):
        missing = is_empty(grid.cells[at]) & (unrated | lenient) & ~skipped
        if number := int(np.count_nonzero(missing)):
            skipped |= missing
            notes.append(f"{count(number, 'row')} without {what} skipped")
            if skipped.all():
                raise ValueError(f"there are no ratings with {what}.")
    if unrated.any():  # A row of dashes names no user and no item.
        pairs = grid.cells[roles[:2]][unrated].astype(str)
        skipped[unrated] |= pairs.isin(MISSING).all(axis=1).to_numpy()
    if number := int(np.count_nonzero(unrated & ~skipped)):
        notes.append(f"{count(number, 'row')} without a rating")
    rows = np.flatnonzero(~skipped) if skipped.any() else slice(None)
    users, items = (read_ids(grid, at, rows, known_filled=lenient) for at in roles[:2])
    return (users, items, None if values is None else values[rows], notes), rows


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
