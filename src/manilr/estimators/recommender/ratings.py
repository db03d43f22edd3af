"""Users' ratings as a sparse matrix, with the ids of its rows and columns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from manilr.kernels import indexing
from manilr.observations.numbers import as_numbers
from manilr.support.checks import warn
from manilr.support.types import Array, Shape
from manilr.tabular.frames import as_pandas

REPEATS = ("last", "mean", "error")
_MANY = 200_000  # ids. Fewer are hashed in less time than a kernel takes to load.


class Triplets(NamedTuple):
    users: pd.Index
    items: pd.Index
    values: Array

    def where(self, kept: Array) -> Triplets:
        return (
            self if kept.all() else Triplets(self.users[kept], self.items[kept], self.values[kept])
        )


def _is_coded(labels: Any) -> bool:
    return isinstance(labels.dtype, pd.CategoricalDtype)


def as_ids(labels: Any) -> pd.Index:
    """One id or several, in the narrowest type that keeps each exactly as it is."""
    labels = as_pandas(labels)
    if not hasattr(labels, "dtype") or not np.ndim(labels):
        labels = np.array(list(labels) if pd.api.types.is_list_like(labels) else [labels], object)
    if np.ndim(labels) != 1:
        raise ValueError(f"Expected one id or a flat list of them, not shape {np.shape(labels)}.")
    if labels.dtype.kind in "iu" and getattr(labels, "hasnans", False):
        labels = labels.to_numpy(object)  # As floats, large ones would be rounded.
    elif _is_coded(labels) or labels.dtype.kind in "iuf":
        labels = np.asarray(labels)
    ids = pd.Index(labels, dtype=object if labels.dtype == object else None, tupleize_cols=False)
    if ids.dtype == object and ids.inferred_type == "integer" and not ids.hasnans:
        return ids.infer_objects()
    return ids


def as_pairs(columns: list[Any]) -> tuple[pd.Index, pd.Index]:
    if len(columns) != 2:
        raise ValueError(f"X must have two columns, the user and the item, not {len(columns)}.")
    # Categories stay coded, so that each distinct id is handled once.
    users, items = (pd.Index(x) if _is_coded(x) else as_ids(x) for x in columns)
    for ids, kind in ((users, "user"), (items, "item")):
        if ids.hasnans:
            raise ValueError(f"The {kind} id in row {ids.isna().argmax()} of X is missing.")
    return users, items


def as_triplets(columns: list[Any], y: Any) -> Triplets:
    """Checked ratings, with NaN where one is missing."""
    if y is None:
        if len(columns) != 3:
            raise ValueError(
                f"X has {len(columns)} columns. Give three, the user, the item and the rating, or "
                "two with the ratings as y. For a table of users by items, use manilr.complete."
            )
        *columns, y = columns
    users, items = as_pairs(columns)
    values = as_numbers(y, "y", None)
    if values.shape not in ((len(users),), (len(users), 1)):
        raise ValueError(f"X has {len(users):,} rows, but y has shape {values.shape}.")
    values = values.ravel()
    if np.isinf(values).any():
        raise ValueError(f"The rating in row {np.isinf(values).argmax()} is infinite.")
    if not len(values):
        raise ValueError("There are no ratings: X is empty.")
    return Triplets(users, items, values)


def look_up(ids: pd.Index, known: pd.Index, kind: str) -> Array:
    """The position of each id, or -1. Warn if they seem to be of the wrong type."""
    positions = known.get_indexer(ids)
    if len(ids) and positions.max() < 0:
        _warn_if_respelled(ids, known, kind)
    return positions


def _warn_if_respelled(ids: pd.Index, known: pd.Index, kind: str) -> None:
    def plain(label: Any) -> str:
        return str(label).strip().removesuffix(".0").lstrip("0")

    asked = ids.unique()[:100].tolist()
    if isinstance(asked[0], str) != isinstance(known[0], str) or len(asked) > 10:
        by_spelling = {plain(label): label for label in known.tolist()}
        pairs = [(x, by_spelling[plain(x)]) for x in asked if plain(x) in by_spelling]
        if pairs or isinstance(asked[0], str) != isinstance(known[0], str):
            given, fitted = pairs[0] if pairs else (asked[0], known[:1].tolist()[0])
            warn(
                f"Every {kind} id is unknown, probably because of its type or spelling: this has "
                f"{given!r} ({type(given).__name__}), and the model was fitted on {fitted!r} "
                f"({type(fitted).__name__})."
            )


def settled(labels: Any) -> pd.Index:
    """Ids in the one type that they get whatever they came in, a model file included."""
    ids = as_ids(labels)
    return pd.Index(ids.to_numpy()) if ids.inferred_type == "string" else ids


def joined(first: pd.Index, second: pd.Index) -> pd.Index:
    """By way of objects, since a common type of numbers could round the ids."""
    return settled(np.concatenate([first.to_numpy(object), second.to_numpy(object)]))


def _factorized(ids: pd.Index) -> tuple[Array, Any]:
    if len(ids) > _MANY and ids.dtype in (np.int32, np.int64):
        values = np.ascontiguousarray(ids)
        if (span := int(values.max()) - (low := int(values.min())) + 1) <= len(ids):
            return indexing.numbered(values, low, span)
    return ids.factorize()


def _numbered(ids: pd.Index, known: pd.Index | None, kind: str) -> tuple[Array, pd.Index]:
    """A number for each id, and the ids in the order of their numbers, `known` ones first."""
    codes, distinct = _factorized(ids)
    distinct = as_ids(distinct)
    if known is None:
        return codes.astype(np.int32, copy=False), settled(distinct)
    positions = look_up(distinct, known, kind)
    new = positions < 0
    if new.any():
        positions[new] = len(known) + np.arange(np.count_nonzero(new))
        known = joined(known, distinct[new])
    return positions.astype(np.int32)[codes], known


def _in_order(rows: Array, cols: Array, values: Array, shape: Shape) -> scipy.sparse.csr_array:
    """Two stable counting sorts, which leave a cell's repeats side by side in their first order."""
    starts = indexing.row_starts(cols, shape[1])
    entries = (indexing.arrange(cols, starts, x) for x in (values, rows))
    narrow = starts.astype(np.int32 if starts[-1] < 2**31 else np.int64)  # SciPy follows its type
    return scipy.sparse.csc_array((*entries, narrow), shape).tocsr()


