"""A user's frame with values in its holes, and everything else as it was."""

from typing import Any

import numpy as np
import pandas as pd

from manilr.estimators.tables import Table
from manilr.support.types import Array, Pair
from manilr.tabular import frames
from manilr.tabular.types import labels_in


def filled_frame(table: Table, values: Array, holes: Pair, *, typed: bool) -> Any:
    """The frame that was given, in its own library, with these `values` in these `holes`.

    Labels keep their dtype, and so do numbers if they are `typed`. Otherwise a column with holes
    becomes floats, unless that would lose a unit or a word in a note.
    """
    assert table.frame is not None
    changed, own_type, aside = {}, [], list(table.rows.aside)
    mask = np.zeros(values.shape, bool, order="F")
    mask[holes] = True
    for k in np.flatnonzero(mask.any(axis=0)).tolist():
        at, rows = int(table.columns[k]), mask[:, k]
        cells, parsed, new = table.frame.iloc[:, at], table.parsed.get(at), values[rows, k]
        unit, whole = parsed.unit if parsed else None, typed and not np.any(new % 1)
        if at in table.categories:
            labels = labels_in(cells, table.categories[at], table.notation)
            changed[at] = _with_cells(cells, rows, labels[new.astype(int)])
            own_type.append(at)
        elif unit or (aside and table.notation.numbers(cells.iloc[aside])[1].any()):
            digits = _decimals(table.values[:, k], 0 if whole else 2)
            texts = [f"{x:z.{digits}f}".replace(".", (unit or table.notation).decimal) for x in new]
            changed[at] = cells.to_numpy(object, copy=True)
            changed[at][rows] = [unit.around(text) for text in texts] if unit else texts
        elif typed and _holds(cells.dtype, new):
            changed[at] = _with_cells(cells, rows, new)
            own_type.append(at)
        else:
            changed[at] = values[:, k].astype(frames.float_type([cells.dtype]))
    return frames.with_columns(table.given, changed, own_type)


def _holds(dtype: Any, numbers: Array) -> bool:
    if dtype.kind not in "iuf" or isinstance(dtype, pd.SparseDtype):
        return False
    with np.errstate(invalid="ignore"):
        kept = numbers.astype(getattr(dtype, "numpy_dtype", dtype))
    return dtype.kind == "f" or np.array_equal(kept, numbers)


def _with_cells(cells: pd.Series, rows: Array, new: Array) -> Any:
    """The column's array with `new` in these `rows`, in its own dtype if that can hold them."""
    array: Any = cells.array.copy()
    if isinstance(array, pd.Categorical):
        array = array.add_categories([x for x in pd.unique(new) if x not in array.categories])
    try:
        array[rows] = new if array.dtype == object else pd.array(new.tolist(), array.dtype)
    except (TypeError, ValueError):  # as when a column of text is all holes, and so of floats
        array = cells.to_numpy(object, copy=True)
        array[rows] = new
    return array


def _decimals(observed: Array, least: int) -> int:
    """How many decimals the observed cells have."""
    seen = observed[~np.isnan(observed)]
    return next((n for n in range(least, 15) if np.array_equal(seen, np.round(seen, n))), 15)


def frame_like(table: Table, values: Array) -> Any:
    """A frame of `values` with the labels and the library of the one that was given."""
    assert table.frame is not None
    if isinstance(table.given, pd.DataFrame):
        return pd.DataFrame(values, table.frame.index, table.frame.columns)
    return frames.with_columns(table.given, dict(enumerate(np.ascontiguousarray(values.T))))
