"""Less usual formats and dialects are read rightly, or refused with the cause."""

import bz2
import csv
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.sparse
import xlwt

from manilr.io import ReadOptions, packing, read_ratings, read_table
from manilr.io.workbooks import scans

MATRIX = np.array([[1.5, 0, 3], [0, 5, 6.25]])
COLUMN = [3.1, 6.2, 9.4, 12.1, 15.8]


def triples(path, **options):
    return read_ratings(path, ReadOptions(**options)).frame.to_numpy().tolist()


def workbook(path, odd):
    book = openpyxl.Workbook()
    for row in [("a", "b"), *((x / 2, x) for x in COLUMN), (0.5, odd), (1.5, 2.5)]:
        book.active.append(row)
    book.save(path)


def old_workbook(path, odd):
    sheet = (book := xlwt.Workbook()).add_sheet("one")
    for i, row in enumerate([("a", "b"), *((x / 2, x) for x in COLUMN), (0.5,), (1.5, 2.5)]):
        for j, value in enumerate(row):
            sheet.write(i, j, value)
    sheet.row(6).set_cell_error(1, odd.replace("#N/A", "#N/A!"))
    book.save(path)


def opendocument(path, odd, extra=""):
    def row(*cells):
        return f"<table:table-row>{''.join(cells)}</table:table-row>"

    number = '<table:table-cell office:value-type="float" office:value="{}"/>'.format
    text = '<table:table-cell office:value-type="string"{}><text:p>{}</text:p></table:table-cell>'
    error = text.format(' office:string-value="" calcext:value-type="error"', odd)
    rows = [row(text.format("", "a"), text.format("", "b"))]
    rows += [row(number(x / 2), number(x)) for x in COLUMN]
    rows += [row(number(0.5), error), row(number(1.5), number(2.5)), extra]
    with zipfile.ZipFile(path, "w") as bundle:
        bundle.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        bundle.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        bundle.writestr(
            "content.xml", f'<table:table table:name="one">{"".join(rows)}</table:table>'
        )


@pytest.mark.parametrize("write", [workbook, old_workbook, opendocument])
def test_an_error_cell_is_read_as_in_a_csv_file(save, write):
    write(path := save(suffix=".book"), "#DIV/0!")
    with pytest.raises(ValueError, match="row 7, column b: '#DIV/0!' is not a finite number"):
        read_table(path)
    expected = [*COLUMN, np.nan, 2.5]
    np.testing.assert_equal(
        read_table(path, ReadOptions(missing="#DIV/0!")).values["b"].tolist(), expected
    )
    write(path, "#N/A")
    np.testing.assert_equal(read_table(path).values["b"].tolist(), expected)


def test_a_formula_with_no_saved_value_is_no_hole(save):
    workbook(path := save(suffix=".xlsx"), "=A7*1000")
    with pytest.raises(ValueError, match=r"row 7, column b: '=A7\*1000'"):
        read_table(path)


def test_a_stray_cell_far_down_an_opendocument_sheet_is_refused(save):
    stray = (
        '<table:table-row table:number-rows-repeated="99990"><table:table-cell/></table:table-row>'
        '<table:table-row><table:table-cell table:number-columns-repeated="701"/>'
        '<table:table-cell office:value-type="float" office:value="1"/></table:table-row>'
    )
    opendocument(path := save(suffix=".ods"), "#N/A", stray)
    with pytest.raises(ValueError, match="17 cells, scattered over 99,999 rows and 702 columns"):
        read_table(path)


def test_the_records_of_a_binary_sheet():
    def record(kind, place, size):
        return bytes([kind, size]) + place.to_bytes(size, "little")

    start = b"\x91\x01\x00"  # A kind of two bytes, with no contents
    part = start + record(0, 99_999, 17) + record(5, 701, 16) + record(1, 9000, 8)
    assert scans.binary_extent(part) == ((100_000, 702, 1), False)
    assert scans.binary_extent(part + record(3, 2, 9)) == ((100_000, 702, 2), True)


def test_a_truncated_old_workbook(save):
    old_workbook(path := save(suffix=".xls"), "#N/A")
    with pytest.raises(ValueError, match="cannot be read"):
        read_table(save(path.read_bytes()[:700], ".xls"))


@pytest.mark.parametrize(
    "text, value", [("1.5D+02", 150), ("1.5d2", 150), ("+.15E+3", 150), ("-1.5-100", -1.5e-100)]
)
@pytest.mark.parametrize(
    "form", ["coordinate real general\n1 2 2\n1 1 7\n1 2", "array real general\n1 2\n7\n"]
)
def test_fortran_exponents(save, form, text, value):
    path = save(f"%%MatrixMarket matrix {form} {text}", ".mtx")
    assert read_table(path).values.to_numpy().tolist() == [[7, value]]


