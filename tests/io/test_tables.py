import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from manilr.io import ReadOptions, read_table, write_table

MATRIX = np.array([[0.1 + 0.2, np.nan, 3], [0, 5, np.nan], [7, 8, 1e-30]])


def test_only_the_holes_change(save):
    text = (
        ";id;code;day;site;a;a;empty\n"
        '5;1;00501;1.2.2024;"x;y";1,50;NA;\n'
        "3;2;10001;2.2.2024;NA;;2e3;\n"
    )
    table = read_table(save(text))
    np.testing.assert_array_equal(table.values, [[1.5, np.nan, np.nan], [np.nan, 2000, np.nan]])
    assert "semicolon" in table.description and "passed through: 1, id, code" in table.description
    table.write(path := save(), [[9, 0.25, np.nan], [0.5, 9, np.nan]])
    assert path.read_text() == text.replace(";NA;\n", ";0,25;\n").replace(";;2e3", ";0,5;2e3")


@pytest.mark.parametrize(
    "suffix", [".csv", ".tsv", ".csv.gz", ".xlsx", ".parquet", ".npy", ".npz", ".mat", ".mtx"]
)
def test_every_format_round_trips_exactly(save, suffix):
    np.save(source := save(suffix=".npy"), MATRIX)
    table = read_table(source)
    table.write(path := save(suffix=suffix), table.values)
    np.testing.assert_array_equal(read_table(path).values, MATRIX)
    table.write(path, np.ones((3, 3)))
    np.testing.assert_array_equal(read_table(path).values, np.nan_to_num(MATRIX, nan=1))
    table.write(path, MATRIX / 3, keep_observed=False)
    np.testing.assert_array_equal(read_table(path).values, MATRIX / 3)


def test_parquet_keeps_index_and_types(save):
    frame = pd.DataFrame(
        {
            "when": pd.to_datetime(["2024-01-02", "2024-01-01"], utc=True),
            "a": np.array([0.1, np.nan], np.float32),
            "n": [3, 4],
            "code": [2**62 + 1, 5],
            "ok": [True, False],
            "kind": pd.Categorical(["x", "y"]),
        },
        index=pd.Index([9, 2], name="station"),
    )
    frame.to_parquet(path := save(suffix=".parquet"))
    table = read_table(path)
    assert list(table.values) == ["a", "n"]
    table.write(path, np.ones((2, 2)))
    pd.testing.assert_frame_equal(pd.read_parquet(path), frame.fillna({"a": 1}))


def test_workbook(save):
    frame = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=3), "a": [1.5, None, 3]})
    with pd.ExcelWriter(path := save(suffix=".xlsx")) as book:
        frame.to_excel(book, sheet_name="one", index=False)
        frame.assign(a=[1, 2, "x"]).to_excel(book, sheet_name="two", index=False, startrow=3)
    with pytest.raises(ValueError, match=r"--sheet.*one, two"):
        read_table(path)
    with pytest.raises(ValueError, match="row 7, column a: 'x'"):
        read_table(path, ReadOptions(sheet="2"))
    read_table(path, ReadOptions(sheet="one")).write(path, [[0], [2], [0]])
    rows = list(openpyxl.load_workbook(path).active.values)
    assert rows == [("day", "a"), *frame.fillna(2).itertuples(index=False)]


@pytest.mark.parametrize(
    "text, names",
    [
        ("country,2001,2002\nPeru,1,2\nMali,3,4\n", ["2001", "2002"]),
        ("country,2003,2002,2001\nPeru,1,2,3\nMali,3,4,5\n", ["2003", "2002", "2001"]),
        ("0,1,2\n0.5,1.5,2.5\n", ["0", "1", "2"]),
        ("1,2,3\n4,5,6\n", ["1", "2", "3"]),
        ("Peru,1,2\nMali,3,4\n", ["2", "3"]),
        ("height\n1.5\n2\n", ["height"]),
        ("month,a\n2020_01,1\n2020_02,2\n", ["a"]),
    ],
)
def test_header_and_number_columns(save, text, names):
    assert list(read_table(save(text)).values) == names


def test_column_choice(save):
    path = save("id,a,b\n1,2,3\n2,4,x\n")
    assert list(read_table(path, ReadOptions(exclude="b")).values) == ["a"]
    assert list(read_table(path, ReadOptions(columns=("a", "1"))).values) == ["id", "a"]
    with pytest.raises(ValueError, match=r"no column is called 'c'.*id, a, b"):
        read_table(path, ReadOptions(columns="c"))


