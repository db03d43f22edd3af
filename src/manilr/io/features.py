"""Reading what is known about users or items: one of them a row, with its id."""

from typing import NamedTuple

import pandas as pd

from manilr.io.arrays import SparseGrid
from manilr.io.formats import read_grid
from manilr.io.grid import Grid, distinct
from manilr.io.ids import read_ids
from manilr.io.messages import naming
from manilr.io.options import ReadOptions
from manilr.io.ratings import titles_of
from manilr.support.atomic import PathLike
from manilr.support.checks import warn
from manilr.support.wording import count
from manilr.tabular.columns import describe_one
from manilr.tabular.interactions import find_title, id_column
from manilr.tabular.roles import Role


class FeatureTable(NamedTuple):
    """`frame` is indexed by id, and has no columns if the file has only `titles`. Those go by the
    id as text."""

    frame: pd.DataFrame
    description: str
    titles: dict[str, str]


def read_features(path: PathLike, kind: str, encoding: str | None = None) -> FeatureTable:
    """The ids of the `kind` "user" or "item" are in the column so named, or else in the first."""

    def ids_at(grid: Grid) -> int:
        return id_column(grid.names or [], kind) or 0

    with naming(path):
        grid = read_grid(path, ReadOptions(encoding=encoding), lambda grid: ([ids_at(grid)], []))
        if isinstance(grid, SparseGrid) or grid.width < 2:
            raise ValueError(f"features need a column of {kind} ids, and at least one more.")
        at, other = ids_at(grid), "item" if kind == "user" else "user"
        if id_column([grid.name(at)], kind) is None and id_column([grid.name(at)], other) == 0:
            warn(f"{path} is given for the {kind}s, but its ids are called {grid.name(at)!r}.")
        ids = pd.Index(read_ids(grid, at), name=kind)
        if ids.has_duplicates:
            row = int(ids.duplicated().argmax())
            raise ValueError(
                f"{grid.place(row, at)}: the {kind} {ids.tolist()[row]!r} has a row already. Give "
                'each one row, with any tags in one cell, as in "Comedy|Drama".'
            )
    names = distinct([grid.name(k) for k in range(grid.width)])
    # Under a header, a column without a name holds the row numbers of pandas or R.
    cells = {k: x for k, x in grid.cells.items() if k != at and (not grid.names or grid.names[k])}
    columns = {k: describe_one(x, names[k], grid.notation) for k, x in cells.items()}
    typed = {k: x.values for k, x in columns.items() if x.role.is_quantity and not x.stray}
    frame = pd.DataFrame({names[k]: typed.get(k, x.array) for k, x in cells.items()}, ids)
    texts = {k: names[k] for k, x in columns.items() if x.values is None}
    second = 1 if 1 in texts and columns[1].role in (Role.ID, Role.NOTE) else None
    title = find_title(texts, of_items=True) if grid.names else second
    titles = {} if title is None else titles_of(ids, cells[title])
    frame = frame.iloc[:, :0] if list(cells) == [title] else frame
    description = (
        f"{path}: {', '.join(grid.notes)}; ids from column {grid.list_names([at])}; "
        f"{count(frame.shape[1], 'feature')} of {count(len(frame), kind)}"
    )
    return FeatureTable(frame, description, titles)
