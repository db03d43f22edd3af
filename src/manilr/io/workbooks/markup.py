"""The XML inside an .xlsx file, as far as libraries do not show it.

It is searched and edited as bytes, since parsing and writing it again would change other parts.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Mapping
from functools import cache
from typing import IO
from xml.etree import ElementTree

WORKBOOK = "xl/workbook.xml"
PREFIX = rb"(?:\w+:)?"  # A tag may name its namespace.
ATTRIBUTES = rb"""(?:\s++[\w:]++\s*+=\s*+(?:"[^"]*+"|'[^']*+'))*+\s*+"""
TEXT_TYPES = (b"s", b"inlineStr")
REFERENCE = re.compile(rb"([A-Z]+)\$?([0-9]+)")


def element(tag: bytes) -> re.Pattern[bytes]:
    """Matches an element, with the groups `prefix`, `attributes` and `content`."""
    return re.compile(
        rb"<(?P<prefix>%s)%s(?P<attributes>%s)(?:/>|>(?P<content>.*?)</(?P=prefix)%s\s*>)"
        % (PREFIX, tag, ATTRIBUTES, tag),
        re.DOTALL,
    )


ROW, CELL, FORMULA, VALUE = map(element, (b"row", b"c", b"f", b"v"))


@cache
def _attribute(name: bytes) -> re.Pattern[bytes]:
    return re.compile(rb"""\s%s\s*=\s*["']([^"']*)["']""" % name)


def attribute(attributes: bytes, name: bytes) -> bytes:
    found = _attribute(name).search(attributes)
    return found[1] if found else b""


def with_attribute(attributes: bytes, name: bytes, value: bytes) -> bytes:
    """Set an attribute, or remove it if `value` is empty."""
    others = _attribute(name).sub(b"", attributes).rstrip()
    return b'%s %s="%s"' % (others, name, value) if value else others


def rebuilt(found: re.Match[bytes], tag: bytes, attributes: bytes, content: bytes) -> bytes:
    """An element in the namespace of the one that was `found`."""
    tag = found["prefix"] + tag
    return b"<%s%s>%s</%s>" % (tag, attributes, content, tag)


@cache
def column_number(letters: bytes) -> int:
    """0 for A, and 26 for AA."""
    return sum((code - ord("A") + 1) * 26**k for k, code in enumerate(letters[::-1])) - 1


def reference(row: int, column: int) -> bytes:
    """A1 for (0, 0)."""
    letters = b""
    while column >= 0:
        letters, column = bytes([ord("A") + column % 26]) + letters, column // 26 - 1
    return b"%s%d" % (letters, row + 1)


def corners(references: bytes) -> list[tuple[int, int]]:
    """The row and column, from 0, of the cell in "B2", or of both cells in "B2:C5"."""
    found = REFERENCE.findall(references)
    return [(int(row) - 1, column_number(letters)) for letters, row in found]


def sheet_parts(bundle: zipfile.ZipFile) -> dict[str, str]:
    """The member of the zip that holds each sheet, by the sheet's name."""
    links = ElementTree.fromstring(bundle.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    members = {name.lower(): name for name in bundle.namelist()}
    parts = {}
    for sheet in ElementTree.fromstring(bundle.read(WORKBOOK)).iterfind("{*}sheets/{*}sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        path = posixpath.normpath(posixpath.join("/xl", targets.get(link, "")))[1:].lower()
        if part := members.get(path) or members.get(path.removeprefix("xl/")):
            parts[sheet.get("name", "")] = part
    return parts


def prefix_of(xml: bytes) -> bytes:
    """That of a sheet's tags. A pattern that spells it out is several times faster."""
    found = re.search(rb"<(%s)sheetData" % PREFIX, xml)
    return found[1] if found else b""


def has_formula(xml: bytes) -> bool:
    return bool(re.search(rb"<%sf[\s/>]" % prefix_of(xml), xml))


def numbered(xml: bytes) -> bytes:
    """The sheet with a reference on every row and cell. One without follows the one before."""
    if not re.search(rb'<%s(?:c|row)(?=[\s/>])(?![^>]*?\sr=")' % prefix_of(xml), xml):
        return xml
    row = column = -1

    def number_cell(cell: re.Match[bytes]) -> bytes:
        nonlocal column
        given = corners(attribute(cell["attributes"], b"r"))
        column = given[0][1] if given else column + 1
        attributes = with_attribute(cell["attributes"], b"r", reference(row, column))
        return rebuilt(cell, b"c", attributes, cell["content"] or b"")

    def number_row(found: re.Match[bytes]) -> bytes:
        nonlocal row, column
        row, column = int(attribute(found["attributes"], b"r") or row + 2) - 1, -1
        attributes = with_attribute(found["attributes"], b"r", b"%d" % (row + 1))
        return rebuilt(found, b"row", attributes, CELL.sub(number_cell, found["content"] or b""))

    return ROW.sub(number_row, xml)


def write_zip(
    file: IO[bytes], data: bytes, changes: Mapping[str, bytes], compress: bool = True
) -> None:
    """Copy the zip `data`, with new contents for some members."""
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(file, "w") as new:
        new.comment = old.comment
        for member in old.infolist():
            contents = changes.get(member.filename)
            contents = old.read(member) if contents is None else contents
            new.writestr(member, contents, None if compress else zipfile.ZIP_STORED)
