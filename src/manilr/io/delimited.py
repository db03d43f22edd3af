"""Reading delimited text: a sample settles the dialect, and pandas' C parser reads the rest."""

import io
import re
import warnings
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pandas as pd

from manilr.io.formulas import unguard
from manilr.io.grid import Grid, is_empty, tidy
from manilr.io.header import filled, find_start, usual_width
from manilr.io.ids import INTEGER
from manilr.io.notation import Notation, find_decimal, is_number
from manilr.io.options import ReadOptions
from manilr.io.text import SEPARATORS, STAND_IN, find_separator, records, sample, to_utf8

FindIds = Callable[[Grid], Collection[int]]


def read_delimited(data: bytes, options: ReadOptions, find_ids: FindIds | None = None) -> Grid:
    """Read text into a grid whose cells are as they were typed.

    With `find_ids`, which picks the columns of ids from the first rows, columns are parsed to
    numbers at once wherever that loses no id's spelling. That is several times faster.
    """
    data, encoding = to_utf8(data, options.encoding)
    separator = options.separator and (SEPARATORS | {"\\t": "\t"}).get(
        options.separator, options.separator
    )
    if declared := re.match(rb'"?sep=([ -~\t])"?(?=\r?\n)', data):  # Excel's convention
        data, separator = data[declared.end() :], separator or declared[1].decode()
    separator = separator or find_separator(data)
    first = sample(data, separator)
    start, header, notes = find_start([row for _, row in first], options.header, options.missing)
    body = first[start + header :]
    rows = [row for _, row in body if filled(row)]
    if not rows:
        raise ValueError("there are no rows of data. If the first line is one, pass --no-header.")
    names = _names(first[start][1], rows) if header else None
    decimal = options.decimal or find_decimal((cell for row in rows for cell in row), separator)

    width = len(names) if names else usual_width(rows)
    fewest = max(i for i, name in enumerate(names, 1) if name or i == 1) if names else width
    text = _Body(data, separator, body[0][0], fewest, width, decimal)
    fields = text.check(body)
    label = next((name for name, mark in SEPARATORS.items() if mark == separator), repr(separator))
    notes = [f"{label}-separated text", *notes]
    notes += [encoding] if not encoding.startswith("UTF-8") else []
    notes += ["decimal commas"] if decimal == "," else []
    grid = Grid(
        pd.DataFrame([(row + [""] * width)[:width] for row in rows], dtype=object),
        names,
        notes,
        Notation(decimal, options.missing),
        text.locate,
        separator,
        bom=encoding != "UTF-8",
    )
    kinds = _quick_kinds(grid, find_ids, text) if find_ids else {}
    cells = text.parse(fields, kinds)
    if b"'" in data:
        for column in cells.columns[cells.dtypes == np.dtype(object)]:
            if "'" in "".join(cells[column].to_numpy()):
                cells[column] = pd.Series([unguard(cell) for cell in cells[column]], dtype=object)
    return tidy(replace(grid, cells=cells))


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


def _quick_kinds(first: Grid, find_ids: FindIds, text: "_Body") -> dict[int, str]:
    """The dtype kinds that are acceptable for each column that need not be read as text."""
    trimmed = tidy(first)
    if trimmed.names != first.names and first.names and not first.names[0]:
        return {}  # A left margin shifts the positions that `find_ids` gives.
    ids = find_ids(trimmed)
    kinds = {}
    for column, cells in first.cells.items():
        if column in ids:
            if all(map(INTEGER.fullmatch, cells)):
                kinds[column] = "iu"
        elif not first.notation.numbers(cells)[1].any():
            kinds[column] = "iuf"
    if "iu" in kinds.values() and text.has_padded_integers():
        return {column: kind for column, kind in kinds.items() if kind != "iu"}
    return kinds


