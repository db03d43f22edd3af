"""Reading delimited text: a sample settles the dialect, and pandas' C parser reads the rest."""

import re
from collections.abc import Callable, Collection
from dataclasses import replace

import pandas as pd

from manilr.io import dialects
from manilr.io.body import Body, Kind
from manilr.io.formulas import unguard
from manilr.io.grid import Grid
from manilr.io.limits import check_width
from manilr.io.options import ReadOptions
from manilr.io.text import SEPARATORS, find_separator, sample, to_utf8
from manilr.io.text_source import TextSource
from manilr.io.tidying import tidy
from manilr.tabular.header import filled, find_start, usual_width
from manilr.tabular.notation import INTEGER, find_notation, is_empty, is_number

FindIds = Callable[[Grid], tuple[Collection[int], Collection[int]]]

_SPELLED = SEPARATORS | {"\\t": "\t"}


def read_delimited(
    data: memoryview, options: ReadOptions, find_ids: FindIds | None = None, suffix: str = ""
) -> Grid:
    """Read text into a grid whose cells are as they were typed.

    `find_ids` picks, from the first rows, the columns of ids and those that will not be used. With
    it, columns are parsed to numbers at once wherever that loses no id's spelling, which is several
    times faster. `suffix` is that of the file's name.
    """
    original = data
    data, encoding = to_utf8(data, options.encoding)
    if blocks := dialects.from_item_blocks(data):
        data, options = blocks, replace(options, header=True)
    if backslashes := dialects.has_backslashes(data):
        data = memoryview(dialects.hide_escapes(bytes(data)))
    separator = options.separator and _SPELLED.get(options.separator, options.separator)
    if declared := re.match(rb'"?sep=([ -~\t])"?(?=\r?\n)', data):  # Excel's convention
        data, separator = data[declared.end() :], separator or declared[1].decode()
    separator = separator or find_separator(data)
    first = sample(data, separator)
    check_width(data, max((len(row) for _, row in first), default=0))
    start, header, notes = find_start([row for _, row in first], options.header, options.missing)
    body = first[start + header :]
    rows = [row for _, row in body if filled(row)]
    if not rows:
        raise ValueError("there are no rows of data. If the first line is one, pass --no-header.")
    names = _names(first[start][1], rows) if header else None
    notation = find_notation(rows, separator, options.decimal, options.missing)
    decimal = notation.decimal

    width = len(names) if names else usual_width(rows)
    fewest = max(i for i, name in enumerate(names, 1) if name or i == 1) if names else width
    text = Body(data, separator, body[0][0], fewest, width, decimal)
    fields = text.check(body)
    label = next((name for name, mark in SEPARATORS.items() if mark == separator), repr(separator))
    notes = [f"{label}-separated text", *notes]
    notes += [encoding] if not encoding.startswith("UTF-8") else []
    notes += ["a block for each item"] if blocks else []
    notes += ["decimal commas"] if decimal == "," else []
    grid = Grid(
        pd.DataFrame([(row + [""] * width)[:width] for row in rows], dtype=object),
        names,
        notes,
        notation,
        text.locate,
        separator,
        bom=encoding != "UTF-8",
    )
    kinds = _quick_kinds(grid, find_ids) if find_ids else {}
    cells = text.parse(fields, kinds)
    if backslashes:
        cells, names = dialects.with_quotes(cells), names and [*map(dialects.show_quotes, names)]
    source = TextSource(
        original, encoding, separator, backslashes, text.first_line, len(cells), suffix
    )
    return tidy(replace(grid, cells=cells, names=names, source=None if blocks else source))


def _names(header: list[str], rows: list[list[str]]) -> list[str]:
    names = [unguard(name.strip()) for name in header]
    if names[0] == "#" and len(names) == usual_width(rows) + 1:  # As numpy.savetxt writes it
        return names[1:]
    if all(len(row) == len(names) + 1 for row in rows) and any(row[-1].strip() for row in rows):
        labels = [row[0] for row in rows]
        counted = labels == [str(number + 1) for number in range(len(rows))]
        if counted or (len(set(labels)) == len(labels) and not any(map(is_number, labels))):
            return ["", *names]  # R gives its row names no heading.
    return names


def _quick_kinds(first: Grid, find_ids: FindIds) -> dict[int, Kind]:
    """How each column can be parsed, to judge by the first rows."""
    if is_empty(first.cells[0]).all():
        return {}  # `tidy` may drop this column, and so shift the positions of the ids.
    ids, unused = find_ids(tidy(first))
    kinds = {}
    for column, cells in first.cells.items():
        if column in ids:
            kinds[column] = Kind.ID if all(map(INTEGER.fullmatch, cells)) else Kind.TEXT
        elif column in unused:
            kinds[column] = Kind.UNUSED
        else:
            kinds[column] = Kind.TEXT if first.notation.numbers(cells)[1].any() else Kind.NUMBER
    return kinds
