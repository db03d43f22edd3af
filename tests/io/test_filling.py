"""Writing a table back changes its holes, and nothing else."""

import csv
import datetime
import gzip
import io
import re
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl.chart import BarChart, Reference

from manilr.io import ReadOptions, read_table, write_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# How a column spells a number, and the format that shows it so on a sheet
STYLES = {
    "{:.0f}": "0",
    "{:.2f}": "0.00",
    "{:+.1f}": "+0.0;-0.0",
    "{:,.2f}": "#,##0.00",
    "{:.3e}": "0.000E+00",
}


@st.composite
def reports(draw):
    """Rows of cells, the place of each hole with its true value, and each column's style."""
    styles = ["{:.2f}", *draw(st.lists(st.sampled_from(list(STYLES)), min_size=2, max_size=4))]
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    truth = rng.uniform(1100, 9000, (draw(st.integers(12, 20)), len(styles)))
    truth *= rng.choice([1, 1, 1, -1], truth.shape)
    holes = rng.random(truth.shape) < 0.1
    holes[0], holes[3, 1] = False, True
    shown = [
        [float(s.format(x).replace(",", "")) for s, x in zip(styles, row, strict=True)]
        for row in truth
    ]
    shown = np.where(holes, np.nan, shown)
    rows = draw(st.sampled_from([[], [["Survey, «spring»"]], [['The "final" one'], []]])).copy()
    rows += [["site", *(f"load {letter}" for letter in "abcde"[: len(styles)])]]
    if draw(st.booleans()):
        rows += [["", *["kg"] * len(styles)]]
    top, marker = len(rows), draw(st.sampled_from(["", "NA", "?"]))
    for i, row in enumerate(shown.tolist()):
        site = draw(st.sampled_from(["Zoë", "a,b;c", 'say "x"', "two\nlines", "'=1"]))
        rows += [[f"{site} {i}", *(marker if np.isnan(x) else x for x in row)]]
    if draw(st.booleans()):
        rows += [["Total", *np.nansum(shown, axis=0).tolist()]]
    rows += draw(st.sampled_from([[], [["Source: our own count"]], [[], ["* provisional"]]]))
    return rows, {(top + i, j + 1): truth[i, j] for i, j in np.argwhere(holes)}, styles, truth


@settings(max_examples=40)
@given(
    reports(),
    st.sampled_from([",.", ";,", "\t.", "|."]),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.booleans(),
)
def test_any_text_report_changes_only_in_its_holes(save, report, marks, end, quoting, code, padded):
    rows, holes, styles, truth = report

    def render(changes):
        text = io.StringIO()
        writer = csv.writer(text, delimiter=marks[0], lineterminator=end, quoting=quoting)
        swap = str.maketrans(",.", ".," if marks[1] == "," else ",.")
        for i, row in enumerate(rows):
            cells = [changes.get((i, j), cell) for j, cell in enumerate(row)]
            cells = [
                cell if isinstance(cell, str) else styles[j - 1].format(cell).translate(swap)
                for j, cell in enumerate(cells)
            ]
            writer.writerow(cells + [""] * (len(styles) + 1 - len(cells)) * padded)
        return text.getvalue().encode(code)

    path = save(render({}))
    assert read_table(path).write(path, truth) == len(holes)
    assert path.read_bytes() == render(holes)


@settings(max_examples=15)
@given(reports(), st.integers(0, 2), st.booleans())
def test_any_workbook_changes_only_in_its_holes(save, report, margin, formulas):
    rows, holes, styles, truth = report
    book = openpyxl.Workbook()
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            if value != "":
                cell = book.active.cell(i + 1, j + 1 + margin, value)
                if isinstance(value, float):
                    cell.number_format = STYLES[styles[j - 1]]
                if formulas and j and row[0] == "Total":
                    cell.value = f"=SUM({cell.column_letter}1:{cell.column_letter}{i})"
    book.save(path := save(suffix=".xlsx"))
    expected = contents(path)
    for (i, j), value in holes.items():
        number = float(styles[j - 1].format(value).replace(",", ""))
        expected[i + 1, j + 1 + margin] = number, STYLES[styles[j - 1]]
    read_table(path).write(path, truth)
    found = contents(path)
    for place in set(found) & {(i + 1, j + 1 + margin) for i, j in holes}:
        # A sheet shows, but does not store, the digits of scientific notation.
        assert found[place][0] == pytest.approx(
            expected[place][0], abs=0.51 * ("E" in found[place][1])
        )
        found[place] = expected[place][0], found[place][1]
    assert found == expected