@dataclass(frozen=True)
class _Body:
    """The records from `first_line` on, each of which must have `fewest` to `width` cells."""

    data: bytes
    separator: str
    first_line: int
    fewest: int
    width: int
    decimal: str

    def _records(self) -> Iterable[tuple[int, list[str]]]:
        for line, row in records(self.data, self.separator):
            if line >= self.first_line and (len(row) > 1 or filled(row)):
                yield line, row

    def locate(self, row: int) -> str:
        lines = (f"line {line}" for line, _ in islice(self._records(), row, None))
        return next(lines, f"row {row + 1}")

    def check(self, rows: Iterable[tuple[int, list[str]]]) -> int:
        """Refuse a ragged row. Return the most cells in a row, counting empty ones at its end."""
        fields = self.width
        for line, row in rows:
            if len(row) != self.width:
                if filled(row[self.width :]) or (len(row) < self.fewest and filled(row)):
                    raise ValueError(
                        f"line {line}: expected {self.width} cells, found {len(row)}. Mend the "
                        "line, or pass --separator if the columns are split wrongly."
                    )
                fields = max(fields, len(row))
        return fields

    def has_padded_integers(self) -> bool:
        """Whether a cell may be spelled like 007, +7 or -0, which parsing would lose."""
        everything = np.frombuffer(self.data, np.uint8)
        opens_cell = np.zeros(256, bool)
        opens_cell[list(b'\r\n\t "' + self.separator.encode())] = True
        block = 1 << 18  # Small enough to stay in the cache
        if re.match(rb"0[0-9]|\+|-0", self.data):
            return True
        for start in range(0, len(everything), block):
            part = everything[start : start + block + 2]
            before, here, after = part[:-2], part[1:-1], part[2:]
            odd = ((here == ord("0")) | (here == ord("+"))) & (after - ord("0") < 10)
            odd |= (here == ord("-")) & (after == ord("0"))
            odd &= before - ord("0") >= 10
            if odd.any() and opens_cell[before[odd]].any():
                return True
        return False

    def parse(self, fields: int, kinds: dict[int, str]) -> pd.DataFrame:
        """Read all records: as text, but for the columns that come out as one of their `kinds`."""
        data, separator = self.data, self.separator
        if len(separator.encode()) > 1:
            data, separator = data.replace(separator.encode(), STAND_IN.encode()), STAND_IN
        ends = islice(re.finditer(rb"\r\n?|\n", data), self.first_line - 1)
        offset = max((end.end() for end in ends), default=0)
        try:
            cells = self._parse(data, offset, separator, fields, kinds)
        except pd.errors.ParserError as error:
            if (needed := self.check(self._records())) > fields:
                return self.parse(needed, kinds)
            last = max(line for line, _ in self._records())
            raise ValueError(f"line {last}: a quote is never closed.") from error
        kept = {column: kind for column, kind in kinds.items() if cells[column].dtype.kind in kind}
        if kept != kinds:
            return self.parse(fields, kept)

        # pandas pads a short row in silence. Counting separators is a quick way to rule that out.
        if separator == " ":
            regular = not is_empty(cells[self.width - 1]).any() and fields == self.width
        else:
            view = np.frombuffer(data, np.uint8, offset=offset)
            parts = np.array_split(view, len(view) // (1 << 18) + 1)
            found = sum(np.count_nonzero(part == ord(separator)) for part in parts)
            if b'"' in data:
                texts = (cells[column].to_numpy() for column in cells if column not in kinds)
                found -= sum("".join(column).count(separator) for column in texts)
            regular = found == len(cells) * (fields - 1) and fields == self.width
        if not regular:
            self.check(self._records())
        cells = cells.iloc[:, : self.width]
        if separator == STAND_IN and b'"' in data:
            cells = cells.replace(STAND_IN, self.separator, regex=True)
        return cells

    def _parse(
        self, data: bytes, offset: int, separator: str, fields: int, kinds: dict[int, str]
    ) -> pd.DataFrame:
        stream = io.BytesIO(data)
        stream.seek(offset)
        with warnings.catch_warnings():
            # A column of mixed types is read again as text.
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            return pd.read_csv(
                stream,
                sep=r"\s+" if separator == " " else separator,
                header=None,
                names=range(fields),
                index_col=False,
                dtype={column: object for column in range(fields) if column not in kinds},
                decimal=self.decimal,
                keep_default_na=False,
                na_values={column: ["", "NA"] for column, kind in kinds.items() if "f" in kind},
                skipinitialspace=True,
            )
