"""A small file that declares a vast table is answered or refused before the memory is spent."""

import gzip
import tracemalloc
import warnings

import numpy as np
import openpyxl
import pytest
import scipy.io
from openpyxl.chart import BarChart
from reading import OVERSIZED, market, workbook

from manilr import LowRankImputer
from manilr.io import ReadOptions, limits, read_ratings, read_table
from manilr.io.formats import read_grid


@pytest.mark.parametrize(
    "name, message",
    [
        ("5,000 x 5,000 with 3 entries.mtx", "only 3 of its 5,000 x 5,000 cells"),
        ("2 x 2,000,000 with 3 entries.mtx", "too wide"),
        ("one line of 300,000 cells.csv", "this 1 x 300,000 table is too wide"),
        ("one line of 100,000 cells.csv", "80,000 columns for each row"),
        ("one row of 100,000 has 90,000 cells.csv", "one line has 90,000 cells"),
        ("20,000 x 20,000, never written.mat", "over 200 times its size"),
    ],
)
def test_refusals_name_the_limit(tmp_path, name, message):
    OVERSIZED[name](path := tmp_path / name)
    with pytest.raises(ValueError, match=message):
        read_table(path)


@pytest.mark.parametrize("shape", [(1, 20_000), (2, 101_000)])
def test_a_few_samples_of_very_many_genes_are_read(tmp_path, shape):
    matrix = np.random.default_rng(0).random(shape)
    np.save(path := tmp_path / "genes.npy", matrix)
    np.testing.assert_array_equal(read_grid(path, ReadOptions()).cells, matrix)


def test_a_line_of_too_many_cells_is_refused_as_it_is_split(save, monkeypatch):
    monkeypatch.setattr(limits, "MOST_COLUMNS", 5)
    with pytest.raises(ValueError, match="line 1 has 6 cells"):
        read_table(save("1,2,3,4,5,6\n"))


def test_ratings_need_the_entries_alone(tmp_path):
    market(path := tmp_path / "vast.mtx", 2_000_000_000, 2_000_000_000)
    assert read_ratings(path).frame["rating"].tolist() == [1.5, 2.5, 3.5]


def test_unpacking_stops_early(save):
    path = save(gzip.compress(b"1,2\n" * 1_000_000) * 500)
    tracemalloc.start()
    with pytest.raises(ValueError, match="over 200 times its size"):
        read_table(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * limits.FEW_BYTES


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".parquet", ".xlsx"])
def test_compressed_formats_are_measured_before_they_are_read(save, monkeypatch, suffix):
    read_table(save("1.5,2.5\n" * 2000)).write(path := save(suffix=suffix), np.ones((2000, 2)))
    if suffix == ".mat":
        scipy.io.savemat(path, {"X": np.ones((2000, 2), bool)}, do_compression=True)
    monkeypatch.setattr(limits, "MOST_COMPRESSION", 0.5)
    monkeypatch.setattr(limits, "FEW_ARRAY_BYTES", 1000)
    monkeypatch.setattr(limits.check_compression, "__defaults__", (1000,))
    with pytest.raises(ValueError, match="unpacks to over"):
        read_table(path)


def test_a_long_line_is_named(save):
    with pytest.raises(ValueError, match="line 3 is too long"):
        read_table(save(b"a,b\n1,2\n" + b"x" * (limits.MOST_LINE_BYTES + 1) + b"\n3,4\n"))


@pytest.mark.parametrize("stray", [(100_000, 702), (1_048_576, 16_384)])
def test_a_stray_cell_costs_nothing_and_stays(save, stray):
    workbook(path := save(suffix=".xlsx"), stray)
    table = read_table(path)
    assert table.values.shape == (9, 2) and table.write(path, np.full((9, 2), 6)) == 1
    sheet = openpyxl.load_workbook(path).active
    assert (sheet["B5"].value, sheet.cell(*stray).value) == (6, "x")


@pytest.mark.parametrize("place", ["H4", "H30", "ZZ100000"])
def test_a_stray_number_starts_no_column(save, place):
    workbook(path := save(suffix=".xlsx"))
    book = openpyxl.load_workbook(path)
    book.active[place] = 5
    book.save(path)
    table = read_table(path)
    assert table.values.shape == (9, 2) and "1 cell beside the table" in table.description


def test_ratings_on_a_vast_sheet_are_numbered_by_their_places(save):
    book = openpyxl.Workbook()
    cells = [[1, 1, 4.5], [1, 2, 2.5], [2, 1, 1.5], [2, 2, 3.5], [3000, 900, 2.5]]
    for cell in cells:
        book.active.cell(*cell)
    book.save(path := save(suffix=".xlsx"))
    assert read_ratings(path, ReadOptions(layout="wide")).frame.to_numpy().tolist() == cells


def test_scattered_cells_are_refused(save):
    workbook(path := save(suffix=".xlsx"), *((k, k) for k in range(20, 4020)))
    with pytest.raises(ValueError, match="scattered over 4,019 rows and 4,019 columns"):
        read_table(path)


def test_warnings_name_a_few_columns_and_count_the_rest(tmp_path):
    market(path := tmp_path / "empty.mtx", 2, 300)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        LowRankImputer().fit(read_table(path).values)
    messages = [str(warning.message) for warning in caught]
    assert any("290 more" in text for text in messages) and max(map(len, messages)) < 400


def test_charts_empty_sheets_and_far_formats_hide_no_table(save):
    workbook(path := save(suffix=".xlsx"), (100_000, 702))
    book = openpyxl.load_workbook(path)
    book.active["QQ5000"].number_format = "0.0%"
    book.create_sheet("empty")
    book.create_chartsheet("chart").add_chart(BarChart())
    book.save(path)
    table = read_table(path)
    assert list(table.values) == ["a", "b"] and table.write(path, np.ones((9, 2))) == 1
