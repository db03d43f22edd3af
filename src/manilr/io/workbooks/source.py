"""Rewriting single cells of an .xlsx file, and nothing else in it.

Saving the workbook with a library would drop its charts and the saved values of its formulas.
"""

import io
import re
import zipfile
from collections import defaultdict
from dataclasses import dataclass
from numbers import Real
from typing import IO, Any, NamedTuple
from xml.sax.saxutils import escape

import numpy as np

from manilr.io.digits import commonest
from manilr.io.sources import Fill
from manilr.io.workbooks import markup
from manilr.io.workbooks.markup import CELL, FORMULA, PREFIX, ROW, attribute, corners, rebuilt
from manilr.io.workbooks.markup import with_attribute as setting

_MERGED, _CALCULATION = map(markup.element, (b"mergeCell", b"calcPr"))
# In the order of the standard, the last of these precedes the settings for calculation.
_BEFORE_CALCULATION = re.compile(
    rb"</(%s)(?:sheets|functionGroups|externalReferences|definedNames)>"
    rb"|<(%s)(?:functionGroups|definedNames)[^>]*/>" % (PREFIX, PREFIX)
)


class _Content(NamedTuple):
    """A cell's new content, and the format to give it if it has none."""

    text: str
    kind: bytes  # the cell's attribute t, which a number lacks
    format: bytes


@dataclass(frozen=True)
class SheetSource:
    """One sheet, which is the member `part` of the zip `data`. `suffix` suits its contents."""

    data: bytes
    part: str
    suffix: str

    def suits(self, suffix: str) -> bool:
        return suffix == self.suffix

    def write(self, file: IO[bytes], fills: list[Fill]) -> list[str]:
        with zipfile.ZipFile(io.BytesIO(self.data)) as bundle:
            xml, kept = _filled(markup.numbered(bundle.read(self.part)), fills)
            changes = {self.part: xml}
            parts = markup.sheet_parts(bundle).values()
            if fills and any(markup.has_formula(bundle.read(part)) for part in parts):
                changes[markup.WORKBOOK] = _recalculating(bundle.read(markup.WORKBOOK))
        markup.write_zip(file, self.data, changes)
        return [markup.reference(*cell).decode() for cell in sorted(kept)]


def _filled(xml: bytes, fills: list[Fill]) -> tuple[bytes, set[tuple[int, int]]]:
    """The sheet with `fills`, and the cells that formulas and merging keep from being filled."""
    rows = {int(attribute(row["attributes"], b"r")) - 1: row for row in ROW.finditer(xml)}
    examples = {row for fill in fills for row in fill.examples.tolist()}
    cells_of = {row: _cells(rows[row]) for row in examples}
    kept = _covered(xml, fills)
    changes: dict[int, dict[int, _Content]] = defaultdict(dict)
    for fill in fills:
        others = [cells_of[row][fill.column]["attributes"] for row in fill.examples.tolist()]
        as_text = commonest(
            (attribute(other, b"t") in markup.TEXT_TYPES for other in others), False
        )
        form = commonest((attribute(other, b"s") for other in others), b"")
        for row, value in zip(fill.rows.tolist(), fill.values.tolist(), strict=True):
            if (row, fill.column) not in kept:
                changes[row][fill.column] = _content(value, fill, as_text, form)

    places, pieces, done = sorted(rows), [], 0
    for place in sorted(changes):
        # An empty row may have no element. A new one goes before the next row.
        row = rows[places[np.searchsorted(places, place)]] if place not in rows else rows[place]
        present = place in rows
        old = _cells(row) if present else {}
        cells = {column: cell[0] for column, cell in old.items()}
        for column, new in changes[place].items():
            if FORMULA.search(cells.get(column, b"")):
                kept.add((place, column))
            else:
                own = old[column]["attributes"] if column in old else b""
                cells[column] = _cell(row, markup.reference(place, column), own, new)
        # `spans` is a hint at the columns in use, which may no longer be right.
        attributes = (
            setting(row["attributes"], b"spans", b"") if present else b' r="%d"' % (place + 1)
        )
        rest = CELL.sub(b"", row["content"] or b"") if present else b""
        content = b"".join(cells[column] for column in sorted(cells)) + rest
        pieces += [xml[done : row.start()], rebuilt(row, b"row", attributes, content)]
        done = row.end() if present else row.start()
    return b"".join([*pieces, xml[done:]]), kept


def _content(value: Any, fill: Fill, as_text: bool, form: bytes) -> _Content:
    if isinstance(value, bool | np.bool_):
        return _Content(str(int(value)), b"b", form)
    if as_text or not isinstance(value, Real):
        text = str(value) if fill.are_labels else fill.style.spell(value)
        return _Content(text, b"inlineStr", form)
    return _Content(str(value), b"", form)


def _cells(row: re.Match[bytes]) -> dict[int, re.Match[bytes]]:
    found = CELL.finditer(row["content"] or b"")
    return {corners(attribute(cell["attributes"], b"r"))[0][1]: cell for cell in found}


def _cell(row: re.Match[bytes], reference: bytes, attributes: bytes, new: _Content) -> bytes:
    own = attribute(attributes, b"s")
    attributes = setting(b' r="%s"' % reference, b"s", own if own.strip(b"0") else new.format)
    if new.kind == b"inlineStr":
        spaces = b' xml:space="preserve"' * (new.text != new.text.strip())
        value = rebuilt(row, b"is", b"", rebuilt(row, b"t", spaces, escape(new.text).encode()))
    else:
        value = rebuilt(row, b"v", b"", new.text.removesuffix(".0").encode())
    return rebuilt(row, b"c", setting(attributes, b"t", new.kind), value)


def _covered(xml: bytes, fills: list[Fill]) -> set[tuple[int, int]]:
    """The holes in the range of an array formula or of a merged cell, but for its first cell."""
    arrays = (f for f in FORMULA.finditer(xml) if attribute(f["attributes"], b"t") != b"shared")
    by_column = {fill.column: fill.rows for fill in fills}
    covered = set()
    for found in (*_MERGED.finditer(xml), *arrays):
        if len(ends := corners(attribute(found["attributes"], b"ref"))) == 2:
            (top, left), (bottom, right) = ends
            for column in filter(by_column.__contains__, range(left, right + 1)):
                rows = by_column[column]
                inside = rows[slice(*np.searchsorted(rows, [top, bottom + 1]))]
                covered |= {(row, column) for row in inside.tolist()} - {(top, left)}
    return covered


def _recalculating(workbook: bytes) -> bytes:
    """Ask for formulas to be worked out on opening, since their saved values predate the fills."""
    if found := _CALCULATION.search(workbook):
        if attribute(found["attributes"], b"fullCalcOnLoad") in (b"1", b"true"):
            return workbook
        new = rebuilt(found, b"calcPr", setting(found["attributes"], b"fullCalcOnLoad", b"1"), b"")
        return workbook[: found.start()] + new + workbook[found.end() :]
    *_, last = _BEFORE_CALCULATION.finditer(workbook)
    new = b'<%scalcPr fullCalcOnLoad="1"/>' % (last[1] or last[2] or b"")
    return workbook[: last.end()] + new + workbook[last.end() :]
