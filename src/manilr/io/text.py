"""Delimited text as records: its encoding, its separator, and the line that each record is on."""

import codecs
import csv
import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from manilr.io import limits
from manilr.tabular.header import SAMPLE_ROWS, filled, usual_width
from manilr.tabular.notation import is_number

# A space stands for any run of spaces and tabs.
SEPARATORS = {"tab": "\t", "'::'": "::", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
# The parsers take one character, so this control character stands in for a longer separator.
STAND_IN = "\x1f"

_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
    codecs.BOM_UTF8: "UTF-8-sig",
}
_SAMPLE_BYTES = 1 << 17
_LINE = re.compile(rb"[^\r\n]+(?:\r\n?|\n)?|\r\n?|\n")


class TooWide(ValueError):
    """A line has more cells than a table may have columns."""


def to_utf8(data: memoryview, encoding: str | None) -> tuple[memoryview, str]:
    """The text in UTF-8 without a byte-order mark, and the encoding that it had."""
    encoding = encoding or _evident_encoding(bytes(data[:4096]))
    if encoding or np.asarray(data).max(initial=0) > 127:
        data, encoding = _recoded(data, encoding)
    head = bytes(data[:_SAMPLE_BYTES])
    if re.search(rb"[\x01-\x08]|\0\0", head[:4096]):
        raise ValueError("this is neither text nor any other format that manilr reads.")
    if np.asarray(data).min(initial=1) == 0:
        line = bytes(data).partition(b"\0")[0].count(b"\n") + 1
        raise ValueError(f"line {line} has a NUL character, which text cannot hold. Remove it.")
    limits.check_lines(data)
    if b"\n" not in head and b"\r" in head:
        data = memoryview(bytes(data).replace(b"\r\n", b"\n").replace(b"\r", b"\n"))
    return data[:-1] if data[-1:] == b"\x1a" else data, encoding or "UTF-8"  # DOS's end of file


def _evident_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark names, or that the zero bytes of UTF-16 betray."""
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    if 4 * head.count(0) > len(head):
        return "UTF-16-LE" if head[1::2].count(0) > head[::2].count(0) else "UTF-16-BE"
    return None


def _recoded(data: memoryview, encoding: str | None) -> tuple[memoryview, str]:
    for attempt in [encoding] if encoding else ["UTF-8", "Windows-1252"]:
        try:
            return memoryview(str(data, attempt).lstrip("\ufeff").encode()), attempt
        except LookupError:
            raise ValueError(f"--encoding {attempt!r} is not a known encoding.") from None
        except UnicodeError:
            continue
    raise ValueError(
        f"this is not {encoding or 'UTF-8 or Windows-1252'} text, nor any other format "
        "that manilr reads. If it is text, pass --encoding."
    )


def records(data: memoryview, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the cells of every record with the number of its first line, from 1."""
    lines = (line[0].decode() for line in _LINE.finditer(data))
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    elif len(separator.encode()) > 1:
        longer, separator = separator, STAND_IN
        lines = (line.replace(longer, STAND_IN) for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if len(row) > limits.MOST_COLUMNS:
                raise TooWide(
                    f"line {line} has {len(row):,} cells, and the limit is "
                    f"{limits.MOST_COLUMNS:,} columns. If they are samples, transpose the table."
                )
            yield line, row
            line = reader.line_num + 1
    except csv.Error:
        raise ValueError(f"line {line}: a quote is never closed, or a cell is too long.") from None


def sample(data: memoryview, separator: str) -> list[tuple[int, list[str]]]:
    """The first records: enough to recognise the layout, and fewer if they are very long."""
    rows, size = [], 0
    for line, row in islice(records(data, separator), SAMPLE_ROWS):
        rows.append((line, row))
        size += sum(map(len, row)) + len(row)
        if size > _SAMPLE_BYTES and len(rows) > 10:
            break
    return rows


def find_separator(data: memoryview) -> str:
    """The separator that brings out the most numbers, in rows of one length."""
    scores: dict[str, tuple[int, float]] = {}
    tables, too_wide = {}, None
    for separator in SEPARATORS.values():
        try:
            rows = [row for _, row in sample(data, separator) if filled(row)]
        except ValueError as error:  # Under the wrong separator, a long line is one oversized cell.
            too_wide = error if isinstance(error, TooWide) else too_wide
            continue
        width = usual_width(rows)
        if width > 1:
            table = tables[separator] = [row for row in rows if len(row) == width]
            digits = sum(len(cell.strip()) for row in table for cell in row if is_number(cell))
            scores[separator] = digits, len(table) / len(rows)
    if too_wide and not scores:
        raise too_wide
    spaced = scores.pop(" ", None)
    best = max(scores, key=scores.__getitem__, default=None)
    if best is None:
        return " " if spaced else ","
    if spaced and spaced > scores[best]:
        # Spaces also occur inside text, so they win only where the rival would split numbers.
        split = [cell for cell in tables[" "][-1] if best in cell]
        decimals = split and all(is_number(cell) and cell[-1] != "," for cell in split)
        if not scores[best][0] or (best == "," and decimals):
            return " "
    return best
