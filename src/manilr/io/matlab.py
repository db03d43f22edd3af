"""Reading MATLAB files: SciPy reads those before version 7.3, which is HDF5."""

import io
import math
import struct
import zlib
from dataclasses import replace
from functools import partial
from itertools import chain, repeat
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from manilr.io.arrays import SparseGrid, Variable, as_sparse_arrays, choose
from manilr.io.grid import Grid
from manilr.io.messages import reading
from manilr.io.options import ReadOptions
from manilr.io.sources import MatrixSource
from manilr.support.extras import require

_loadmat = as_sparse_arrays(scipy.io.loadmat)
_COMPRESSED = 15
_NUMERIC = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def read_matlab(data: bytes, options: ReadOptions) -> Grid | SparseGrid:
    """Read a MATLAB file of a version before 7.3."""

    def load(name: str) -> Any:
        with reading("MATLAB"):
            return _flattened(_loadmat(io.BytesIO(data), variable_names=[name])[name])

    with reading("MATLAB", struct.error):
        contents = scipy.io.whosmat(io.BytesIO(data))
        sizes = chain(_unpacked_sizes(data), repeat(0))
    variables = {
        name: _variable(shape, size, partial(load, name))
        for (name, shape, kind), size in zip(contents, sizes, strict=False)
        if kind in _NUMERIC and not name.startswith("__")
    }
    grid = choose(variables, len(data), "MATLAB", options, origin=1)
    if len(contents) > 1:
        return grid
    sparse = "csc" if isinstance(grid, SparseGrid) else None
    return replace(grid, source=MatrixSource(".mat", contents[0][0], sparse=sparse))


def _unpacked_sizes(data: bytes) -> list[int]:
    """The bytes of each variable, which SciPy does not tell. Each starts with its kind and size,
    and so do the contents of a compressed one."""
    sizes, at = [], 128
    tag = struct.Struct("<II" if data[126:128] == b"IM" else ">II")
    while data.startswith(b"MATLAB") and at + tag.size <= len(data):
        kind, size = tag.unpack_from(data, at)
        start, at = at + tag.size, at + tag.size + size
        if kind == _COMPRESSED:
            _, size = tag.unpack(zlib.decompressobj().decompress(data[start:at], tag.size))
        sizes.append(size)
    return sizes


def read_matlab_hdf5(data: bytes, options: ReadOptions) -> Grid | SparseGrid:
    """Read a MATLAB file of version 7.3, whose arrays are stored transposed."""
    h5py = require("h5py", "files")

    def load(item: Any) -> Any:
        with reading("MATLAB"):
            return _flattened(_sparse(item) if isinstance(item, h5py.Group) else _stored(item).T)

    variables = {}
    with reading("MATLAB"):
        file = h5py.File(io.BytesIO(data))
        for name in file:
            if not isinstance(file.get(name, getlink=True), h5py.HardLink):
                continue  # A link may lead to another file.
            item = file[name]
            kind = np.asarray(item.attrs.get("MATLAB_class", "")).astype(str).item()
            if kind not in _NUMERIC or item.attrs.get("MATLAB_empty"):
                continue
            if isinstance(item, h5py.Group):
                shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
                size = sum(part.nbytes for part in item.values())
                variables[name] = Variable(shape, size, partial(load, item))
            else:
                variables[name] = _variable(item.shape[::-1], item.nbytes, partial(load, item))
    with file:
        return choose(variables, len(data), "MATLAB 7.3", options, origin=1)


def _variable(shape: tuple[int, ...], size: int, load: Any) -> Variable:
    """MATLAB has no vectors, only matrices with one row or column."""
    return Variable((math.prod(shape),) if 1 in shape else shape, size, load)


def _flattened(array: Any) -> Any:
    return array.ravel() if isinstance(array, np.ndarray) and 1 in array.shape else array


def _stored(dataset: Any) -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise ValueError("its numbers are kept in another file")
    array = dataset[()]
    return array["real"] + 1j * array["imag"] if array.dtype.names else array


def _sparse(group: Any) -> scipy.sparse.csc_array:
    """MATLAB stores compressed columns, and leaves out the entries if there are none."""
    starts = _stored(group["jc"]).astype(np.int64)
    values, rows = (
        _stored(group[name])[: starts[-1]] if name in group else np.zeros(0)
        for name in ("data", "ir")
    )
    shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
    return scipy.sparse.csc_array((values, rows.astype(np.int64), starts), shape)
