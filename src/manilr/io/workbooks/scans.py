"""What calamine does not tell about a sheet: its size before it is read, and its errors."""

import datetime
import io
import re
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.sax.saxutils import unescape

from manilr.io.messages import reading
from manilr.io.workbooks.markup import (
    CELL,
    FORMULA,
    PREFIX,
    ROW,
    TEXT_TYPES,
    VALUE,
    attribute,
    column_number,
    corners,
    has_formula,
    prefix_of,
)
from manilr.io.workbooks.markup import reference as reference_to
from manilr.support.extras import require

Place = tuple[int, int]

_BLOCK_BYTES = 1 << 22
_REFERENCE = re.compile(rb'(<%sc(?=\s)[^>]*?\sr=")([A-Z]+)(\d+)' % PREFIX)
_RANGE = re.compile(rb"(?<![!\w$])\$?[A-Z]+\$?\d+:\$?[A-Z]+\$?\d+")
_OPENDOCUMENT_TAG = re.compile(
    rb"<table:(table|table-row|(?:covered-)?table-cell)(?=[\s/>])([^>]*)"
)


class Extent(NamedTuple):
    """The rows and columns that a sheet's cells span, and how many cells it spells out."""

    height: int
    width: int
    cells: int


def places_in_use(xml: bytes) -> tuple[set[int], set[int], int]:
    """The rows and the columns of an .xlsx sheet that have a cell with contents, and the count."""
    filled = re.compile(rb'<%sc\b[^>]*?\sr="([A-Z]++)(\d++)"[^>]*+(?<!/)>(?!</)' % prefix_of(xml))
    rows, columns, count, start = set(), set(), 0, 0
    while start < len(xml):
        end = xml.find(b"row>", start + _BLOCK_BYTES) % (len(xml) + 1)  # -1 gives the end.
        found = filled.findall(xml, start, end)
        columns |= {letters for letters, _ in found}
        rows |= {number for _, number in found}
        count, start = count + len(found), end
    return {int(number) - 1 for number in rows}, set(map(column_number, columns)), count


def moved(xml: bytes, rows: dict[int, int], columns: dict[int, int]) -> bytes:
    """The sheet with each cell in a new row and column. One that has none is empty."""

    def move(found: re.Match[bytes]) -> bytes:
        row, column = rows.get(int(found[3]) - 1, 0), columns.get(column_number(found[2]), 0)
        return found[1] + reference_to(row, column)

    return _REFERENCE.sub(move, xml)


def unread_cells(xml: bytes) -> dict[Place, str]:
    """The text of each error, and of each formula without a saved value, in an .xlsx sheet."""
    texts = {}
    for cell in CELL.finditer(xml) if has_formula(xml) or re.search(rb"t=.e\W", xml) else ():
        content, kind = cell["content"] or b"", attribute(cell["attributes"], b"t")
        formula = FORMULA.search(content)
        if formula or (kind == b"e" and content):
            value = VALUE.search(content)
            if kind == b"e":
                texts[_place(cell)] = ((value and value["content"]) or b"#ERROR!").decode()
            elif formula and not (value and (value["content"] or kind == b"str")):
                source = formula["content"] or b"..."  # A shared formula is spelled out only once.
                texts[_place(cell)] = "=" + unescape(source.decode(), {"&quot;": '"'})
    return texts


def rows_of_totals(xml: bytes) -> Iterator[int]:
    """The rows of an .xlsx sheet in which most numbers are formulas over their own columns.

    The values might not show it: they may never have been saved, or predate the last filling.
    """
    shared: set[bytes] = set()
    for row in ROW.finditer(xml) if has_formula(xml) else ():
        content, sums, others = row["content"] or b"", 0, 0
        if not (shared or _RANGE.search(content) or b"SUBTOTAL" in content):
            continue
        for cell in CELL.finditer(content):
            if cell["content"] and attribute(cell["attributes"], b"t") not in TEXT_TYPES:
                formula = FORMULA.search(cell["content"])
                key = formula and attribute(formula["attributes"], b"si")
                if formula and (key in shared or _sums_up(formula["content"] or b"", _place(cell))):
                    sums += 1
                    shared |= {key} if key else set()
                else:
                    others += 1
        if sums > others:
            yield int(attribute(row["attributes"], b"r")) - 1


