"""Frames of pandas, polars and Arrow: read into one form, and given back in their own.

narwhals speaks to the libraries. pandas is the one form, and is not passed through narwhals,
which would refuse its repeated column names.
"""

import importlib.util
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import scipy.sparse

from manilr.support.types import Array
from manilr.tabular.libraries import FOREIGN, library_of
from manilr.tabular.notation import Notation

# A frame with this in its `attrs` has been through `describe`: all its cells are data.
DESCRIBED = "manilr.described"


def _wrapped(data: Any) -> Any:
    """A narwhals frame or series for an object of polars or Arrow, and else the object itself."""
    if library_of(data) == "pyarrow":
        import pyarrow

        if isinstance(data, pyarrow.RecordBatch):
            data = pyarrow.Table.from_batches([data])
        elif isinstance(data, pyarrow.Array):
            data = pyarrow.chunked_array([data])
    found = nw.from_native(data, pass_through=True, allow_series=True)
    return found.collect() if isinstance(found, nw.LazyFrame) else found


def as_pandas(data: Any) -> Any:
    """A frame or a column of polars or Arrow as pandas' own, and anything else as it is."""
    if library_of(data) not in FOREIGN:
        return data
    found = _wrapped(data)
    if isinstance(found, nw.DataFrame):
        columns = {name: _series(found[name]) for name in found.columns}
        return pd.DataFrame(columns, pd.RangeIndex(len(found)), copy=False)
    return _series(found) if isinstance(found, nw.Series) else data


def _series(column: Any) -> pd.Series:
    """The libraries' own conversions need pyarrow, and round integers that have gaps."""
    dtype = column.dtype
    if dtype.is_integer() and dtype not in (nw.Int128, nw.UInt128):
        if not column.null_count():
            return pd.Series(column.to_numpy(), copy=False)
        gaps = column.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(column.fill_null(0).to_numpy().copy(), gaps))
    if dtype.is_float() or dtype in (nw.Datetime, nw.Date, nw.Duration):
        return pd.Series(column.to_numpy(), copy=False)
    if dtype == nw.Boolean:
        return pd.Series(column.to_list(), dtype="boolean")
    coded = dtype in (nw.Categorical, nw.Enum)
    return pd.Series(column.to_list(), dtype="category" if coded else object)


def is_typed(frame: pd.DataFrame) -> bool:
    """Whether every column is a plain one of numbers or flags, with nothing to parse."""
    return all(x.kind in "biuf" and not isinstance(x, pd.SparseDtype) for x in set(frame.dtypes))


def float_type(dtypes: Iterable[Any]) -> type:
    """float32 stays float32."""
    kinds = [getattr(dtype, "subtype", dtype) for dtype in set(dtypes)]
    return np.float32 if all(x.kind == "f" and x.itemsize <= 4 for x in kinds) else np.float64


def notation_of(frame: pd.DataFrame) -> Notation:
    """How the frame's text spells numbers. It may raise `AmbiguousDecimal`."""
    kinds = enumerate(frame.dtypes)
    return Notation(certain=False).settled(
        frame.iloc[:, at] for at, dtype in kinds if dtype.kind == "O"
    )


def as_cells(data: Any) -> Any:
    """A frame or a column as an array of floats, or of objects if some cells are no numbers."""
    data = as_pandas(data)
    if isinstance(data, pd.Series):
        return as_cells(data.to_frame())[:, 0]
    if not isinstance(data, pd.DataFrame) or any(x.kind == "c" for x in set(data.dtypes)):
        return data
    if is_typed(data):
        return data.to_numpy(float_type(data.dtypes), na_value=np.nan)
    notation, cells = notation_of(data), np.empty(data.shape, float_type(data.dtypes))
    for at, (_, column) in enumerate(data.items()):
        cells[:, at], words = notation.numbers(column)
        if words.any():
            cells = cells.astype(object, copy=False)
            cells[words, at] = column.to_numpy(object)[words]
    return cells


