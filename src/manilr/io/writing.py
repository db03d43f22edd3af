"""Writing a table atomically, in the format that the file's suffix names."""

import datetime
import gzip
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse

from manilr.io.formulas import guard
from manilr.io.sources import MatrixSource
from manilr.io.text import STAND_IN
from manilr.support.atomic import PathLike, atomic_write, check_writable
from manilr.support.extras import require

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".data", "")
MATRIX_SUFFIXES = (".npy", ".npz", ".mat", ".mtx")
_LIBRARIES = {".xlsx": "openpyxl", ".parquet": "pyarrow"}

_SHEET_ROWS, _SHEET_COLUMNS, _CELL_LENGTH = 1_048_576, 16_384, 32_767
_ROWS_AT_ONCE = 100_000


def is_gzip(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".gz"


def suffix_of(path: PathLike) -> str:
    """The suffix in lower case, looking through .gz."""
    return Path(Path(path).name.lower().removesuffix(".gz")).suffix


def format_of(path: PathLike, copied: bool = False) -> str:
    """The suffix that decides the format, looking through the .gz of delimited text.

    A workbook with macros can be `copied`, but not made.
    """
    name = Path(path).name.lower()
    suffix = suffix_of(path)
    known = (
        TEXT_SUFFIXES if name.endswith(".gz") else (*TEXT_SUFFIXES, *_LIBRARIES, *MATRIX_SUFFIXES)
    )
    if suffix not in known and not (copied and name.endswith(".xlsm")):
        raise ValueError(
            f"{path}: this format cannot be written. End the name in .csv, .tsv, .txt, .csv.gz, "
            f"{', '.join([*_LIBRARIES, *MATRIX_SUFFIXES])}."
        )
    return suffix


def check_output(path: PathLike, original: PathLike | None = None) -> None:
    """Raise now, before a long fit, if the folder, the format or its library is lacking.

    The output may be a copy of `original`.
    """
    check_writable(path)
    copied = original is not None and suffix_of(original) == suffix_of(path)
    if library := _LIBRARIES.get(format_of(path, copied)):
        require(library, "files")


@contextmanager
def output_file(path: PathLike) -> Iterator[Any]:
    """A binary file that replaces `path` if the block succeeds, compressed if the name says so."""
    with atomic_write(path) as file:
        if is_gzip(path):
            with gzip.GzipFile("", "wb", 6, file, mtime=0) as packed:
                yield packed
        else:
            yield file


def write_table(
    frame: pd.DataFrame,
    path: PathLike,
    *,
    header: bool = True,
    index: bool = False,
    separator: str | None = None,
    bom: bool = False,
) -> None:
    """Write `frame`. Text stays text, and a failure leaves the old file as it was.

    Parameters
    ----------
    path : path
        Ends in .csv, .tsv, .txt (each with .gz or without), .xlsx or .parquet; or, for a frame of
        numbers alone, in .npy, .npz, .mat (the variable is X) or .mtx.
    header, index : bool
        Whether to write the column names and the index, where the format has them.
    separator : str, optional
        For delimited text: by default a tab for .tsv, and otherwise a comma.
    bom : bool
        For delimited text: start with the byte-order mark by which Excel recognises UTF-8.
    """
    check_output(path)
    suffix = format_of(path)
    if index and suffix not in (".parquet", *MATRIX_SUFFIXES):
        names = [name or "" for name in frame.index.names]
        frame = frame.rename_axis(names).reset_index(allow_duplicates=True)
    with output_file(path) as file:
        if suffix in MATRIX_SUFFIXES:
            write_matrix(_as_matrix(frame, suffix), file, MatrixSource(suffix))
        elif suffix == ".parquet":
            _write_parquet(frame, file, index)
        elif suffix == ".xlsx":
            _write_workbook(frame, file, header)
        else:
            separator = separator or ("\t" if suffix == ".tsv" else ",")
            _write_text(frame, file, header, separator, bom)


def _write_text(frame: pd.DataFrame, file: Any, header: bool, separator: str, bom: bool) -> None:
    names = [guard(str(name)) for name in frame.columns]
    frame = pd.DataFrame({at: _guarded(frame.iloc[:, at]) for at in range(frame.shape[1])})
    mark = separator if len(separator) == 1 else STAND_IN
    file.write("\ufeff".encode() if bom else b"")
    for start in range(0, max(len(frame), 1), _ROWS_AT_ONCE):
        # The csv module quotes a carriage return only if the line ending has one.
        text = frame.iloc[start : start + _ROWS_AT_ONCE].to_csv(
            sep=mark,
            header=names if header and not start else False,
            index=False,
            lineterminator="\r\n",
        )
        parts = text.split('"')
        parts[::2] = [part.replace("\r\n", "\n").replace(mark, separator) for part in parts[::2]]
        file.write('"'.join(parts).encode())


def _guarded(column: pd.Series) -> pd.Series:
    if column.dtype.kind != "O":
        return column.reset_index(drop=True)
    return pd.Series([guard(cell) for cell in column.tolist()], dtype=object)


def _write_workbook(frame: pd.DataFrame, file: IO[bytes], header: bool) -> None:
    if len(frame) + header > _SHEET_ROWS or frame.shape[1] > _SHEET_COLUMNS:
        raise ValueError(
            f"A sheet holds {_SHEET_ROWS:,} rows and {_SHEET_COLUMNS:,} columns, and this table is "
            f"{len(frame):,} x {frame.shape[1]:,}. Write .csv or .parquet instead."
        )
    openpyxl = require("openpyxl", "files")
    rows = [list(frame.columns)] if header else []
    rows += frame.astype(object).to_numpy().tolist()
    for text in (cell for row in rows for cell in row if isinstance(cell, str)):
        if len(text) > _CELL_LENGTH or openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.search(text):
            raise ValueError(
                f"A sheet cannot hold {text[:40]!r}: it is too long or has a control character. "
                "Write .csv or .parquet instead."
            )
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("Sheet1")

    def to_cell(value: Any) -> Any:
        content, kind = _sheet_value(value)
        if kind is None:
            return content
        cell = openpyxl.cell.WriteOnlyCell(sheet, content)
        cell.data_type = kind
        return cell

    for row in rows:
        sheet.append([to_cell(value) for value in row])
    book.save(file)


def _sheet_value(value: Any) -> tuple[Any, str | None]:
    """A cell's content, and its type where openpyxl's own guess would change it."""
    value = value.item() if isinstance(value, np.generic) else value
    if pd.isna(value) is True or (isinstance(value, str) and not value):
        return None, None
    if isinstance(value, float) and math.isfinite(value):
        return repr(value), "n"  # openpyxl would round to 16 digits.
    if isinstance(value, int) and abs(value) < 10**15:  # Excel keeps 15 digits.
        return value, None
    is_time = isinstance(value, datetime.date | datetime.time | datetime.timedelta)
    # A sheet has no time zones, and its calendar starts in 1900.
    if is_time and getattr(value, "tzinfo", None) is None and getattr(value, "year", 1900) >= 1900:
        return value, None
    return str(value).removesuffix(" 00:00:00" if is_time else ""), "s"


def _write_parquet(frame: pd.DataFrame, file: IO[bytes], index: bool) -> None:
    arrow = require("pyarrow", "files")
    frame = frame.rename(columns=str)
    for name in frame.columns[frame.dtypes == np.dtype(object)]:
        try:
            arrow.array(frame[name], from_pandas=True)
        except (arrow.ArrowException, OverflowError):  # A Parquet column has one type.
            frame[name] = frame[name].map(str, na_action="ignore")
    frame.to_parquet(file, index=index)


def _as_matrix(frame: pd.DataFrame, suffix: str) -> np.ndarray:
    for name, dtype in frame.dtypes.items():
        if dtype.kind not in "biuf":
            raise ValueError(
                f"A {suffix} file holds numbers only, and the column {name!r} has other values. "
                "Write .csv, .xlsx or .parquet instead."
            )
    matrix = frame.to_numpy()
    if matrix.dtype == object:
        matrix = frame.to_numpy(float, na_value=np.nan)
    whole = frame.select_dtypes("integer")
    if matrix.dtype.kind == "f" and ((whole > 2**53) | (whole < -(2**53))).any(axis=None):
        raise ValueError(f"A {suffix} file would round these ids. Write .csv or .parquet instead.")
    return matrix


def write_matrix(matrix: Any, file: IO[bytes], form: MatrixSource) -> None:
    """Write a matrix with NaN in its holes."""
    if form.sparse or (form.suffix == ".mtx" and np.isnan(matrix).any()):
        seen = np.nonzero(~np.isnan(matrix))
        matrix = scipy.sparse.coo_array((matrix[seen], seen), matrix.shape).asformat(form.sparse)
    if form.suffix == ".npy":
        np.save(file, matrix, allow_pickle=False)
    elif form.suffix == ".mat":
        scipy.io.savemat(file, {form.name: matrix})
    elif form.suffix == ".mtx":
        scipy.io.mmwrite(file, matrix, form.comment, symmetry="general")
    elif form.sparse:
        scipy.sparse.save_npz(file, matrix)
    else:
        np.savez_compressed(file, **{form.name: matrix})
