"""Reading: a large ratings file beside pandas, and small files that declare vast tables.

python tests/benchmarks/reading.py [ratings] [oversized]
"""

import bz2
import gzip
import io
import tempfile
import zipfile
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from timing import in_new_process, main, timed

from manilr.io import read_ratings

LINES = 10_000_000
SPELLINGS = {"integer": "{}", "text": "u{}", "padded": "{:06}"}


def write_ratings(path, lines, spelling):
    """Shaped like MovieLens 10M, but shuffled, which is the harder order for a reader."""
    rng = np.random.default_rng(0)
    columns = [
        [spelling.format(user) for user in range(70_000)],
        [spelling.format(item) for item in range(10_000)],
        [str(stars / 2) for stars in range(1, 11)],
        [str(second) for second in rng.integers(8e8, 12e8, 100_000)],
    ]
    with path.open("w") as file:
        file.write("userId,movieId,rating,timestamp\n")
        for start in range(0, lines, 1_000_000):
            size = min(1_000_000, lines - start)
            cells = [rng.choice(np.array(column, dtype=object), size) for column in columns]
            file.write("\n".join(map(",".join, zip(*cells, strict=True))) + "\n")


def ratings():
    """10 million ratings, best of five. The aim is at most twice pandas' time."""
    for ids, spelling in SPELLINGS.items():
        with tempfile.TemporaryDirectory() as folder:
            write_ratings(path := Path(folder) / "ratings.csv", LINES, spelling)
            theirs, ours = np.inf, np.inf
            for _ in range(5):
                theirs = min(theirs, timed(partial(pd.read_csv, path))[0])
                seconds, read = timed(partial(read_ratings, path))
                ours = min(ours, seconds)
                assert len(read.frame) == LINES
        print(f"{ids:8} pandas {theirs:.2f} s, manilr {ours:.2f} s, ratio {ours / theirs:.2f}")


def workbook(path, *strays):
    book = openpyxl.Workbook()
    for row in [("a", "b"), *((k, None if k == 3 else 2 * k) for k in range(9))]:
        book.active.append(row)
    for row, column in strays:
        book.active.cell(row, column, "x")
    book.save(path)


def market(path, height, width):
    entries = "1 1 1.5\n1 2 2.5\n2 1 3.5\n"
    path.write_text(f"%%MatrixMarket matrix coordinate real general\n{height} {width} 3\n{entries}")


def repeated(path, compress, line):
    """2 GB of one line. Compressed streams may follow one another."""
    path.write_bytes(compress(line * (20_000_000 // len(line))) * 100)


def zeros_npz(path):
    header = {"descr": "<f8", "fortran_order": False, "shape": (12_500, 12_500)}
    np.lib.format.write_array_header_1_0(start := io.BytesIO(), header)
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as bundle,
        bundle.open("X.npy", "w") as file,
    ):
        file.writelines([start.getvalue(), *[bytes(12_500_000)] * 100])


def unwritten_matlab(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("X", (20_000, 20_000), float).attrs["MATLAB_class"] = b"double"
    with path.open("rb+") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def empty_parquet(path):
    column = pa.chunked_array([pa.nulls(1_000_000, pa.float64())] * 100)
    pq.write_table(pa.table({"a": column, "b": column}), path)


OVERSIZED = {
    "a stray cell in ZZ100000.xlsx": lambda path: workbook(path, (100_000, 702)),
    "a stray cell in XFD1048576.xlsx": lambda path: workbook(path, (1_048_576, 16_384)),
    "a diagonal of 16,000 cells.xlsx": lambda path: workbook(
        path, *((k, k) for k in range(20, 16_020))
    ),
    "5,000 x 5,000 with 3 entries.mtx": lambda path: market(path, 5000, 5000),
    "2 x 2,000,000 with 3 entries.mtx": lambda path: market(path, 2, 2_000_000),
    "1,000 x 1,000 with 3 entries.mtx": lambda path: market(path, 1000, 1000),
    "2 x 100,000 with 3 entries.mtx": lambda path: market(path, 2, 100_000),
    "one line of 300,000 cells.csv": lambda path: path.write_text("1.5," * 299_999 + "2"),
    "one line of 100,000 cells.csv": lambda path: path.write_text("1.5," * 99_999 + "2"),
    "one line of 10,000 cells.csv": lambda path: path.write_text("1.5," * 9_999 + "2"),
    "one line of 100 MB.csv": lambda path: path.write_text("1.5," * 25_000_000),
    "one row of 100,000 has 90,000 cells.csv": lambda path: path.write_text(
        "a,b\n" + "1.5,2\n" * 100_000 + "3,4" + "," * 89_998
    ),
    "2 GB of one row.csv.gz": lambda path: repeated(path, gzip.compress, b"1,2\n"),
    "2 GB of commas.csv.bz2": lambda path: repeated(path, bz2.compress, b","),
    "12,500 x 12,500 zeros.npz": zeros_npz,
    "20,000 x 20,000, never written.mat": unwritten_matlab,
    "100,000,000 empty rows.parquet": empty_parquet,
}
COMMAND = """
import contextlib, io
from manilr.cli import main
with contextlib.redirect_stderr(err := io.StringIO()), contextlib.redirect_stdout(io.StringIO()):
    code = main(["complete", {!r}, "-o", {!r}])
print("refused" if code else "answered", f"{{len(err.getvalue()):5,}} characters of messages")
"""
ENTRIES = """
import manilr, warnings
warnings.simplefilter("ignore")
try:
    manilr.complete(manilr.observe_entries([0, 1, 2, 3, {} - 1], [0, 1, 2, 1, 3], [1, 2, 3, 4, 5]))
    print("answered")
except ValueError:
    print("refused")
"""


def oversized():
    """`manilr complete` in a new process, imports included. The aim is 5 s and 1 GB at most."""

    def show(name, code):
        seconds, peak, outcome = in_new_process(code)
        print(f"{name:42} {seconds:4.1f} s {peak / 1e9:5.2f} GB  {outcome}", flush=True)

    in_new_process(ENTRIES.format(10))  # The first solves compile.
    with tempfile.TemporaryDirectory() as folder:
        workbook(path := Path(folder) / "small.xlsx")
        in_new_process(COMMAND.format(str(path), str(path)))
    for name, write in OVERSIZED.items():
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder) / name)
            output = path.with_name("out.xlsx" if path.suffix == ".xlsx" else "out.csv")
            show(name, COMMAND.format(str(path), str(output)))
    for side in (20_000_000, 5_000_000):
        show(f"5 entries in {side:,} rows, from Python", ENTRIES.format(side))


if __name__ == "__main__":
    main(ratings, oversized)
