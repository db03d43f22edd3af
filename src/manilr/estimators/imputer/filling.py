"""A user's frame with numbers in its holes, and everything else as it was."""

from typing import Any

import numpy as np
import pandas as pd

from manilr.estimators.tables import Table
from manilr.support.types import Array, Pair
from manilr.tabular import frames


def filled_frame(table: Table, values: Array, holes: Pair) -> Any:
    """The frame that was given, in its own library, with these `values` in these `holes`.

    A column with holes becomes floats, unless that would lose a unit or a word in a note.
    """
    assert table.frame is not None
    changed, aside = {}, list(table.rows.aside)
    for k in np.unique(holes[1]).tolist():
        at = int(table.columns[k])
        cells, parsed = table.frame.iloc[:, at], table.parsed.get(at)
        unit = parsed.unit if parsed else None
        if unit or (aside and table.notation.numbers(cells.iloc[aside])[1].any()):
            rows, mark = holes[0][holes[1] == k], (unit or table.notation).decimal
            digits = _decimals(table.values[:, k])
            texts = [f"{x:z.{digits}f}".replace(".", mark) for x in values[rows, k]]
            changed[at] = cells.to_numpy(object, copy=True)
            changed[at][rows] = [unit.around(text) for text in texts] if unit else texts
        else:
            changed[at] = values[:, k].astype(frames.float_type([cells.dtype]))
    return frames.with_columns(table.given, changed)


def _decimals(observed: Array) -> int:
    """How many decimals the observed cells have, and at least two."""
    seen = observed[~np.isnan(observed)]
    return next((n for n in range(2, 15) if np.array_equal(seen, np.round(seen, n))), 15)


def frame_like(table: Table, values: Array) -> Any:
    """A frame of `values` with the labels and the library of the one that was given."""
    assert table.frame is not None
    if isinstance(table.given, pd.DataFrame):
        return pd.DataFrame(values, table.frame.index, table.frame.columns)
    return frames.with_columns(table.given, dict(enumerate(np.ascontiguousarray(values.T))))
