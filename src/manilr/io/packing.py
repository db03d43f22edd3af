"""A file's bytes, through any compression."""

import bz2
import gzip
import io
import lzma
import mmap
import os
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np

from manilr.archive import MANIFEST
from manilr.io import limits
from manilr.io.messages import reading
from manilr.support.atomic import PathLike
from manilr.support.wording import listing

MOST_UNPACKED_BYTES = 4 << 30
ZIP_SIGNATURE = b"PK\x03\x04"

_SMALL_BYTES = 1 << 24
_COMPRESSIONS: dict[bytes, tuple[str, Callable[..., Any]]] = {
    rb"\x1f\x8b": ("gzip", gzip.open),
    rb"BZh[1-9](1AY&SY|\x17rE8P)": ("bzip2", bz2.open),  # the level, then a block or the end
    rb"\xfd7zXZ": ("xz", lzma.open),
}
_WORKBOOK_PARTS = frozenset({"xl/workbook.xml", "xl/workbook.bin", "content.xml"})


def starts_with(data: memoryview, signature: bytes) -> bool:
    return data[: len(signature)] == signature


def read_unpacked(
    path: PathLike, member: str | None, mapped: bool = False
) -> tuple[memoryview, str | None]:
    """The contents, and a note on how they were packed. `member` chooses a file of a zip.

    A workbook and a .npz file are zips too, and stay as they are. A large file may be `mapped`,
    which saves copying it, if its bytes are not needed once it has been read.
    """
    with open(path, "rb") as file:
        if not file.seekable():
            data = memoryview(file.read())
        elif mapped and os.fstat(file.fileno()).st_size > _SMALL_BYTES:
            data = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
        else:  # NumPy asks for large pages of memory, which fill four times faster than `bytes` do.
            data = np.fromfile(file, np.uint8).data
    for signature, (name, open_stream) in _COMPRESSIONS.items():
        if re.match(signature, data):
            with reading(name), open_stream(packed := io.BytesIO(data)) as stream:
                return _drain(stream, packed), name
    if not starts_with(data, ZIP_SIGNATURE):
        return data, None
    names = _members(data)
    if all(name.endswith(".npy") for name in names):
        return data, None
    chosen = None if _WORKBOOK_PARTS.intersection(names) else _choose(names, member)
    with reading("zip"), zipfile.ZipFile(io.BytesIO(data)) as bundle:
        parts = [bundle.getinfo(chosen)] if chosen else bundle.infolist()
        limits.check_compression(sum(part.file_size for part in parts), len(data))
        return (memoryview(bundle.read(chosen)), f"{chosen} in a zip") if chosen else (data, None)


def is_workbook(data: memoryview) -> bool:
    """Whether a zip is an Excel or OpenDocument workbook."""
    return not _WORKBOOK_PARTS.isdisjoint(_members(data))


def _choose(names: list[str], wanted: str | None) -> str:
    if MANIFEST in names:
        raise ValueError("this is a saved model, not data. Pass it as --model.")
    if wanted and len(names) > 1:
        chosen = [name for name in names if wanted in (name, Path(name).name)]
    else:
        chosen = [n for n in names if not Path(n).name.lower().startswith(("readme", "licen"))]
    if len(chosen) != 1:
        raise ValueError(f"pass --variable to choose among the files {listing(names)}.")
    return chosen[0]


def _members(data: memoryview) -> list[str]:
    """The files in a zip, without the hidden ones that macOS adds."""
    with reading("zip-based"), zipfile.ZipFile(io.BytesIO(data)) as bundle:
        _check_size(sum(member.file_size for member in bundle.infolist()))
        return [n for n in bundle.namelist() if n[-1:] != "/" and Path(n).name[:1] != "."]


def _drain(stream: IO[bytes], packed: IO[bytes]) -> memoryview:
    unpacked = io.BytesIO()
    while block := stream.read(1 << 22):
        unpacked.write(block)
        _check_size(unpacked.tell())
        limits.check_compression(unpacked.tell(), packed.tell())
    return memoryview(unpacked.getvalue())


def _check_size(size: int) -> None:
    if size > MOST_UNPACKED_BYTES:
        raise ValueError(f"it unpacks to over {MOST_UNPACKED_BYTES:,} bytes. Unpack it first.")
