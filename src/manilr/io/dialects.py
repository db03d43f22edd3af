"""Text that is not quite CSV, made into CSV with the same lines."""

import re
from itertools import islice

import pandas as pd

# A noncharacter, which Unicode sets aside for such use, stands in for an escaped quote.
_ESCAPED_QUOTE = "\ufdd0"
_LINES_JUDGED = 200
_BLOCK = 1 << 16
_LINE_WITH_ESCAPE = re.compile(rb'^[^\n]*?\\"[^\n]*', re.MULTILINE)
# Every quote opens a cell, closes one, or is doubled inside one. The separator is not yet known.
_WELL_QUOTED = re.compile(rb'(?:[^"]++|(?<![^,;\t|: ])"(?:[^"]|"")*+"(?![^,;\t|: \r]))*+')
_ITEM_LINE = re.compile(rb"\n(\d+):[ \r]*(?=\n|\Z)")
_FIRST_BLOCK = re.compile(rb"\d+:[ \r]*\n\d+(?P<rating>,[\d.]+)?(?P<date>,[\d-]+)?\r?(?:\n|\Z)")


def has_backslashes(data: memoryview) -> bool:
    """Whether a backslash escapes a quote, and is not just the last character of a cell."""
    # `in` is five times as fast as a pattern, but needs bytes.
    if not any(b"\\" in bytes(data[at : at + _BLOCK]) for at in range(0, len(data), _BLOCK)):
        return False
    lines = [line[0] for line in islice(_LINE_WITH_ESCAPE.finditer(data), _LINES_JUDGED)]
    escaped = sum(bool(_WELL_QUOTED.fullmatch(hide_escapes(line))) for line in lines)
    return escaped > sum(bool(_WELL_QUOTED.fullmatch(line)) for line in lines)


def hide_escapes(data: bytes) -> bytes:
    """Undo the escapes, with a stand-in for each quote until the cells are apart."""
    parts = (part.replace(b'\\"', _ESCAPED_QUOTE.encode()) for part in data.split(b"\\\\"))
    return b"\\".join(parts)


def show_quotes(text: str) -> str:
    return text.replace(_ESCAPED_QUOTE, '"')


def with_quotes(cells: pd.DataFrame) -> pd.DataFrame:
    """The cells with their escaped quotes."""
    return cells.apply(
        lambda column: (
            column.str.replace(_ESCAPED_QUOTE, '"') if column.dtype.kind == "O" else column
        )
    )


def from_item_blocks(data: memoryview) -> memoryview | None:
    """One rating a row, if the text is in the blocks of the Netflix Prize.

    There a line such as "8:" names the item of the lines "user,rating,date" below it. The first
    such line becomes the header, and the others become blank.
    """
    if not (first := _FIRST_BLOCK.match(data)):
        return None
    names = ["item", "user", *(name for name in ("rating", "date") if first[name])]
    _, *parts = _ITEM_LINE.split(b"\n" + data)
    lines = [",".join(names).encode()]
    for item, block in zip(parts[::2], parts[1::2], strict=True):
        rows = block.rstrip()
        lines += [rows.replace(b"\n", b"\n%s," % item), block[len(rows) :], b"\n"]
    return memoryview(b"".join(lines))
