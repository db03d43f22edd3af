"""Reading Matrix Market files."""

import io
import re
from dataclasses import replace

import scipy.io

from manilr.io.arrays import SparseGrid, as_sparse_arrays, to_grid
from manilr.io.grid import Grid
from manilr.io.messages import reading
from manilr.io.options import ReadOptions
from manilr.io.sources import MatrixSource
from manilr.support.wording import brief

_mmread = as_sparse_arrays(scipy.io.mmread)
_HEAD = re.compile(rb".*\n(?P<comments>(?:[ \t\r]*(?:%.*)?\n)*).*\n")
_INTEGER = rb"-?\d++"
_REAL = rb"-?(?:(?:\d++\.?+\d*+|\.\d++)(?:[eE][+-]?\d++)?+|(?i:nan|inf(?:inity)?))"
_FIELDS = {"pattern": [], "integer": [_INTEGER + rb"(?:\.0*+)?+"], "complex": [_REAL, _REAL]}
# Fortran writes D for E, and no letter at all before an exponent of three digits.
_FORTRAN_EXPONENT = re.compile(rb"(?<=[\d.])(?:[dD](?=[+-]?\d)|(?=[+-]\d{3}))")


def read_market(data: bytes, options: ReadOptions) -> Grid | SparseGrid:
    """Read a Matrix Market file, in coordinate or array form."""
    data = data if data.endswith(b"\n") else data + b"\n"
    with reading("Matrix Market"):
        *_, entries, form, field, _ = scipy.io.mminfo(io.BytesIO(data))
        if entries > 2 * len(data) or not (head := _HEAD.match(data)):
            raise ValueError(f"it is too short for its {entries:,} entries.")
        numbers = [_INTEGER] * 2 * (form == "coordinate") + _FIELDS.get(field, [_REAL])
        matrix = _mmread(io.BytesIO(_plain(data, head.end(), numbers)))
    comment = re.sub(r"(?m)^\s*%", "", head["comments"].decode(errors="replace")).rstrip()
    grid = to_grid(matrix, ["Matrix Market"], options, origin=1)
    return replace(
        grid, source=MatrixSource(".mtx", comment=comment, sparse=getattr(matrix, "format", None))
    )


def _plain(data: bytes, start: int, numbers: list[bytes]) -> bytes:
    """The file with nothing but `numbers` on each line from `start`.

    SciPy reads as much of a number as it understands, and drops the rest in silence.
    """
    lines = re.compile(rb"(?:[ \t]*+(?:%s)?+[ \t\r]*+\n)*+" % rb"[ \t]++".join(numbers))
    end = lines.match(data, start).end()  # type: ignore[union-attr]
    if end == len(data):
        return data
    plain = data[:end] + _FORTRAN_EXPONENT.sub(b"e", data[end:]).replace(b"+", b"")
    end = lines.match(plain, end).end()  # type: ignore[union-attr]
    if end < len(plain):
        line = plain.count(b"\n", 0, end)
        text = data.split(b"\n", line + 1)[line].decode(errors="replace")
        raise ValueError(f"line {line + 1}: {brief(text)!r} is no entry of the declared kind.")
    return plain
