"""The user's, the item's and the rating's column in what a recommender is given."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from manilr.estimators.recommender.ratings import Triplets, as_triplets
from manilr.observations.numbers import as_numbers
from manilr.support.checks import warn
from manilr.support.wording import count, listing
from manilr.tabular.frames import as_pandas
from manilr.tabular.interactions import (
    AmbiguousNames,
    Interactions,
    find_interactions,
    is_spare,
    is_text,
)
from manilr.tabular.notation import is_empty


def columns_of(
    X: Any, *, rated: bool, fitted: Sequence[str] = (), clicks: bool = False
) -> list[Any]:
    """The user's and the item's column, and then the rating's if `X` is `rated`.

    A frame's go by the names that the model was `fitted` on, or else as the command takes a file's.
    Where that leaves too many or too few, all are returned, for the caller to refuse. Times are
    never ratings, and in `clicks` only a name or a lone column of numbers gives counts.
    """
    if scipy.sparse.issparse(X):
        raise TypeError(
            "X must list user and item ids. For a sparse matrix, use manilr.complete, or give "
            "np.column_stack(X.nonzero()) if it holds clicks."
        )
    if X is None:
        raise TypeError("X must list user and item ids. Only a fitted model takes features alone.")
    X = as_pandas(X)
    if isinstance(X, pd.DataFrame):
        return [X.iloc[:, at] for at in _positions(X, rated, fitted, clicks)]
    # Left to itself, NumPy would turn the ids in [(1, "a")] into text.
    table = np.asarray(X) if hasattr(X, "__array__") else np.array(list(X), dtype=object)
    if table.shape == (0,):
        return [table, table]
    if table.ndim != 2:
        raise ValueError(f"X must have a user and an item in each row, not shape {table.shape}.")
    if rated and table.shape[1] == 3 and is_spare(pd.Series(table[:, 2]), "", clicks):
        return list(table.T[:2])
    return list(table.T)


def _positions(
    frame: pd.DataFrame, rated: bool, fitted: Sequence[str], clicks: bool
) -> Sequence[int]:
    names = dict(enumerate(map(str, frame.columns)))
    found = _by_names(names, fitted)
    if rated and found.rating is None:
        rest = found.others[2 - len(found.named) :]
        rest += found.times if len(names) == 3 else []
        rest = [at for at in rest if not is_spare(frame.iloc[:, at], names[at], clicks)]
        if len(found.named) == 2 and any(is_text(frame.iloc[:, at]) for at in rest[:1]):
            raise ValueError(
                f"{names[rest[0]]} holds text, which is not a real number to take for a rating. "
                'If each row is a click, leave it out or use feedback="implicit".'
            )
        # An unnamed column may be the row numbers, unless there are only three.
        alone = len(names) == 3 and len(found.named + found.others + found.times) < 3
        if not (rest or (alone and not found.named)) or (clicks and len(rest) > 1):
            rated, found = False, found._replace(others=found.others[: 2 - len(found.named)])
    wanted = 2 + rated
    named = [at for at in found[:wanted] if at is not None]
    spare = [at for at in names if at not in named]
    if len(names) > wanted:
        spare = found.others if len(named) < wanted else []
    if len(named) + len(spare) != wanted:
        return list(names)
    chosen = found.completed(spare, rated)
    if chosen != sorted(chosen) and None in (found.user, found.item):
        warn(
            f"{names[chosen[0]]} is taken for the user and {names[chosen[1]]} for the item, by the "
            'names. To be sure, call the columns "user" and "item".'
        )
    return chosen


def _by_names(names: dict[int, str], fitted: Sequence[str]) -> Interactions:
    places = {name: at for at, name in names.items()}
    known = len(fitted) > 0 and set(fitted) <= set(places)
    pair = [places[name] for name in (fitted if known else ("user", "item")) if name in places]
    rest = {at: name for at, name in names.items() if at not in pair}
    try:
        if len(pair) < 2:
            return find_interactions(names)
        found = find_interactions(rest)
    except AmbiguousNames as error:
        raise ValueError(f"Of {listing(list(names.values()))}, {error}") from None
    return found._replace(user=pair[0], item=pair[1])


def triplets_of(columns: list[Any], y: Any) -> Triplets:
    """The ratings to learn from. Of a frame, the rows that lack an id are skipped and counted."""
    if len(columns) != 2 + (y is None) or not isinstance(columns[0], pd.Series):
        return as_triplets(columns, y)
    users, items = columns[:2]
    anonymous, unnamed = is_empty(users), is_empty(items)
    values, kept = as_numbers(columns[2] if y is None else y, "y", None), ~(anonymous | unnamed)
    if not kept.all() and np.shape(values)[:1] == kept.shape:
        for what, rows in (("a user", anonymous), ("an item", unnamed & ~anonymous)):
            if rows.any():
                warn(f"Skipped {count(int(rows.sum()), 'row')} without {what}.")
        users, items, values = _whole(users[kept]), _whole(items[kept]), values[kept]
    return as_triplets([users, items], values)


def log_of(columns: list[Any], y: Any) -> tuple[Triplets, bool]:
    """The rows, and whether they came with values. If not, each has a 1."""
    valued = y is not None or len(columns) != 2
    return triplets_of(columns, y if valued else np.ones(len(columns[0]), np.float32)), valued


def _whole(ids: pd.Series) -> pd.Series:
    """pandas makes floats of the integers in a column with gaps."""
    if ids.dtype.kind != "f" or not np.isfinite(ids).all() or np.any(ids % 1):
        return ids
    if ids.abs().max() > 2**53:
        raise ValueError(
            f"The ids in {ids.name} are too large for floats, which may have merged some. Read "
            'them with dtype="Int64" or as text.'
        )
    return ids.astype(np.int64)