def contents(path):
    cells = (cell for row in openpyxl.load_workbook(path).active.rows for cell in row)
    return {(c.row, c.column): (c.value, c.number_format) for c in cells if c.value is not None}


def members(path):
    with zipfile.ZipFile(path) as bundle:
        return {name: bundle.read(name) for name in bundle.namelist()}


def edited(path, edit, member="xl/worksheets/sheet1.xml"):
    parts = members(path)
    with zipfile.ZipFile(path, "w") as bundle:
        for name, part in parts.items():
            bundle.writestr(name, edit(part.decode()) if name == member else part)
    return path


def filled(path, value, **options):
    table = read_table(path, ReadOptions(**options))
    table.write(path, np.full(table.values.shape, value))
    return path


@pytest.fixture
def report(save):
    """A workbook with a hole in B5 and one in C7, and formulas with saved values in column D."""
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.title = "Sales & costs"
    sheet.append(["Quarterly report"])
    sheet.merge_cells("A1:D1")
    sheet.append(["site", "a", "share", "twice"])
    for k in range(3, 11):
        sheet.append(
            [f"S{k}", None if k == 5 else k * k + 0.5, None if k == 7 else k / 40, f"=C{k}*2"]
        )
        sheet[f"C{k}"].number_format = "0.0%"
    sheet.add_chart(chart := BarChart(), "F2")
    chart.add_data(Reference(sheet, 2, 2, 2, 10))
    book.create_sheet("notes")["A1"] = "Keep me"
    book.calculation = None
    book.save(path := save(suffix=".xlsx"))
    return edited(path, lambda xml: re.sub(r"C(\d+)\*2</f><v ?/>", r"C\1*2</f><v>0.\1</v>", xml))


def test_a_workbook_keeps_every_other_part_and_asks_for_recalculation(report):
    before, cells = members(report), contents(report)
    after = members(filled(report, 0.123456))
    assert contents(report) == cells | {(5, 2): (0.1, "General"), (7, 3): (0.123, "0.0%")}
    assert openpyxl.load_workbook(report, data_only=True).active["D7"].value == 0.7
    assert list(after) == list(before) and "xl/charts/chart1.xml" in after
    changed = {name for name in before if after[name] != before[name]}
    assert changed == {"xl/worksheets/sheet1.xml", "xl/workbook.xml"}
    assert b'<calcPr fullCalcOnLoad="1"/></workbook>' in after["xl/workbook.xml"]


@pytest.mark.parametrize(
    "edit",
    [
        lambda xml: re.sub(r"<(/?)(?=[a-z])", r"<\1x:", xml).replace("xmlns=", "xmlns:x="),
        lambda xml: re.sub(r' r="[AD]?\d+"', "", xml),
        lambda xml: xml.replace("><", ">\n  <").replace('r="B6"', "r='B6'"),
    ],
    ids=["namespaces", "no references", "indented"],
)
def test_other_spellings_of_a_sheet(report, edit):
    cells = contents(report)
    filled(edited(report, edit), 2)
    assert contents(report) == cells | {(5, 2): (2, "General"), (7, 3): (2, "0.0%")}


@pytest.mark.parametrize(
    "old, new",
    [
        ('<c r="C5"', '<c r="B5" t="e"><f>NA()</f><v>#N/A</v></c><c r="C5"'),
        ('<c r="C5"', '<c r="B5" t="str"><f>""</f><v></v></c><c r="C5"'),
        ('<c r="B4" t="n">', '<c r="B4"><f t="array" ref="B4:B5">Z1:Z2</f>'),
        ("</mergeCells>", '<mergeCell ref="B4:B5"/></mergeCells>'),
    ],
    ids=["error", "empty text", "array", "merged"],
)
def test_a_hole_under_a_formula_or_a_merged_cell_stays(report, old, new):
    table = read_table(edited(report, lambda xml: xml.replace(old, new)))
    with pytest.warns(UserWarning, match="B5 are not filled"):
        assert table.write(report, np.ones(table.values.shape)) == 1
    assert read_table(report).values.isna().sum().tolist() == [1, 0, 0]


def test_totals_are_known_by_their_formulas(report):
    totals = (
        '<row r="11"><c r="B11"><f t="shared" si="0" ref="B11:D11">MAX(B3:B10)+1</f><v>7</v></c>'
        '<c r="C11"><f t="shared" si="0"/><v>7</v></c></row></sheetData>'
    )
    edited(report, lambda xml: xml.replace("</sheetData>", totals))
    edited(report, lambda xml: xml.replace('"B9" t="n">', '"B9"><f>AVERAGE(B7:B8)</f>'))
    table = read_table(report)
    assert len(table.values) == 8 and "row of totals skipped" in table.description


