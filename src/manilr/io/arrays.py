"""Reading the formats that hold arrays, and choosing among the arrays of one file."""

import inspect
import io
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from manilr.io import limits
from manilr.io.grid import Grid
from manilr.io.messages import reading
from manilr.io.options import ReadOptions
from manilr.io.sources import MatrixSource
from manilr.support.atomic import PathLike
from manilr.support.npy import read_header, read_npy
from manilr.support.wording import listing
from manilr.tabular.notation import Notation

_MASK_NAMES = frozenset({"w", "mask", "observed", "omega", "known", "seen"})


@dataclass(frozen=True)
class Variable:
    """An array in a file, which is read only if it is needed. It then takes `size` bytes."""

    shape: tuple[int, ...]
    size: int
    load: Callable[[], Any]
    has_fields: bool = False

    @cached_property
    def array(self) -> Any:
        array = self.load()
        if hasattr(array, "check_format"):
            array.check_format()  # Converting a matrix with bad indices can crash Python.
        return array


@dataclass(frozen=True)
class SparseGrid:
    """A sparse matrix whose stored entries, zeros included, are the observed ones."""

    matrix: scipy.sparse.coo_array
    notes: list[str]
    notation: Notation
    origin: int
    path: PathLike | None = None
    packing: str | None = None
    source: MatrixSource | None = None

    def dense(self) -> Grid:
        """The same cells with NaN in the gaps."""
        height, width = self.matrix.shape
        limits.check_table(height, width, self.matrix.nnz)
        rows, cols = self.matrix.coords
        repeated = pd.Index(rows.astype(np.int64) * width + cols).duplicated()
        if repeated.any():
            at = repeated.argmax()
            raise ValueError(f"row {rows[at] + 1}, column {cols[at] + 1} is given twice.")
        values = np.full((height, width), np.nan, np.result_type(self.matrix.dtype, np.float32))
        values[rows, cols] = self.matrix.data
        grid = Grid(pd.DataFrame(values), None, self.notes, self.notation, origin=self.origin)
        return replace(grid, path=self.path, packing=self.packing, source=self.source)


def as_sparse_arrays(reader: Callable[..., Any]) -> Callable[..., Any]:
    """A reader of SciPy's that does not warn of its changing default. Before 1.15 there is none."""
    has_option = "spmatrix" in inspect.signature(reader).parameters
    return partial(reader, spmatrix=False) if has_option else reader


def read_numpy(data: bytes, options: ReadOptions) -> Grid | SparseGrid:
    """Read a .npy file: a matrix, or a structured array of columns."""
    with reading(".npy"):
        array = read_npy(io.BytesIO(data), len(data))
    grid = to_grid(array, ["NumPy array"], options, origin=0)
    return replace(grid, source=MatrixSource(".npy") if array.dtype.kind in "biuf" else None)


def read_npz(data: bytes, options: ReadOptions) -> Grid | SparseGrid:
    """Read a .npz file of named arrays, or one from `scipy.sparse.save_npz`."""

    def load(member: zipfile.ZipInfo) -> np.ndarray:
        with reading(".npz"), bundle.open(member) as file:
            return read_npy(file, member.file_size)

    variables: dict[str, Variable] = {}
    objects: dict[str, Variable] = {}  # These are never read, and matter only if they are chosen.
    with reading(".npz"):
        bundle = zipfile.ZipFile(io.BytesIO(data))
        for member in bundle.infolist():
            with bundle.open(member) as file:
                shape, dtype = read_header(file)
            variable = Variable(shape, member.file_size, partial(load, member), bool(dtype.names))
            name = member.filename.removesuffix(".npy")
            (objects if dtype.hasobject and name != options.variable else variables)[name] = (
                variable
            )
    if {"format", "shape", "data"} <= variables.keys() and not options.mask:
        _load(list(variables.values()), len(data))  # SciPy trusts the sizes that arrays declare.
        with reading(".npz"):
            matrix = Variable((), 0, lambda: scipy.sparse.load_npz(io.BytesIO(data))).array
        grid = to_grid(matrix, ["SciPy .npz"], options, origin=0)
        return replace(grid, source=MatrixSource(".npz", sparse=matrix.format))
    grid = choose(variables or objects, len(data), "NumPy .npz", options, origin=0)
    alone = len(variables) == 1 and not objects and variable.array.dtype.kind in "biuf"
    return replace(grid, source=MatrixSource(".npz", name) if alone else None)