def _last_of_each_cell(matrix: scipy.sparse.csr_array) -> Array:
    """Which entries are not followed by another for the same cell."""
    last = np.append(matrix.indices[:-1] != matrix.indices[1:], True)
    last[matrix.indptr[1:] - 1] = True
    return last


@dataclass(frozen=True, eq=False)
class Ratings:
    """One rating at most for each pair. A stored zero is a rating."""

    users: pd.Index
    items: pd.Index
    matrix: scipy.sparse.csr_array

    @classmethod
    def gather(cls, new: Triplets, repeats: str, old: Ratings | None = None) -> Ratings:
        """`new` ratings after any `old` ones, with repeated pairs settled by `repeats`, which
        may also be "sum"."""
        rows, users = _numbered(new.users, old and old.users, "user")
        cols, items = _numbered(new.items, old and old.items, "item")
        values, shape = new.values, (len(users), len(items))
        if old is not None:
            earlier = old.matrix.tocoo()
            pairs = (earlier.row, rows), (earlier.col, cols), (earlier.data, values)
            rows, cols, values = map(np.concatenate, pairs)
        matrix = _in_order(rows, cols, values, shape)
        if matrix.has_canonical_format:
            return cls(users, items, matrix)
        last = _last_of_each_cell(matrix)
        if repeats == "error":
            at = last.argmin()
            user = users.tolist()[np.searchsorted(matrix.indptr, at, "right") - 1]
            raise ValueError(
                f"User {user!r} rated item {items.tolist()[matrix.indices[at]]!r} more than once. "
                'To accept that, set repeats to "last" or "mean".'
            )
        if repeats == "last":
            matrix.data[~last] = 0
        matrix.sum_duplicates()
        if repeats == "mean":
            matrix.data /= np.diff(np.flatnonzero(last), prepend=-1)
        return cls(users, items, matrix)

    @property
    def ids(self) -> tuple[pd.Index, pd.Index]:
        return self.users, self.items

    def with_ids(self, users: pd.Index | None, items: pd.Index | None) -> Ratings:
        """With an empty row or column for each of these that it lacks."""
        users = self.users if users is None else _numbered(users, self.users, "user")[1]
        items = self.items if items is None else _numbered(items, self.items, "item")[1]
        matrix = self.matrix
        starts = np.pad(matrix.indptr, (0, len(users) - len(self.users)), "edge")
        parts = matrix.data, matrix.indices, starts
        return Ratings(users, items, scipy.sparse.csr_array(parts, (len(users), len(items))))

    def triplets(self) -> Triplets:
        entries = self.matrix.tocoo()
        return Triplets(self.users[entries.row], self.items[entries.col], entries.data)

    def _places(self, users: pd.Index, items: pd.Index) -> Array:
        """Of these pairs among the entries, numbered from 1, and 0 for an absent one."""
        rows, cols = self.users.get_indexer(users), self.items.get_indexer(items)
        places = self.matrix.copy()
        places.data = np.arange(1, places.nnz + 1)
        return places[rows, cols] * (rows >= 0) * (cols >= 0) if len(rows) else rows

    def has(self, users: pd.Index, items: pd.Index) -> Array:
        return self._places(users, items) > 0

    def at(self, users: pd.Index, items: pd.Index) -> Array:
        """The rating of each pair, or NaN if there is none."""
        return np.append(np.nan, self.matrix.data)[self._places(users, items)]

    def among(self, users: pd.Index, items: pd.Index) -> scipy.sparse.csr_array:
        """The rows and columns of these ids, which are empty for an unknown one."""
        (m, n), matrix = self.matrix.shape, self.matrix
        starts = np.append(matrix.indptr, matrix.indptr[-1:])
        padded = scipy.sparse.csr_array((matrix.data, matrix.indices, starts), (m + 1, n + 1))
        rows = padded[self.users.get_indexer(users)]
        return rows[:, :n] if items is self.items else rows[:, self.items.get_indexer(items)]

    def to_state(self) -> dict[str, Array]:
        matrix = self.matrix
        parts = {"starts": matrix.indptr, "items": matrix.indices, "values": matrix.data}
        ids = {"users": self.users.to_numpy(), "items": self.items.to_numpy()}
        return ids | {f"ratings.{name}": part for name, part in parts.items()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Ratings:
        users, items = settled(state["users"]), settled(state["items"])
        parts = tuple(state[f"ratings.{name}"] for name in ("values", "items", "starts"))
        matrix = scipy.sparse.csr_array(parts, (len(users), len(items)))
        matrix.check_format()
        return cls(users, items, matrix)
