"""A small file that declares a vast table is answered or refused before the memory is spent."""

import gzip
import tracemalloc
import warnings

import numpy as np
import openpyxl
import pytest
from reading import OVERSIZED, market, workbook

from manilr import LowRankImputer
from manilr.io import limits, read_ratings, read_table


@pytest.mark.parametrize(
    "name, message",
    [
        ("5,000 x 5,000 with 3 entries.mtx", "only 3 of its 5,000 x 5,000 cells"),
        ("2 x 2,000,000 with 3 entries.mtx", "too wide"),
        ("one line of 300,000 cells.csv", "line 1 has 300,000 cells"),
        ("one line of 100,000 cells.csv", "10,000 columns for each row"),
        ("one row of 100,000 has 90,000 cells.csv", "one line has 90,000 cells"),
        ("20,000 x 20,000, never written.mat", "over 200 times its size"),
    ],
)
def test_refusals_name_the_limit(tmp_path, name, message):
    OVERSIZED[name](path := tmp_path / name)
    with pytest.raises(ValueError, match=message):
        read_table(path)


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
