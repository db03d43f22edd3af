"""Parsing the data rows of delimited text with pandas' C parser, in pieces on several threads."""

import io
import os
import re
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice, pairwise

import numpy as np
import pandas as pd

from manilr.io.grid import is_empty
from manilr.io.header import filled
from manilr.io.text import STAND_IN, records

# How a column may be parsed. A column that is given none of these is read as Python strings.
ID, NUMBER, TEXT = "integers, if all are spelled plainly", "numbers", "stripped text"
UNUSED = "zeros, to keep the place of a column that nobody reads"
_DTYPE_KINDS = {ID: "iu", NUMBER: "iuf", TEXT: "O", UNUSED: "i"}

_PIECE_BYTES = 1 << 23
_MOST_THREADS = 8
_CACHE_BYTES = 1 << 18


@dataclass(frozen=True)
class Body:
    """The records from `first_line` on, each of which must have `fewest` to `width` cells."""

    data: bytes
    separator: str
    first_line: int
    fewest: int
    width: int
    decimal: str

    def locate(self, row: int) -> str:
        """The line that a parsed row came from."""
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

    def parse(self, fields: int, kinds: dict[int, str], split: bool = True) -> pd.DataFrame:
        """Read all records. A column that turns out not to be of its kind is read as `TEXT`."""
        ends = islice(re.finditer(rb"\r\n?|\n", self.data), self.first_line - 1)
        cuts = [max((end.end() for end in ends), default=0)]
        step = max(_PIECE_BYTES, 20_000 * fields)
        while split and 0 < (cut := self.data.find(b"\n", cuts[-1] + step) + 1) < len(self.data):
            cuts.append(cut)
        spans = pairwise([*cuts, len(self.data)])
        pool = ThreadPoolExecutor(min(_MOST_THREADS, os.cpu_count() or 1))
        try:
            pieces = list(pool.map(lambda span: self._piece(span, fields, kinds), spans))
        except pd.errors.ParserError as error:
            if (needed := self.check(self._records())) > fields:
                return self.parse(needed, kinds, split)
            if len(cuts) > 1:  # A cut fell on a line break inside quotes.
                return self.parse(fields, kinds, split=False)
            last = max(line for line, _ in self._records())
            raise ValueError(f"line {last}: a quote is never closed.") from error
        finally:
            pool.shutdown(cancel_futures=True)
        cells = pd.concat([frame for frame, _, _ in pieces], ignore_index=True)
        failed = {column for _, columns, _ in pieces for column in columns}
        failed |= {c for c, kind in kinds.items() if cells[c].dtype.kind not in _DTYPE_KINDS[kind]}
        if failed:
            return self.parse(fields, kinds | dict.fromkeys(failed, TEXT), split)
        if fields > self.width or not all(regular for _, _, regular in pieces):
            self.check(self._records())
        return cells.iloc[:, : self.width]

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        for line, row in records(self.data, self.separator):
            if line >= self.first_line and (len(row) > 1 or filled(row)):
                yield line, row

    def _piece(
        self, span: tuple[int, int], fields: int, kinds: dict[int, str]
    ) -> tuple[pd.DataFrame, list[int], bool]:
        """Some rows, the columns in which ids lost their spelling, and whether no row is short."""
        # A made-up first row fixes the width, and makes pandas infer text where it is wanted:
        # that is several times faster than asking for text with `dtype`.
        lead = self.separator.join("x" if kinds.get(c) == TEXT else "0" for c in range(fields))
        data = b"".join([lead.encode(), b"\n", memoryview(self.data)[slice(*span)]])
        mark = self.separator
        if len(mark.encode()) > 1:
            data, mark = data.replace(mark.encode(), STAND_IN.encode()), STAND_IN
        quoted = b'"' in data
        # Only where every separator ends a cell does a count of them reveal a ragged row.
        countable = mark != " " and not quoted
        skipped = [column for column, kind in kinds.items() if kind == UNUSED and countable]
        cells = pd.read_csv(
            io.BytesIO(data),
            sep=r"\s+" if mark == " " else mark,
            header=None,
            usecols=sorted(set(range(fields)) - set(skipped)) if skipped else None,
            dtype={column: object for column in range(fields) if column not in kinds} or None,
            decimal=self.decimal,
            keep_default_na=False,
            na_values={column: ["", "NA"] for column, kind in kinds.items() if kind == NUMBER},
            skipinitialspace=b" " in data,  # It costs the parser its fastest loop.
            low_memory=False,
        )
        # pandas pads a short row in silence, which leaves its last cell empty.
        if countable:
            found = sum(int(np.count_nonzero(codes == ord(mark))) for codes in _blocks(data))
            regular = found == len(cells) * (fields - 1)
        else:
            regular = not is_empty(cells[fields - 1]).any()

        spaced = quoted or any(space.encode() in data for space in " \t" if space != mark)
        for column in range(fields):
            kind = kinds.get(column)
            if kind == UNUSED:
                cells[column] = np.int8(0)
            if kind in (TEXT, None) and quoted and mark != self.separator:
                cells[column] = cells[column].str.replace(STAND_IN, self.separator)
            if kind == TEXT and spaced:
                cells[column] = cells[column].str.strip()
        ids = [column for column, kind in kinds.items() if kind == ID]
        padded = ids if ids and _has_padded_integer(data, mark) else []
        return cells.iloc[1:].sort_index(axis=1), padded, regular


def _blocks(data: bytes, overlap: int = 0) -> Iterator[np.ndarray]:
    """The bytes as arrays that are small enough to stay in the processor's cache."""
    codes = np.frombuffer(data, np.uint8)
    for start in range(0, len(data), _CACHE_BYTES):
        yield codes[start : start + _CACHE_BYTES + overlap]


def _has_padded_integer(data: bytes, separator: str) -> bool:
    """Whether some cell starts like 007, +7 or -0, a spelling that parsing would lose."""
    signs = b"+" in data or b"-" in data
    opens_cell = np.zeros(256, bool)
    opens_cell[list(b'\r\n\t "' + separator.encode())] = True
    for codes in _blocks(data, overlap=2):
        digit = codes - ord("0") < 10  # Smaller codes wrap around.
        zero = codes == ord("0")
        odd = zero[1:-1] & digit[2:]
        if signs:
            odd |= (codes[1:-1] == ord("+")) | ((codes[1:-1] == ord("-")) & zero[2:])
        odd &= ~digit[:-2]
        if odd.any() and opens_cell[codes[:-2][odd]].any():
            return True
    return False