def test_a_workbook_with_macros_is_copied_only_as_one(report, save):
    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet.main+xml"
    macros = "application/vnd.ms-excel.sheet.macroEnabled.main+xml"
    edited(report, lambda xml: xml.replace(kind, macros), "[Content_Types].xml")
    path = filled(save(report.read_bytes(), ".xlsm"), 2)
    assert contents(path)[5, 2][0] == 2 and contents(path)[1, 1][0] == "Quarterly report"
    read_table(path).write(plain := save(suffix=".xlsx"), np.ones((8, 3)))
    assert kind.encode() in members(plain)["[Content_Types].xml"]


def test_an_empty_row_of_a_bare_sheet_is_filled(save):
    book = openpyxl.Workbook()
    for row in ([1.5, 2.5], [], [], [3.5, 4.5]):
        book.active.append(row)
    book.save(path := save(suffix=".xlsx"))
    edited(path, lambda xml: re.sub(r'<row r="2" ?(/>|></row>)', "", xml))
    rows = list(openpyxl.load_workbook(filled(path, 7)).active.values)
    assert rows == [(1.5, 2.5), (7, 7), (7, 7), (3.5, 4.5)]


@pytest.mark.parametrize(
    "text",
    [
        "Title\r\r\ra,b\r1.5,2.5\r0.5,0.5\r\r3.5,[|7.1]",
        "sep=;\r\na;b\n1,5;2,5\n0,5;0,5\r\n[NA|7,1];4,5\n\x1a",
        'a,b,c\n"x\\",\\"y",2.5,1.5\n"\\\\",[|7.1],2.5\nz,3.5,0.5\n',
        "# a b\n  1.50   12.25\n 10.25    2.50\n[   nan|  7.12]    3.50  \n",
        "a, b\n1.5, 2.5\n3.5,[| 7.1]\n4.5, 0.5\n",
        "a::b\n1.5::2.5\n[|7.1]::0.5\n2.5::3.5\n",
        '"k","b"\n"x",2.5\n"y",[""|7.1]\n"z",1.5\n',
        'a\n1.5\n[""|7.1]\n\n2.5\n',
        "a\tb\n1.5\t2.5\n \n\t\n[|7.1]\t3.5\n2.5\t1.5\n",
        ",a,b,,\n,1.5,2.5\n,[|7.1],3.5,,\n,2.5,1.5,\n",
    ],
)
def test_text_keeps_every_other_byte(save, text):
    before, after = (re.sub(r"\[(.*?)\|(.*?)\]", side, text) for side in (r"\1", r"\2"))
    if text.startswith("a\n"):
        after = before  # A row with nothing in it is no sample.
    assert filled(save(before), 7.123).read_bytes() == after.encode()


@pytest.mark.parametrize(
    "cells, value, expected",
    [
        ("51.25 3.10 7.00", 52.33049470868495, "52.33"),
        ("51.25 3.10 7.00", 52.3, "52.30"),
        ("51.25 3.1 7", 52.3001, "52.3"),
        ("51.25 3.10 7.00", -0.001, "0.00"),
        ("0 3 1", 3.53, "4"),
        ("0.0 3.0 1.0", 3.53, "4.0"),
        ("0.30000000000000004 0.1 0.7", 0.26, "0.3"),
        ("0.123456789012345678 0.98765432109876543", 1 / 3, "0.3333333333333333"),
        ("0.0001234 12.34 1234", 0.00567891, "0.005679"),
        ("0.0001234 12.34 1234", 567.891, "567.9"),
        ("1.50E-07 2.25E+11", 12345, "1.23E+04"),
        ("1,200.5 950.0 13,000.5", 1234567.89, "1,234,567.9"),
        ("1'200 950", 2500.2, "2'500"),
        ("\u22121.5 2.5", -3.14, "\u22123.1"),
        ("$1.50 ($2.25) $3.00", -7.1, "($7.10)"),
        ("$1.50 $3.00", -7.1, "-$7.10"),
        ("1.5% 20.0%", 7.14, "7.1%"),
        ("1200.50 5.00 0.10", 1234.5678, "1234.57"),
        ("2000", 0.12345, "0.123"),
    ],
)
def test_digits_suit_the_column(save, cells, value, expected):
    lines = "".join(f"0.5\t{cell}\n" for cell in cells.split())
    path = filled(save(f"a\tb\n{lines}0.5\t\n"), value, columns=("a", "b"))
    assert path.read_text().splitlines()[-1] == f"0.5\t{expected}"


