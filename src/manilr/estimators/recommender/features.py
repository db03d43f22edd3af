"""What is known about users or items beside their history, by id."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from manilr.estimators.recommender.ratings import as_ids, settled
from manilr.support.checks import warn
from manilr.support.types import Array
from manilr.tabular.features import Encoding
from manilr.tabular.frames import as_pandas
from manilr.tabular.interactions import id_column

KINDS = ("user", "item")


def by_id(given: Any, kind: str, name: str | None = None) -> pd.DataFrame:
    """A frame indexed by id. One whose index is unnamed numbers may have the ids in a column:
    that with the log's `name` for them, or one called "id", "user", "movieId" or the like."""
    frame = as_pandas(given)
    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"{kind}_features must be a frame indexed by id, not {type(given).__name__}."
        )
    if frame.index.name is None and frame.index.dtype.kind == "i":
        names = [str(label) for label in frame.columns]
        at = id_column(names, kind) if frame.index.equals(pd.RangeIndex(len(frame))) else None
        if at is not None and frame.iloc[:, at].astype(str).duplicated().any():
            at = None  # Songs may be the items, and then "artist" is a feature.
        at = names.index(name) if name in names else at
        frame = frame if at is None else frame.set_index(frame.columns[at])
    ids = as_ids(frame.index)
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
    """`values` has a standardised row for each of `ids`."""

    ids: pd.Index
    values: Array
    encoding: Encoding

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
        return cls(settled(frame.index), values, encoding)

    def updated(self, frame: pd.DataFrame, kind: str) -> Features:
        """With these rows added, or in place of those that had their ids."""
        kept = frame.index.get_indexer(self.ids) < 0
        ids = np.concatenate([self.ids[kept].to_numpy(object), frame.index.to_numpy(object)])
        values = np.vstack([self.values[kept], self.encoding.applied(frame, f"{kind}_features")])
        return Features(settled(ids), values, self.encoding)

    def of(self, ids: pd.Index) -> Array:
        """An id without features has the average ones, which are zeros."""
        places = self.ids.get_indexer(ids)
        return self.values[places] * (places >= 0)[:, None]

    def to_state(self) -> dict[str, Any]:
        return {"ids": self.ids.to_numpy(), "values": self.values} | vars(self.encoding)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Features:
        ids, values = settled(state["ids"]), state["values"]
        if values.shape != (len(ids), len(state["centre"])):
            raise ValueError("its ids do not match its features")
        return cls(ids, values, Encoding(state["recipes"], state["projection"], state["centre"]))


Described = tuple[Features | None, Features | None]  # the users, and the items
Frames = tuple[pd.DataFrame | None, pd.DataFrame | None]  # from `by_id`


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
