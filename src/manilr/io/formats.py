"""Recognising a file's format by its contents, through any compression."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from manilr.io import arrays, frames
from manilr.io.arrays import SparseGrid
from manilr.io.delimited import FindIds, read_delimited
from manilr.io.grid import Grid
from manilr.io.options import ReadOptions
from manilr.support.atomic import PathLike

MOST_UNPACKED_BYTES = 4 << 30

_COMPRESSIONS: dict[bytes, tuple[str, Callable[..., Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh91AY": ("bzip2", bz2.open),
    b"\xfd7zXZ": ("xz", lzma.open),
}
_READERS: dict[bytes, Callable[[bytes, ReadOptions], Grid | SparseGrid]] = {
    b"\x93NUMPY": arrays.read_numpy,
    b"MATLAB 5.0 MAT": arrays.read_matlab,
    b"MATLAB 7.3 MAT": arrays.read_matlab,
    b"%%MatrixMarket": arrays.read_market,
    b"PAR1\x15": frames.read_parquet,
    b"\xd0\xcf\x11\xe0": frames.read_workbook,
}
_WORKBOOK_PARTS = frozenset({"xl/workbook.xml", "xl/workbook.bin", "content.xml"})


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name before the message of any `ValueError`."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {' '.join(str(error).splitlines())}") from error


def read_grid(
    path: PathLike, options: ReadOptions, find_ids: FindIds | None = None
) -> Grid | SparseGrid:
    """Read any supported file. See `read_delimited` for `find_ids`."""
    data, packing = _unpack(Path(path).read_bytes(), options)
    reader = next((read for mark, read in _READERS.items() if data.startswith(mark)), None)
    if data.startswith(b"PK\x03\x04"):
        is_workbook = _WORKBOOK_PARTS.intersection(_members(data))
        reader = frames.read_workbook if is_workbook else arrays.read_npz
    elif Path(path).suffix.lower() == ".mat" and b"\0" in data[:20]:
        reader = arrays.read_matlab  # Version 4 has no signature.
    grid = reader(data, options) if reader else read_delimited(data, options, find_ids)
    if isinstance(grid, Grid) and grid.cells.empty:
        raise ValueError("there are no rows of data.")
    return replace(grid, notes=grid.notes + packing)


def _unpack(data: bytes, options: ReadOptions) -> tuple[bytes, list[str]]:
    for mark, (name, open_stream) in _COMPRESSIONS.items():
        if data.startswith(mark):
            with arrays.reading(name), open_stream(io.BytesIO(data)) as stream:
                return _drain(stream), [name]
    if not data.startswith(b"PK\x03\x04"):
        return data, []
    names = _members(data)
    if _WORKBOOK_PARTS.intersection(names) or all(name.endswith(".npy") for name in names):
        return data, []
    if "manilr.json" in names:
        raise ValueError("this is a saved model, not data.")
    if options.variable and len(names) > 1:
        chosen = [name for name in names if options.variable in (name, Path(name).name)]
    else:
        chosen = [n for n in names if not Path(n).name.lower().startswith(("readme", "licen"))]
    if len(chosen) != 1:
        raise ValueError(f"pass --variable to choose among the files {', '.join(names[:20])}.")
    with arrays.reading("zip"), zipfile.ZipFile(io.BytesIO(data)) as bundle:
        return bundle.read(chosen[0]), [f"{chosen[0]} in a zip"]


def _members(data: bytes) -> list[str]:
    """The files in a zip, without the hidden ones that macOS adds."""
    with arrays.reading("zip-based"), zipfile.ZipFile(io.BytesIO(data)) as bundle:
        _check_size(sum(member.file_size for member in bundle.infolist()))
        return [n for n in bundle.namelist() if n[-1:] != "/" and Path(n).name[:1] != "."]


def _drain(stream: io.BufferedIOBase) -> bytes:
    unpacked = io.BytesIO()
    try:
        while block := stream.read(1 << 22):
            unpacked.write(block)
            _check_size(unpacked.tell())
    except lzma.LZMAError as error:
        raise ValueError(error) from error
    return unpacked.getvalue()


def _check_size(size: int) -> None:
    if size > MOST_UNPACKED_BYTES:
        raise ValueError(f"it unpacks to over {MOST_UNPACKED_BYTES:,} bytes. Unpack it first.")
