"""Reading the formats that hold arrays: .npy, .npz, .mat and Matrix Market."""

import io
import zipfile
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse

from manilr.io.grid import Grid
from manilr.io.messages import reading
from manilr.io.options import ReadOptions
from manilr.support.npy import read_npy
from manilr.tabular.notation import Notation

MOST_CELLS = 500_000_000
_MASK_NAMES = frozenset({"w", "mask", "observed", "omega", "known", "seen"})


@dataclass(frozen=True)
class SparseGrid:
    """A sparse matrix whose stored entries, zeros included, are the observed ones."""

    matrix: scipy.sparse.coo_array
    notes: list[str]
    notation: Notation
    origin: int
    has_siblings: bool = False

    def dense(self) -> Grid:
        """The same cells with NaN in the gaps."""
        height, width = self.matrix.shape
        if height * width > MOST_CELLS:
            raise ValueError(
                f"as a table, this {height:,} x {width:,} matrix would take "
                f"{height * width * 8 / 1e9:,.0f} GB. The limit is {MOST_CELLS:,} cells."
            )
        rows, cols = self.matrix.coords
        repeated = pd.Index(rows.astype(np.int64) * width + cols).duplicated()
        if repeated.any():
            at = repeated.argmax()
            raise ValueError(f"row {rows[at] + 1}, column {cols[at] + 1} is given twice.")
        values = np.full((height, width), np.nan, np.result_type(self.matrix.dtype, np.float32))
        values[rows, cols] = self.matrix.data
        grid = Grid(pd.DataFrame(values), None, self.notes, self.notation, origin=self.origin)
        return replace(grid, has_siblings=self.has_siblings)


def read_numpy(data: bytes, options: ReadOptions) -> Grid | SparseGrid:
    """Read a .npy file: a matrix, or a structured array of columns."""
    with reading(".npy"):
        array = read_npy(io.BytesIO(data), len(data))
    return _to_grid(array, ["NumPy array"], options, origin=0)


def read_npz(data: bytes, options: ReadOptions) -> Grid | SparseGrid:
    """Read a .npz file of named arrays, or one from `scipy.sparse.save_npz`."""
    with reading(".npz"), zipfile.ZipFile(io.BytesIO(data)) as bundle:
        arrays = {}
        for member in bundle.infolist():
            with bundle.open(member) as file:
                arrays[member.filename.removesuffix(".npy")] = read_npy(file, member.file_size)
        if {"format", "shape", "data"} <= arrays.keys() and not options.mask:
            matrix = scipy.sparse.load_npz(io.BytesIO(data))
            if hasattr(matrix, "check_format"):
                matrix.check_format()  # Converting a matrix with bad indices can crash Python.
            return _to_grid(matrix, ["SciPy .npz"], options, origin=0)
    return replace(_choose(arrays, "NumPy .npz", options, origin=0), has_siblings=len(arrays) > 1)


def read_matlab(data: bytes, options: ReadOptions) -> Grid | SparseGrid:
    """Read a MATLAB file of a version before 7.3."""
    if data.startswith(b"MATLAB 7.3"):
        raise ValueError("MATLAB's version 7.3 files are not read. Save it again with '-v7'.")
    with reading("MATLAB"):
        contents = scipy.io.loadmat(io.BytesIO(data))
    variables = {name: value for name, value in contents.items() if not name.startswith("__")}
    arrays = {
        name: value.ravel() if isinstance(value, np.ndarray) and 1 in value.shape else value
        for name, value in variables.items()
        if value.dtype.kind in "biufc"
    }
    return replace(_choose(arrays, "MATLAB", options, origin=1), has_siblings=len(variables) > 1)


def read_market(data: bytes, options: ReadOptions) -> Grid | SparseGrid:
    """Read a Matrix Market file, in coordinate or array form."""
    with reading("Matrix Market"):
        entries = scipy.io.mminfo(io.BytesIO(data))[2]
        if entries > 2 * len(data):
            raise ValueError(f"it is too short for its {entries:,} entries.")
        matrix = scipy.io.mmread(io.BytesIO(data if data.endswith(b"\n") else data + b"\n"))
    return _to_grid(matrix, ["Matrix Market"], options, origin=1)


