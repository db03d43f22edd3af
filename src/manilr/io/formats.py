"""Recognising a file's format by its contents."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from manilr.io import arrays, market, matlab, parquet, workbooks
from manilr.io.arrays import SparseGrid
from manilr.io.delimited import FindIds, read_delimited
from manilr.io.grid import Grid
from manilr.io.options import ReadOptions
from manilr.io.packing import ZIP_SIGNATURE, is_workbook, read_unpacked, starts_with
from manilr.io.writing import suffix_of
from manilr.support.atomic import PathLike

_Reader = Callable[[bytes, ReadOptions], Grid | SparseGrid]

_READERS: dict[bytes, _Reader] = {
    b"\x93NUMPY": arrays.read_numpy,
    b"MATLAB 5.0 MAT": matlab.read_matlab,
    b"MATLAB 7.3 MAT": matlab.read_matlab_hdf5,
    b"%%MatrixMarket": market.read_market,
    b"PAR1\x15": parquet.read_parquet,
    b"\xd0\xcf\x11\xe0": workbooks.read_workbook,
}


def read_grid(
    path: PathLike, options: ReadOptions, find_ids: FindIds | None = None
) -> Grid | SparseGrid:
    """Read any supported file. See `read_delimited` for `find_ids`."""
    data, packing = read_unpacked(path, options.variable, mapped=find_ids is not None)
    reader = _binary_reader(data, Path(path).suffix.lower())
    if options.mask and reader not in (
        arrays.read_npz,
        matlab.read_matlab,
        matlab.read_matlab_hdf5,
    ):
        raise ValueError(
            "--mask names an array in a .npz or .mat file, and this is neither. "
            "Leave the unobserved cells empty, or name their marker with --missing."
        )
    if reader:
        contents = bytes(data)
        del data  # so that a large file is not held twice
        grid = reader(contents, options)
    else:
        grid = read_delimited(data, options, find_ids, suffix_of(path))
    if isinstance(grid, Grid) and grid.cells.empty:
        raise ValueError("there are no rows of data.")
    notes = grid.notes + ([packing] if packing else [])
    return replace(grid, notes=notes, path=path, packing=packing)


def _binary_reader(data: memoryview, suffix: str) -> _Reader | None:
    """The reader for any format but delimited text."""
    if starts_with(data, ZIP_SIGNATURE):
        return workbooks.read_workbook if is_workbook(data) else arrays.read_npz
    unsigned = matlab.read_matlab if suffix == ".mat" and 0 in data[:20] else None  # Version 4
    return next((read for mark, read in _READERS.items() if starts_with(data, mark)), unsigned)