def test_rounding_reaches_neither_a_marker_nor_beyond_a_bound(save):
    table = read_table(save("a,b\n1,0\n0,5\n3,2\n"), ReadOptions(missing="0"))
    table.write(path := save(), [[0.25, 5.6]] * 3, bounds=(None, 5.75))
    assert path.read_text() == "a,b\n1,5.75\n0.25,5\n3,2\n"


def test_another_format_gets_the_digits_too_but_a_matrix_keeps_all(save):
    table = read_table(save("Title\n\na,b\n1.25,2.5\n,3.5\n2.75,1.5\n"))
    for suffix, expected in ((".tsv", 0.33), (".xlsx", 0.33), (".parquet", 0.33), (".npy", 1 / 3)):
        table.write(path := save(suffix=suffix), np.full((3, 2), 1 / 3))
        assert read_table(path).values.iloc[1, 0] == expected


def test_parquet_keeps_its_schema(save):
    def table(count, price, text):
        columns = {
            "tags": [["a", "b"], None, []],
            "count": pa.array([3, count, 8], pa.int16()),
            "price": pa.array([Decimal("1.25"), price, Decimal("2.50")], pa.decimal128(6, 2)),
            "text": pa.array(["1.50", text, "2.25"]).dictionary_encode(),
            "place": [{"x": 1}, {"x": 2}, None],
        }
        return pa.table(columns, metadata={"author": "Zoë"})

    pq.write_table(table(None, None, "?"), path := save(suffix=".parquet"), compression="zstd")
    found = pq.read_table(filled(path, 4.301, columns=("count", "price", "text")))
    expected = table(4, Decimal("4.30"), "4.30")
    assert found.to_pylist() == expected.to_pylist() and found.schema.equals(expected.schema)
    assert found.schema.metadata == expected.schema.metadata
    assert pq.read_metadata(path).row_group(0).column(0).compression == "ZSTD"


def test_a_matrix_in_place_keeps_its_name_comments_and_layout(save):
    matrix = np.array([[1.5, np.nan], [3.5, 4.5], [0.5, 2.25]])
    np.savez(npz := save(suffix=".npz"), heights=matrix)
    scipy.io.savemat(mat := save(suffix=".mat"), {"heights": matrix})
    scipy.io.mmwrite(market := save(suffix=".mtx"), matrix, comment="From the survey\nof 2024")
    scipy.sparse.save_npz(
        sparse := save(suffix=".npz"), scipy.sparse.csr_array(np.nan_to_num(matrix))
    )
    assert scipy.sparse.load_npz(filled(sparse, 2))[0, 1] == 2
    assert np.load(filled(npz, 2))["heights"][0, 1] == 2
    assert scipy.io.loadmat(filled(mat, 2, exclude="1"))["heights"][0].tolist() == [1.5, 2]
    assert "%From the survey\n%of 2024\n" in filled(market, 2).read_text()


def test_what_cannot_be_kept_is_not_replaced(save, report):
    text = b"Title\n\na,b\n1.5,\n2.5,3.5\n0.5,1.5\n"
    np.save(records := save(suffix=".npy"), read_table(save(text)).values.to_records(index=False))
    with zipfile.ZipFile(bundle := save(suffix=".dat"), "w") as file:
        file.writestr("table.csv", text)
        file.writestr("README", "Keep me")
    for path in (records, bundle, save(gzip.compress(text)), save(report.read_bytes(), ".csv")):
        before = path.read_bytes()
        with pytest.raises(ValueError, match="in place would lose"):
            filled(path, 2)
        assert path.read_bytes() == before
    packed = filled(save(gzip.compress(text), ".csv.gz"), 2)
    assert gzip.decompress(packed.read_bytes()) == text.replace(b",\n", b",2.0\n")


def test_dates_before_1900_are_kept(save):
    days = [
        datetime.date(1850, 3, 4),
        datetime.datetime(1899, 12, 31, 6),
        datetime.date(1900, 1, 1),
    ]
    write_table(pd.DataFrame({"day": days, "a": [1.5, 2, 3]}), path := save(suffix=".xlsx"))
    assert list(map(str, read_table(path).labels["day"])) == list(map(str, days))
    book = openpyxl.Workbook()  # This writes them as negative numbers, as LibreOffice does.
    for row in (["day", "a"], [days[0], 1.5], [datetime.time(3, 4), -2.5]):
        book.active.append(row)
    book.save(path)
    assert read_table(path).labels["day"].tolist() == [days[0], datetime.time(3, 4)]