def as_sparse(frame: Any) -> Any:
    """A pandas frame that stores no gaps as a SciPy matrix, and anything else as it is."""
    kinds = set(frame.dtypes) if isinstance(frame, pd.DataFrame) else ()
    if not kinds or not all(
        isinstance(x, pd.SparseDtype) and x.kind == "f" and pd.isna(x.fill_value) for x in kinds
    ):
        return frame
    columns = [column.array for _, column in frame.items()]
    starts = np.cumsum([0, *(column.npoints for column in columns)])
    rows = np.concatenate([column.sp_index.to_int_index().indices for column in columns])
    values = np.concatenate([column.sp_values for column in columns])
    return scipy.sparse.csc_array((values, rows, starts), frame.shape)


def with_columns(frame: Any, columns: Mapping[int, Any], own_type: Collection[int] = ()) -> Any:
    """A copy of a frame of any library, with other `columns` at these positions. Those at
    `own_type` are pandas' arrays, which get the type that the library had for them."""
    if isinstance(frame, pd.DataFrame):
        frame = frame.copy()
        for at, values in columns.items():
            kept = pd.Series(values, frame.index, values.dtype) if at in own_type else values
            frame.isetitem(at, kept)
        return frame
    found, library = _wrapped(frame), str(library_of(frame))

    def column(at: int, values: Any) -> Any:
        name = found.columns[at]
        if at not in own_type:
            return _column(name, values, library)
        made = _column(name, np.array(values.tolist(), object), library)
        if found[name].null_count() == len(found) and found.schema[name] == nw.Unknown:
            return made
        if library == "pyarrow":
            own = in_arrow_type_of(found[name].to_native(), made.to_native().combine_chunks())
            return _wrapped(own).alias(name)
        return made.cast(found.schema[name])

    new = (column(at, values) for at, values in columns.items())
    return _as_given(found.with_columns(*new) if columns else found, frame)


def in_arrow_type_of(original: Any, column: Any) -> Any:
    """An Arrow array in the type of another. A dictionary keeps its order, and may grow."""
    import pyarrow
    import pyarrow.compute

    if not pyarrow.types.is_dictionary(own := original.type):
        return column.cast(own)
    column, known = column.cast(own.value_type), original.combine_chunks().dictionary
    labels = pyarrow.concat_arrays([known, column.drop_null()]).unique()
    places = pyarrow.compute.index_in(column, labels)
    with suppress(pyarrow.ArrowInvalid):
        places = places.cast(own.index_type)
    return pyarrow.DictionaryArray.from_arrays(places, labels, ordered=own.ordered)


def _as_given(found: Any, given: Any) -> Any:
    """What `_wrapped` changed about the kind of frame is changed back."""
    if type(given).__name__ == "RecordBatch":
        return found.to_native().combine_chunks().to_batches()[0]
    lazy = nw.dependencies.is_polars_lazyframe(given)
    return (found.lazy() if lazy else found).to_native()


def in_library(frame: pd.DataFrame, library: str | None) -> Any:
    """A frame of ours in the user's library. A saved model may name one that is not installed."""
    if library is None or library not in FOREIGN or not importlib.util.find_spec(library):
        return frame
    columns = {name: _column(name, x.to_numpy(), library) for name, x in frame.items()}
    return nw.from_dict(columns).to_native()


def _column(name: Any, values: Array, library: Any) -> Any:
    if values.dtype.kind == "f":  # These libraries mark a hole as null, and not as NaN.
        return nw.new_series(name, values, backend=library).fill_nan(None)
    if values.dtype != object:
        return nw.new_series(name, values, backend=library)
    cells = [None if gap else x for x, gap in zip(values.tolist(), pd.isna(values), strict=True)]
    if len(set(map(type, cells)) - {type(None)}) > 1:  # A column has one type there.
        cells = [None if cell is None else str(cell) for cell in cells]
    return nw.new_series(name, cells, None if cells else nw.String(), backend=library)
