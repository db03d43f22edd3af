"""The model file: a kind, settings and named arrays in one uncompressed zip, with no pickle.

docs/files.md describes the format.
"""

import json
import os
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from manilr.support.atomic import PathLike, atomic_write
from manilr.support.npy import DAMAGE, read_npy

FORMAT_VERSION = 2
MANIFEST = "manilr.json"

_LABEL_TYPES = (str, int, float, bool, type(None))


class ArchiveError(ValueError):
    """The file is not a model that this version of manilr can open."""


@dataclass(frozen=True)
class Archive:
    """What a model file holds: which `kind` of model, its `settings` and its named `arrays`."""

    kind: str
    settings: dict[str, Any]
    arrays: dict[str, np.ndarray]


def write_archive(
    path: PathLike, kind: str, *, settings: Mapping[str, Any], arrays: Mapping[str, ArrayLike]
) -> None:
    """Write a model file atomically. The same contents always give the same bytes.

    Parameters
    ----------
    path : path
        Used as given; model files end in .manilr by convention.
    kind : str
        The name by which a loader picks the model's class.
    settings : mapping
        JSON values. NumPy scalars become Python's; tuples and arrays come back as lists.
    arrays : mapping
        Arrays keep their dtype and shape. Labels (an object array, a list, an Index of text) must
        be one-dimensional and hold text, integers, floats, booleans or None, in any mixture.

    Raises
    ------
    TypeError
        Naming the setting or array that cannot be stored without pickle.
    """
    for name, value in settings.items():
        try:
            _to_json(value)
        except TypeError as error:
            raise TypeError(f"The setting {name!r} cannot be saved: {error}.") from None
    stored = {name: _as_array(values) for name, values in arrays.items()}
    members = {
        name: f"arrays/{number}.{'json' if array.dtype == object else 'npy'}"
        for number, (name, array) in enumerate(stored.items())
    }
    manifest = {"format": FORMAT_VERSION, "kind": kind, "settings": dict(settings)}
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as bundle:
        bundle.writestr(zipfile.ZipInfo(MANIFEST), _to_json(manifest | {"arrays": members}))
        for name, array in stored.items():
            with bundle.open(zipfile.ZipInfo(members[name]), "w", force_zip64=True) as member:
                if array.dtype == object:
                    member.write(_labels_to_json(name, array))
                else:
                    np.lib.format.write_array(member, array, allow_pickle=False)


def read_archive(path: PathLike) -> Archive:
    """Read a model file. Nothing in it is run, and memory use is proportional to its size.

    Raises
    ------
    ArchiveError
        If the file is foreign, truncated, damaged, compressed or of a newer format.
    """
    with open(path, "rb") as file:
        try:
            return _read(file, path)
        except ArchiveError:
            raise
        except DAMAGE as error:
            raise ArchiveError(f"{path} is a truncated or damaged model file ({error}).") from error


def _read(file: BinaryIO, path: PathLike) -> Archive:
    foreign = ArchiveError(f"{path} is not a manilr model file.")
    if file.read(2) != b"PK":
        raise foreign
    with zipfile.ZipFile(file) as bundle:
        if MANIFEST not in bundle.namelist():
            raise foreign
        room = os.fstat(file.fileno()).st_size
        _check_size([bundle.getinfo(MANIFEST)], room, path)
        manifest = json.loads(bundle.read(MANIFEST))
        version = manifest["format"]
        if version > FORMAT_VERSION:
            raise ArchiveError(
                f"{path} has model format {version}, and this manilr reads formats up to "
                f"{FORMAT_VERSION}. Upgrade manilr to open it."
            )
        kind, settings, names = manifest["kind"], manifest["settings"], manifest["arrays"]
        if version < 1 or (type(kind), type(settings), type(names)) != (str, dict, dict):
            raise ValueError("its manifest is malformed")
        members = {name: bundle.getinfo(member) for name, member in names.items()}
        _check_size(list(members.values()), room, path)
        arrays = {name: _read_array(bundle, member) for name, member in members.items()}
    return Archive(kind, settings, arrays)


def _check_size(members: list[zipfile.ZipInfo], room: int, path: PathLike) -> None:
    """Refuse decompression bombs, and members that overlap or are listed many times."""
    total = sum(member.file_size for member in members)
    if total > room or any(member.compress_type != zipfile.ZIP_STORED for member in members):
        raise ArchiveError(
            f"{path} is refused: its {room:,} bytes claim to unpack to {total:,} or more, "
            "and manilr never compresses a model file."
        )


def _read_array(bundle: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    with bundle.open(member) as file:
        if member.filename.endswith(".npy"):
            array = read_npy(file, member.file_size)
            if file.read(1):  # The checksum is only verified at the member's end.
                raise ValueError(f"{member.filename} is longer than its array")
            return array
        labels = json.load(file)
    if not isinstance(labels, list) or not all(isinstance(x, _LABEL_TYPES) for x in labels):
        raise ValueError(f"{member.filename} is not a list of labels")
    return np.array(labels, dtype=object)


def _as_array(values: ArrayLike) -> np.ndarray:
    # Left to itself, NumPy turns the list [1, "a"] into text and [-1, 2**63] into floats.
    array = np.array(values, dtype=object) if isinstance(values, list) else np.asarray(values)
    return array.astype(object) if array.dtype.kind == "T" else array


def _labels_to_json(name: str, array: np.ndarray) -> bytes:
    if array.ndim != 1:
        raise TypeError(f"The labels {name!r} must be one-dimensional, not of shape {array.shape}.")
    for label in array:
        if not isinstance(label, (*_LABEL_TYPES, np.integer, np.floating, np.bool_)):
            raise TypeError(
                f"The labels {name!r} cannot be saved: {label!r} is neither text nor a number."
            )
    return _to_json(array.tolist())


def _to_json(value: Any) -> bytes:
    return json.dumps(value, default=_plain).encode("ascii")


def _plain(value: Any) -> Any:
    if isinstance(value, np.integer | np.floating | np.bool_ | np.ndarray):
        return value.tolist()
    raise TypeError(f"a model file holds no code or objects, and {value!r} is not plain data")