def _sums_up(formula: bytes, place: Place) -> bool:
    ranges = map(corners, _RANGE.findall(formula))
    own = any(left == place[1] == right and top < bottom for (top, left), (bottom, right) in ranges)
    return own or bool(re.match(rb"SUBTOTAL\(\d+,\w*\[[^\[@]", formula))  # a table's own totals


def _place(cell: re.Match[bytes]) -> Place:
    return corners(attribute(cell["attributes"], b"r"))[0]


def read_as_times(rows: list[list[Any]]) -> set[Place]:
    """calamine reads a date before 1900, which is a negative number, as a time of day."""
    return {
        (i, j)
        for i, row in enumerate(rows)
        if datetime.time in map(type, row)
        for j, cell in enumerate(row)
        if isinstance(cell, datetime.time)
    }


def early_dates(xml: bytes, workbook: bytes) -> Iterator[tuple[Place, datetime.date]]:
    """Each negative number in an .xlsx sheet that could be a date, as one."""
    mac = attribute(workbook, b"date1904") in (b"1", b"true")
    epoch = datetime.datetime(1904, 1, 1) if mac else datetime.datetime(1899, 12, 30)
    for cell in CELL.finditer(xml):
        days = re.search(rb"v>(-\d+\.?\d*)<", cell["content"] or b"")
        if days and float(days[1]) >= (datetime.datetime.min - epoch).days:
            moment = epoch + datetime.timedelta(seconds=round(86400 * float(days[1])))
            yield _place(cell), moment.date() if moment.time() == datetime.time() else moment


def xls_sheets(data: bytes) -> Iterator[tuple[str, Extent, dict[Place, str]]]:
    """The name, the extent and the errors of each sheet of an .xls file."""
    xlrd = require("xlrd", "files")
    with reading("Excel", xlrd.XLRDError, xlrd.compdoc.CompDocError, struct.error, AssertionError):
        book = xlrd.open_workbook(file_contents=data, ragged_rows=True, logfile=io.StringIO())
    for sheet in book.sheets():
        rows = [sheet.row_types(i) for i in range(sheet.nrows)]
        count = sum(len(row) - row.count(xlrd.XL_CELL_EMPTY) for row in rows)
        errors = {
            (i, j): xlrd.error_text_from_code.get(sheet.cell_value(i, j), "#ERROR!")
            for i, row in enumerate(rows)
            for j, kind in enumerate(row)
            if kind == xlrd.XL_CELL_ERROR
        }
        yield sheet.name, Extent(sheet.nrows, sheet.ncols, count), errors


def opendocument_extents(xml: bytes) -> Iterator[Extent]:
    """The extent of each sheet. A row or a cell may say that it is repeated."""
    row = column = height = width = count = 0
    for found in _OPENDOCUMENT_TAG.finditer(xml):
        tag, attributes = found.groups()
        if tag == b"table":
            yield Extent(height, width, count)
            row = height = width = count = 0
        elif tag == b"table-row":
            row, column = row + int(attribute(attributes, b"table:number-rows-repeated") or 1), 0
        else:
            column += int(attribute(attributes, b"table:number-columns-repeated") or 1)
            if b"office:value" in attributes or b"table:formula" in attributes:
                height, width, count = row, max(width, column), count + 1
    yield Extent(height, width, count)


def with_error_texts(xml: bytes) -> bytes:
    """Make each OpenDocument error a plain text cell: it has a mark, and an empty value."""
    return re.sub(rb'(?: office:string-value="")? calcext:value-type="error"', b"", xml)


def binary_extent(part: bytes) -> tuple[Extent, bool]:
    """The extent of an .xlsb sheet, and whether it has errors.

    Each record is its kind, its size and its contents. Kind 0 starts a row, kinds 2 to 11 are
    cells with a value, and 3 and 11 are errors. All start with their row or column.
    """
    at = row = height = width = count = 0
    errors = False
    while at < len(part):
        kind, at = _varint(part, at)
        size, at = _varint(part, at)
        if kind <= 11 and size >= 4:
            place = int.from_bytes(part[at : at + 4], "little")
            if kind == 0:
                row = place
            elif kind > 1:
                height, width, count = max(height, row + 1), max(width, place + 1), count + 1
                errors |= kind in (3, 11)
        at += size
    return Extent(height, width, count), errors


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """A number in up to four groups of seven bits, the lowest first, and where it ends."""
    value = 0
    for size, byte in enumerate(data[at : at + 4]):
        value |= (byte & 0x7F) << 7 * size
        if byte < 0x80:
            return value, at + size + 1
    raise ValueError("a record is damaged")
