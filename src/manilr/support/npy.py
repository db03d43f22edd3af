"""Reading one array in NumPy's .npy format from a file that may be damaged or hostile."""

import math
import tokenize
import zipfile
from typing import IO

import numpy as np
from numpy.lib import format as npy

# What reading a damaged array, or the zip around it, may raise. RuntimeError covers encrypted
# members, unknown zip features and nesting that is too deep.
DAMAGE = (
    *(zipfile.BadZipFile, EOFError, OSError, RuntimeError, SyntaxError, tokenize.TokenError),
    *(ArithmeticError, LookupError, TypeError, ValueError),
)


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and the type that the array in `file` declares."""
    major, _ = npy.read_magic(file)
    shape, _, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(file)
    return shape, dtype


def read_npy(file: IO[bytes], size: int) -> np.ndarray:
    """Read the array in `file`, which is `size` bytes long, without ever unpickling.

    NumPy allocates whatever the header claims, so the claim is first checked against `size`.
    """
    shape, dtype = read_header(file)
    if dtype.hasobject:
        raise ValueError("it holds pickled Python objects, which are never loaded")
    if math.prod(shape) * max(dtype.itemsize, 1) > size - file.tell():
        raise ValueError(f"an array of shape {shape} does not fit in its {size:,} bytes")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)