def _choose(
    arrays: dict[str, Any], form: str, options: ReadOptions, origin: int
) -> Grid | SparseGrid:
    """Pick a matrix and its mask from named arrays, or else take vectors as columns."""
    listing = ", ".join(f"{name} {array.shape}" for name, array in arrays.items()) or "no numbers"
    for wanted in (options.variable, options.mask):
        if wanted is not None and wanted not in arrays:
            raise ValueError(f"there is no variable {wanted!r}. The file holds {listing}.")
    matrices = [name for name, array in arrays.items() if array.ndim == 2 or array.dtype.names]
    masks = [name for name in matrices if name.lower() in _MASK_NAMES and _is_binary(arrays[name])]
    masks = [options.mask] if options.mask else masks
    choices = [options.variable] if options.variable else [n for n in matrices if n not in masks]
    choices = choices or matrices
    vectors = {name: array for name, array in arrays.items() if array.ndim == 1 and len(array) > 1}
    if not choices and len({len(array) for array in vectors.values()}) == 1:
        return _from_columns(vectors, [f"{form} vectors"], options, origin)
    if len(choices) != 1:
        raise ValueError(f"pass --variable to choose a matrix. The file holds {listing}.")
    name = choices[0]
    matrix, notes = arrays[name], [f"{form} variable {name}"]
    masks = [mask for mask in masks if mask != name and arrays[mask].shape == matrix.shape]
    if (options.mask and not masks) or len(masks) > 1:
        raise ValueError(
            f"--mask must name one array shaped like {name}. The file holds {listing}."
        )
    if masks:
        notes.append(f"observed where {masks[0]} is nonzero")
        rows, cols = arrays[masks[0]].nonzero()
        if scipy.sparse.issparse(matrix):
            values = scipy.sparse.csr_array(matrix)[rows, cols]
            matrix = scipy.sparse.coo_array((values, (rows, cols)), shape=matrix.shape)
        elif matrix.dtype.kind in "biuf":
            observed = np.full(matrix.shape, np.nan, np.result_type(matrix.dtype, np.float32))
            observed[rows, cols] = matrix[rows, cols]
            matrix = observed
    return _to_grid(matrix, notes, options, origin)


def _is_binary(array: Any) -> bool:
    values = array.data if scipy.sparse.issparse(array) else array
    return values.dtype.kind in "biuf" and bool(np.isin(values, (0, 1)).all())


def _to_grid(array: Any, notes: list[str], options: ReadOptions, origin: int) -> Grid | SparseGrid:
    if array.dtype.names and array.ndim == 1:
        return _from_columns({n: array[n] for n in array.dtype.names}, notes, options, origin)
    if array.ndim != 2 or array.dtype.kind not in "biufU":
        raise ValueError(
            f"expected a matrix of real numbers, found {array.dtype} of shape {array.shape}."
        )
    notation = Notation(missing=options.missing)
    if array.dtype.kind == "b":
        array = array.astype(np.uint8)
    if scipy.sparse.issparse(array):
        return SparseGrid(scipy.sparse.coo_array(array), [*notes, "sparse"], notation, origin)
    return Grid(pd.DataFrame(_native(array)), None, notes, notation, origin=origin)


def _from_columns(
    columns: dict[str, np.ndarray], notes: list[str], options: ReadOptions, origin: int
) -> Grid:
    cells = pd.DataFrame(dict(enumerate(map(_native, columns.values()))))
    return Grid(cells, list(columns), notes, Notation(missing=options.missing), origin=origin)


def _native(array: np.ndarray) -> np.ndarray:
    """pandas refuses the other byte order."""
    return array.astype(array.dtype.newbyteorder("="), copy=False)