def choose(
    variables: dict[str, Variable], packed: int, form: str, options: ReadOptions, origin: int
) -> Grid | SparseGrid:
    """Pick a matrix and its mask from a file of `packed` bytes, or else take vectors as columns."""
    holds = listing([f"{name} {x.shape}" for name, x in variables.items()]) or "no numbers"
    for wanted in (options.variable, options.mask):
        if wanted is not None and wanted not in variables:
            raise ValueError(f"there is no variable {wanted!r}. The file holds {holds}.")
    matrices = [name for name, x in variables.items() if len(x.shape) == 2 or x.has_fields]
    masks = [options.mask] if options.mask else [n for n in matrices if n.lower() in _MASK_NAMES]
    arrays = _load([variables[name] for name in masks], packed)
    masks = [n for n, array in zip(masks, arrays, strict=True) if options.mask or _is_binary(array)]
    choices = [options.variable] if options.variable else [n for n in matrices if n not in masks]
    choices = choices or matrices
    vectors = {n: x for n, x in variables.items() if len(x.shape) == 1 and x.shape[0] > 1}
    if not choices and len({vector.shape for vector in vectors.values()}) == 1:
        columns = dict(zip(vectors, _load(list(vectors.values()), packed), strict=True))
        return _from_columns(columns, [f"{form} vectors"], options, origin)
    if len(choices) != 1:
        raise ValueError(f"pass --variable to choose a matrix. The file holds {holds}.")
    name = choices[0]
    [matrix], notes = _load([variables[name]], packed), [f"{form} variable {name}"]
    masks = [mask for mask in masks if mask != name and variables[mask].shape == matrix.shape]
    if (options.mask and not masks) or len(masks) > 1:
        raise ValueError(f"--mask must name one array shaped like {name}. The file holds {holds}.")
    if masks:
        notes.append(f"observed where {masks[0]} is nonzero")
        rows, cols = variables[masks[0]].array.nonzero()
        if scipy.sparse.issparse(matrix):
            values = scipy.sparse.csr_array(matrix)[rows, cols]
            matrix = scipy.sparse.coo_array((values, (rows, cols)), shape=matrix.shape)
        elif matrix.dtype.kind in "biuf":
            observed = np.full(matrix.shape, np.nan, np.result_type(matrix.dtype, np.float32))
            observed[rows, cols] = matrix[rows, cols]
            matrix = observed
    return to_grid(matrix, notes, options, origin)


def _load(variables: list[Variable], packed: int) -> list[Any]:
    size = sum(variable.size for variable in variables)
    limits.check_compression(size, packed, limits.FEW_ARRAY_BYTES)
    return [variable.array for variable in variables]


def _is_binary(array: Any) -> bool:
    values = array.data if scipy.sparse.issparse(array) else array
    return values.dtype.kind in "biuf" and bool(np.isin(values, (0, 1)).all())


def to_grid(array: Any, notes: list[str], options: ReadOptions, origin: int) -> Grid | SparseGrid:
    """A dense, sparse or structured array, whose rows its maker numbers from `origin`."""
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
    limits.check_table(*array.shape)
    return Grid(pd.DataFrame(_native(array)), None, notes, notation, origin=origin)


def _from_columns(
    columns: dict[str, np.ndarray], notes: list[str], options: ReadOptions, origin: int
) -> Grid:
    cells = pd.DataFrame(dict(enumerate(map(_native, columns.values()))))
    return Grid(cells, list(columns), notes, Notation(missing=options.missing), origin=origin)


def _native(array: np.ndarray) -> np.ndarray:
    """pandas refuses the other byte order."""
    return array.astype(array.dtype.newbyteorder("="), copy=False)
