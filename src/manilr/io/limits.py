"""The sizes beyond which a file is refused. Each is checked before the memory is spent."""

import re

from manilr.support.checks import check_memory

MOST_CELLS = 1_000_000_000
MOST_COLUMNS = 1_000_000
MOST_COLUMNS_PER_ROW = 80_000  # One sample of every gene in a genome is real use.
MOST_LINE_BYTES = 16 << 20
MOST_CELLS_PER_ENTRY = 1000
MOST_COMPRESSION = 200
# Up to these sizes, a table may be as empty and a file as repetitive as it likes.
FEW_CELLS = 1_000_000
FEW_BYTES = 64 << 20
FEW_ARRAY_BYTES = 256 << 20  # An array takes no more memory once it is read, as text does.

_FEWEST_ROWS = 200  # However short a column is, it takes at least as long as one of this height.
_FEW_COLUMNS = 20
_LINES = re.compile(rb".{0,%d}[\r\n]" % MOST_LINE_BYTES, re.DOTALL)


def check_table(height: int, width: int, entries: int | None = None) -> None:
    """Refuse a table that is too large, or that its `entries` would leave almost empty."""
    cells, shape = height * width, f"{height:,} x {width:,}"
    if cells > MOST_CELLS:
        raise ValueError(
            f"as a table, this {shape} matrix would take {cells * 8 / 1e9:,.0f} GB. "
            f"The limit is {MOST_CELLS:,} cells."
        )
    if width > min(MOST_COLUMNS, MOST_COLUMNS_PER_ROW * max(height, 1)):
        raise ValueError(
            f"this {shape} table is too wide: the limit is {MOST_COLUMNS_PER_ROW:,} columns for "
            f"each row, and {MOST_COLUMNS:,} in all. If its columns are samples, transpose it."
        )
    cost = max(height, _FEWEST_ROWS) * width
    if entries is not None and cost > max(FEW_CELLS, MOST_CELLS_PER_ENTRY * entries):
        raise ValueError(
            f"only {entries:,} of its {shape} cells are given, and a table this large needs "
            f"{cost // MOST_CELLS_PER_ENTRY:,}. Leave out the empty rows and columns, or use "
            "`manilr recommend`, which needs the entries alone."
        )
    check_memory(8 * cells, f"A table of {shape} cells", "Leave out some rows or columns.")


def check_compression(unpacked: int, packed: int, few: int = FEW_BYTES) -> None:
    """Refuse a small file that would fill the memory."""
    if unpacked > max(few, MOST_COMPRESSION * packed):
        raise ValueError(
            f"it unpacks to over {MOST_COMPRESSION} times its size, and to over {few >> 20} MiB. "
            "If that is meant, save it without compression."
        )


def check_lines(text: memoryview) -> None:
    """Refuse a line that is too long. Each step jumps to the last line end within reach."""
    at = 0
    while len(text) - at > MOST_LINE_BYTES:
        if not (lines := _LINES.match(text, at)):
            line = bytes(text[:at]).count(b"\n") + 1
            raise ValueError(f"line {line} is too long: the limit is {MOST_LINE_BYTES >> 20} MiB.")
        at = lines.end()


def check_width(text: memoryview, width: int) -> None:
    """Refuse to give each line `width` cells, if they are too many or would be mostly padding."""
    if width <= _FEW_COLUMNS:  # This spares a long file of ratings the count.
        return
    lines = bytes(text).count(b"\n", 0, -1) + 1
    if lines * width > max(FEW_CELLS, _FEW_COLUMNS * len(text)):
        raise ValueError(
            f"one line has {width:,} cells, far more than the others. Remove its empty ones."
        )
    check_table(lines, width)