def test_variable_and_mask(save):
    seen = ~np.isnan(MATRIX)
    np.savez(path := save(suffix=".npz"), A=np.where(seen, MATRIX, np.inf), B=seen)
    with pytest.raises(ValueError, match=r"--variable.*A \(3, 3\), B"):
        read_table(path)
    np.testing.assert_array_equal(read_table(path, ReadOptions(mask="B")).values, MATRIX)


@pytest.mark.parametrize(
    "array, message",
    [
        (np.zeros((2, 2, 2)), r"shape \(2, 2, 2\)"),
        (np.eye(2) * 1j, "complex"),
        (np.array([[{}]]), "pickled"),
        (np.array([[1, np.inf]]), "row 1, column 2"),
    ],
)
def test_bad_arrays(save, array, message):
    np.save(path := save(suffix=".npy"), array)
    with pytest.raises(ValueError, match=message):
        read_table(path)


@pytest.mark.parametrize("suffix", [".xlsx", ".parquet", ".npy", ".npz", ".mat", ".mtx"])
def test_truncated_files(save, suffix):
    read_table(save("1,2\n,4\n5,6\n")).write(path := save(suffix=suffix), np.full((3, 2), np.nan))
    with pytest.raises(ValueError, match=r"damaged|cannot be read"):
        read_table(save(path.read_bytes()[:-15], suffix))


def test_huge_sparse_table_is_refused(save):
    scipy.io.mmwrite(path := save(suffix=".mtx"), scipy.sparse.coo_array((10**6, 10**6)))
    with pytest.raises(ValueError, match="8,000 GB"):
        read_table(path)


def test_matrix_format_warns_of_the_labels_it_lacks(save):
    with pytest.warns(UserWarning, match="lacks site"):
        read_table(save("site,a\nx,1\n")).write(save(suffix=".npy"), [[1]])


def test_air_quality(data_dir, save):
    path = data_dir / "tables" / "AirQualityUCI.csv"
    with pytest.warns(UserWarning, match="--missing -200"):
        table = read_table(path)
    table.write(copy := save(), table.values)
    assert copy.read_bytes().splitlines() == path.read_bytes().splitlines()
    expected = pd.read_csv(path, na_values=[-200]).iloc[:, 2:]
    pd.testing.assert_frame_equal(read_table(path, ReadOptions(missing="-200")).values, expected)


@pytest.mark.parametrize("name", ["dino", "dino_trimmed", "giraffe"])
def test_structure_from_motion(data_dir, name):
    path = data_dir / "sfm" / f"{name}.mat"
    stored = scipy.io.loadmat(path)
    np.testing.assert_array_equal(
        read_table(path).values, np.where(stored["W"], stored["M"], np.nan)
    )


@pytest.mark.parametrize("spell", ["${}.50", "{} kg", "{}%", "-{},5 €"])
def test_numbers_with_units_pass_through_with_a_warning(tmp_path, spell):
    lines = [f"{k};{spell.format(k)};{k} Long Street" for k in range(1, 5)]
    (tmp_path / "t.csv").write_text("\n".join(["a;b;c", *lines]), encoding="utf-8")
    with pytest.warns(UserWarning, match="column b has units") as caught:
        assert read_table(tmp_path / "t.csv").labels.columns.tolist() == ["b", "c"]
    assert len(caught) == 1


@pytest.mark.parametrize(
    "word, message",
    [
        ("(4.5)", "plain numbers"),
        ("4.5-", "plain numbers"),
        ("<0.1", "plain numbers"),
        ("#DIV/0!", "--missing '#DIV/0!'"),
    ],
)
def test_a_column_that_was_meant_as_numbers_gives_a_warning(save, word, message):
    path = save("a,b,town\n1,2.5,x\n2,3.5,x\n" + f"3,{word},x\n" * 3)
    with pytest.warns(UserWarning, match=f"column b .*{message}") as caught:
        assert read_table(path).labels.columns.tolist() == ["b", "town"]
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_a_full_column_of_integers_stays_one(save, suffix):
    frame = pd.DataFrame({"visits": [3, 4], "a": [0.5, 1], "b": [2, None]})
    write_table(frame, source := save(suffix=suffix))
    read_table(source).write(path := save(suffix=".parquet"), np.ones((2, 3)))
    pd.testing.assert_frame_equal(pd.read_parquet(path), frame.fillna(1))


@pytest.mark.parametrize("suffix", [".csv", ".npy", ".xlsx"])
def test_a_mask_is_never_ignored(save, suffix):
    write_table(pd.DataFrame(MATRIX), path := save(suffix=suffix))
    with pytest.raises(ValueError, match="--mask names an array"):
        read_table(path, ReadOptions(mask="known.csv"))
