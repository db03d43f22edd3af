"""The wording of notes and errors, each of which is one line that names the file."""

import lzma
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import scipy.io

from manilr.support.atomic import PathLike
from manilr.support.npy import DAMAGE


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name before the message of any `ValueError`."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {' '.join(str(error).splitlines())}") from error


@contextmanager
def reading(form: str, *others: type[Exception]) -> Iterator[None]:
    """Turn the many ways in which a library fails on a damaged file into one `ValueError`."""
    failures = (*DAMAGE, MemoryError, zlib.error, lzma.LZMAError, scipy.io.matlab.MatReadError)
    try:
        yield
    except (*failures, *others) as error:
        raise ValueError(f"this {form} file cannot be read: {error}") from error
