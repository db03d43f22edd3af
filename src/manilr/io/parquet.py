"""Reading Parquet files."""

from typing import Any

import pandas as pd

from manilr.io.grid import Grid
from manilr.io.options import ReadOptions
from manilr.support.extras import require
from manilr.tabular.notation import Notation


def read_parquet(data: bytes, options: ReadOptions) -> Grid:
    """Read a Parquet file. A DataFrame's stored index becomes the leading columns."""
    arrow = require("pyarrow", "files")
    try:
        table = require("pyarrow.parquet", "files").ParquetFile(arrow.BufferReader(data)).read()
        # As floats, the large integers of a column with gaps would be rounded.
        frame = table.to_pandas(integer_object_nulls=True)
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"the Parquet file is damaged ({error}).") from error
    names = [str(name) for name in frame.columns]
    index_names: tuple[Any, ...] = ()
    if frame.index.names != [None] or not frame.index.equals(pd.RangeIndex(len(frame))):
        index_names = tuple(frame.index.names)
        names = ["" if name is None else str(name) for name in index_names] + names
    frame = frame.reset_index(drop=not index_names, allow_duplicates=True)
    return Grid(
        frame.set_axis(range(len(names)), axis=1),
        names,
        ["Parquet"],
        Notation(options.decimal or ".", options.missing),
        index_names=index_names,
        origin=0,
    )