@pytest.mark.parametrize(
    "field, text",
    [("real", "1,5"), ("real", "1.5x"), ("real", "1 5"), ("integer", "1.5"), ("pattern", "4")],
)
def test_no_part_of_a_matrix_market_entry_is_dropped(save, field, text):
    path = save(f"%%MatrixMarket matrix coordinate {field} general\n%\n2 2 1\n1 2 {text}\n")
    with pytest.raises(ValueError, match=f"line 4: '1 2 {text}'"):
        read_table(path)


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC, csv.QUOTE_ALL])
def test_backslashes_escape_quotes(save, quoting):
    rows = [["ann", 'The "Big", Bad', 4], ["bo", '12"', 3], ["bo", '"Up"', 1], ["cy", "a\\", 2]]
    frame = pd.DataFrame(rows, columns=["user", "item", "rating"])
    frame.to_csv(path := save(), index=False, escapechar="\\", doublequote=False, quoting=quoting)
    assert triples(path) == rows


def test_a_backslash_may_end_a_cell(save):
    path = save('user,item,rating\nann,"C:\\films\\",4\nbo,"a\\""b",3\n')
    assert triples(path) == [["ann", "C:\\films\\", 4], ["bo", 'a\\"b', 3]]


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_item_blocks(save, end):
    lines = [
        "1:",
        "1488844,3,2005-09-06",
        "822109,5,2005-05-13",
        "7:",
        "20:",
        "822109,4,2004-01-02",
    ]
    assert triples(save(end.join(lines))) == [[1488844, 1, 3], [822109, 1, 5], [822109, 20, 4]]
    with pytest.raises(ValueError, match="line 7"):
        read_ratings(save(end.join([*lines, "5,good,2004-01-02", ""])))


@pytest.mark.parametrize("level", [1, 5])
def test_bzip2_at_any_level(save, level):
    assert triples(save(bz2.compress(b"user,item,rating\n7,8,3\n", level))) == [[7, 8, 3]]


def save_matlab_73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if scipy.sparse.issparse(value):
                item = file.create_group(name)
                item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
                item["data"] = value.data
                item["ir"], item["jc"] = np.uint64(value.indices), np.uint64(value.indptr)
            else:
                item = file.create_dataset(name, data=np.atleast_2d(value).T, compression="gzip")
            kinds = {"float64": "double", "uint8": "logical", "uint16": "char"}
            item.attrs["MATLAB_class"] = np.bytes_(kinds[value.dtype.name])
        file.create_group("#refs#")
    with open(path, "rb+") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")
    return path


def test_matlab_73(save):
    path, holed = save(suffix=".mat"), np.where(MATRIX, MATRIX, np.nan)
    title = np.uint16([[72, 105], [72, 111]])
    for variables, expected in [
        ({"A": MATRIX, "title": title}, MATRIX),
        ({"A": MATRIX, "W": np.uint8(MATRIX > 0)}, holed),
        ({"A": scipy.sparse.csc_array(MATRIX)}, holed),
    ]:
        table = read_table(save_matlab_73(path, **variables))
        np.testing.assert_array_equal(table.values, expected)
    with pytest.raises(ValueError, match="in place would lose"):
        table.write(path, MATRIX)
    save_matlab_73(path, user=MATRIX[0], item=MATRIX[1] * 4, rating=MATRIX[1])
    assert triples(path)[2] == ["3", 25, 6.25]
    with pytest.raises(ValueError, match="cannot be read"):
        read_table(save(path.read_bytes()[:-100], ".mat"))


def test_douban(data_dir):
    path = data_dir / "douban" / "douban.mat"
    frame = read_ratings(path, ReadOptions(variable="M", mask="Otest")).frame
    assert len(frame) == 13_689 and set(frame["rating"]) == {1, 2, 3, 4, 5}


def test_parquet_with_a_list_column(save):
    columns = {"user": [7, 8], "tags": [["a", "b"], []], "item": [1, 2], "rating": [3.5, 4.5]}
    pd.DataFrame(columns).to_parquet(path := save(suffix=".parquet"))
    assert triples(path) == [[7, 1, 3.5], [8, 2, 4.5]]
    assert read_table(path).labels["tags"].tolist() == ["['a', 'b']", "[]"]


def test_an_object_array_matters_only_if_it_is_chosen(save):
    np.savez(path := save(suffix=".npz"), X=MATRIX, notes=np.array([[{}, None]] * 2))
    np.testing.assert_array_equal(read_table(path).values, MATRIX)
    with pytest.raises(ValueError, match="pickled"):
        read_table(path, ReadOptions(variable="notes"))


def test_a_large_file_of_ratings_is_mapped(save, monkeypatch):
    monkeypatch.setattr(packing, "_SMALL_BYTES", 1)
    text = "user,item,rating\nZoë,8,3\n".encode()
    assert triples(save(text)) == triples(save(bz2.compress(text))) == [["Zoë", 8, 3]]
