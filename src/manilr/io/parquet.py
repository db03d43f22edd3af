"""Reading Parquet files, and writing them back with the same types."""

from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pandas as pd

from manilr.io import limits
from manilr.io.grid import Grid
from manilr.io.options import ReadOptions
from manilr.io.sources import Fill
from manilr.io.tidying import without_asides
from manilr.support.extras import require
from manilr.tabular.frames import in_arrow_type_of
from manilr.tabular.notation import Notation


@dataclass(frozen=True)
class ParquetSource:
    """A Parquet file. A column's place is its number in the file's schema."""

    data: bytes

    def suits(self, suffix: str) -> bool:
        return suffix == ".parquet"

    def write(self, file: IO[bytes], fills: list[Fill]) -> list[str]:
        original = _open(self.data)
        table = original.read()
        for fill in fills:
            column = _filled(table.column(fill.column), fill)
            field = table.field(fill.column).with_type(column.type)
            table = table.set_column(fill.column, field, column)
        codec = original.metadata.row_group(0).column(0).compression
        codec = {"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4"}.get(codec, codec)
        require("pyarrow.parquet", "files").write_table(table, file, compression=codec)
        return []


def read_parquet(data: bytes, options: ReadOptions) -> Grid:
    """Read a Parquet file. A DataFrame's stored index becomes the leading columns."""
    arrow = require("pyarrow", "files")
    try:
        file = _open(data)
        height, width = file.metadata.num_rows, file.metadata.num_columns
        limits.check_table(height, width)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        size = max(8 * height * width, sum(group.total_byte_size for group in groups))
        limits.check_compression(size, len(data), limits.FEW_ARRAY_BYTES)
        table = file.read()
        frame = _to_frame(table)
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"the Parquet file is damaged ({error}).") from error
    names = [str(name) for name in frame.columns]
    stored = (table.schema.pandas_metadata or {}).get("index_columns", [])
    places = [at for at, name in enumerate(table.column_names) if name not in stored]
    index_names: tuple[Any, ...] = ()
    if frame.index.names != [None] or not frame.index.equals(pd.RangeIndex(len(frame))):
        index_names = tuple(frame.index.names)
        names = ["" if name is None else str(name) for name in index_names] + names
        # A range is stored in the metadata alone, and has no holes.
        places = [table.schema.get_field_index(str(name)) for name in stored] + places
    frame = frame.reset_index(drop=not index_names, allow_duplicates=True)
    grid = Grid(
        frame.set_axis(range(len(names)), axis=1),
        names,
        ["Parquet"],
        Notation(options.decimal or ".", options.missing, certain=options.decimal is not None),
        index_names=index_names,
        origin=0,
        source=ParquetSource(data),
        places=places,
    )
    return without_asides(grid)


def _open(data: bytes) -> Any:
    reader = require("pyarrow", "files").BufferReader(data)
    return require("pyarrow.parquet", "files").ParquetFile(reader)


def _to_frame(table: Any) -> pd.DataFrame:
    """A list, a map or a structure is no number, so it is read as the text that shows it."""
    arrow = require("pyarrow", "files")
    for at, field in enumerate(table.schema):
        if arrow.types.is_nested(getattr(field.type, "storage_type", field.type)):
            texts = [None if cell is None else str(cell) for cell in table.column(at).to_pylist()]
            table = table.set_column(at, field.name, arrow.array(texts, arrow.large_string()))
    # As floats, the large integers of a column with gaps would be rounded.
    return table.to_pandas(integer_object_nulls=True)


def _filled(column: Any, fill: Fill) -> Any:
    """The column with `fill`, in its own type if that holds the new numbers."""
    arrow, compute = require("pyarrow", "files"), require("pyarrow.compute", "files")
    own, original = column.type, column
    column = column.cast(getattr(own, "value_type", own))  # A dictionary has no room for more.
    new = arrow.array(fill.values.tolist() if fill.are_labels else fill.values)
    if column.type in (arrow.string(), arrow.large_string(), arrow.string_view()):
        column = column.cast(arrow.large_string())
        new = arrow.array(map(str if fill.are_labels else fill.style.spell, fill.values.tolist()))
    try:
        new = new.cast(column.type)
    except arrow.ArrowException:
        own, column = new.type, column.cast(new.type)
    holes = np.zeros(len(column), bool)
    holes[fill.rows] = True
    column = compute.replace_with_mask(column.combine_chunks(), arrow.array(holes), new)
    return in_arrow_type_of(original, column) if own == original.type else column
