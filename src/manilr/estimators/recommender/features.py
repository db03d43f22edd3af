"""What is known about users or items beside their history, by id."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from manilr.estimators.recommender.ratings import as_ids, joined, look_up, settled
from manilr.support.checks import warn
from manilr.support.types import Array
from manilr.tabular.features import Encoding
from manilr.tabular.frames import as_pandas
from manilr.tabular.interactions import id_column
from manilr.tabular.notation import hashable

KINDS = ("user", "item")


def _key(frame: pd.DataFrame, kind: str, names: Sequence[Any], active: pd.Index) -> int | None:
    """Which column holds the ids, if the index is only what is left of the rows' numbers.

    It has one of the `names`, or one such as "id" or "movieId". Songs may be the items, and then
    "artist" is a feature, so a column of the second sort must also hold the `active` ids.
    """
    if frame.index.name is not None or frame.index.dtype.kind != "i":
        return None
    labels = [str(label) for label in frame.columns]
    if named := [labels.index(name) for name in names if name in labels]:
        return named[0]
    if (at := id_column(labels, kind)) is None:
        return None
    cells, active = hashable(frame.iloc[:, at]), active.unique()
    if cells.is_unique and frame.index.equals(pd.RangeIndex(len(frame))):
        return at
    share = np.count_nonzero(active.isin(cells)) / max(min(len(active), len(frame)), 1)
    return at if share > (0.5 if cells.is_unique else 0.95) else None


def by_id(given: Any, kind: str, names: Sequence[Any], active: pd.Index) -> pd.DataFrame:
    """A frame indexed by id. `names` are those that the ids have had, and `active` some of them."""
    frame = as_pandas(given)
    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"{kind}_features must be a frame indexed by id, not {type(given).__name__}."
        )
    if (at := _key(frame, kind, names, active)) is not None:
        frame = frame.set_index(frame.columns[at])
    ids = as_ids(frame.index).rename(frame.index.name)
    if ids.hasnans:
        raise ValueError(f"The id in row {ids.isna().argmax()} of {kind}_features is missing.")
    if ids.has_duplicates:
        repeated = ids[ids.duplicated()].tolist()[0]
        raise ValueError(
            f"{kind}_features has several rows for the {kind} {repeated!r}. "
            "Give one, with any tags as a list."
        )
    return frame.set_axis(ids).infer_objects()


@dataclass(frozen=True, eq=False)
class Features:
    """`values` has a standardised row for each of `ids`, which the first frame called `key`."""

    ids: pd.Index
    values: Array
    encoding: Encoding
    key: str | None

    @classmethod
    def learned(cls, frame: pd.DataFrame, kind: str, active: pd.Index) -> Features:
        """From what `by_id` gave. The `active` ids are those with a history."""
        name, active = f"{kind}_features", active.unique()
        lacking = np.asarray(active)[frame.index.get_indexer(active) < 0].tolist()
        counts_rows = frame.index.equals(pd.RangeIndex(len(frame))) and frame.index.name is None
        if len(lacking) == len(active) or (lacking and counts_rows):
            first = f"starts with {frame.index[:1].tolist()[0]!r}" if len(frame) else "is empty"
            raise ValueError(
                f"{name} must be indexed by id, but its index {first}, and lacks the {kind} "
                f"{lacking[0]!r}. Use set_index, with ids of the same type as in X."
            )
        if 2 * len(lacking) > len(active):
            warn(
                f"{name} lacks {len(lacking):,} of {len(active):,} {kind}s, such as {lacking[0]!r}."
            )
        encoding, values = Encoding.learned(frame, name)
        key = None if frame.index.name is None else str(frame.index.name)
        return cls(settled(frame.index), values, encoding, key)

    def updated(self, frame: pd.DataFrame, kind: str) -> Features:
        """With these rows added, or in place of those that had their ids."""
        look_up(frame.index, self.ids, kind)  # which warns of ids of the wrong type
        kept = frame.index.get_indexer(self.ids) < 0
        values = np.vstack([self.values[kept], self.encoding.applied(frame, f"{kind}_features")])
        return replace(self, ids=joined(self.ids[kept], frame.index), values=values)

    def of(self, ids: pd.Index) -> Array:
        """An id without features has the average ones, which are zeros."""
        places = self.ids.get_indexer(ids)
        return self.values[places] * (places >= 0)[:, None]

    def to_state(self) -> dict[str, Any]:
        return {"ids": self.ids.to_numpy(), "values": self.values, "key": self.key} | vars(
            self.encoding
        )

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Features:
        ids, values = settled(state["ids"]), state["values"]
        if values.shape != (len(ids), len(state["centre"])):
            raise ValueError("its ids do not match its features")
        encoding = Encoding(state["recipes"], state["projection"], state["centre"])
        return cls(ids, values, encoding, state["key"])


Described = tuple[Features | None, Features | None]  # the users, and the items
Frames = tuple[pd.DataFrame | None, pd.DataFrame | None]  # indexed by id


def frames_of(
    given: Sequence[Any], names: Sequence[Any], active: Sequence[pd.Index], old: Described
) -> Frames:
    """The users' and the items' features as they were `given`, for a log with these `names`."""
    users, items = (
        None if frame is None else by_id(frame, kind, (name, known and known.key), ids)
        for frame, kind, name, ids, known in zip(given, KINDS, names, active, old, strict=True)
    )
    return users, items


def described(
    frames: Frames, active: Sequence[pd.Index], old: Described = (None, None)
) -> Described:
    """Those in `frames`, after any `old` ones. The `active` users and items have a history."""
    found = list(old)
    for side, (frame, kind) in enumerate(zip(frames, KINDS, strict=True)):
        if frame is not None and (known := found[side]) is not None:
            found[side] = known.updated(frame, kind)
        elif frame is not None:
            found[side] = Features.learned(frame, kind, active[side])
    return found[0], found[1]
