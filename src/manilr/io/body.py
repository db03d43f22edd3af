"""Parsing the data rows of delimited text with pandas' C parser, in pieces on several threads."""

import io
import re
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from enum import Enum, auto
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from manilr.io.formulas import unguard
from manilr.io.limits import check_width
from manilr.io.text import STAND_IN, records
from manilr.support.machine import usable_cores
from manilr.tabular.header import filled
from manilr.tabular.notation import is_empty, is_number
from manilr.tabular.rows import is_footnote

_PIECE_BYTES = 1 << 23
_MOST_THREADS = 8
_CACHE_BYTES = 1 << 18
_NEWLINE = re.compile(rb"\n")


class Kind(Enum):
    """How a column is parsed. One that is given no kind is read as Python strings."""

    ID = auto()  # integers, if all are spelled plainly
    NUMBER = auto()
    TEXT = auto()  # stripped
    UNUSED = auto()  # zeros, to keep the place of a column that nobody reads


_DTYPE_KINDS = {Kind.ID: "iu", Kind.NUMBER: "iuf", Kind.TEXT: "O", Kind.UNUSED: "i"}


class _Piece(NamedTuple):
    cells: pd.DataFrame
    misread: list[int]  # the columns in which ids lost their spelling
    regular: bool  # whether no row is short


@dataclass(frozen=True)
class Body:
    """The records from `first_line` on, each of which must have `fewest` to `width` cells."""

    data: memoryview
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
        """Refuse a ragged row that is no note. Return the most cells in a row, empty or not."""
        fields, in_notes, cited = self.width, False, None
        for line, row in rows:
            if len(row) == self.width:
                if in_notes and any(map(is_number, row)):
                    if cited:  # Between rows of data, its number would be taken for one of them.
                        raise self._ragged(*cited)
                    in_notes = False
            else:
                if filled(row[self.width :]) or (len(row) < self.fewest and filled(row)):
                    if not (in_notes := is_footnote(row, self.separator, in_notes)):
                        raise self._ragged(line, row)
                    if any(map(is_number, row[: self.width])):
                        cited = cited or (line, row)
                fields = max(fields, len(row))
        return fields

    def _ragged(self, line: int, row: list[str]) -> ValueError:
        return ValueError(
            f"line {line}: expected {self.width} cells, found {len(row)}. Mend the line, or pass "
            "--separator if the columns are split wrongly."
        )

    def parse(self, fields: int, kinds: dict[int, Kind], split: bool = True) -> pd.DataFrame:
        """Read all records. A column that turns out not to be of its kind is read as `TEXT`."""
        check_width(self.data, fields)
        spans = self._spans(max(_PIECE_BYTES, 20_000 * fields) if split else len(self.data))
        pool = ThreadPoolExecutor(min(_MOST_THREADS, usable_cores()))
        try:
            pieces = list(pool.map(lambda span: self._piece(span, fields, kinds), spans))
            cells = _joined([piece.cells for piece in pieces], pool)
        except pd.errors.ParserError as error:
            if (needed := self.check(self._records())) > fields:
                return self.parse(needed, kinds, split)
            if len(spans) > 1:  # A cut fell on a line break inside quotes.
                return self.parse(fields, kinds, split=False)
            last = max(line for line, _ in self._records())
            raise ValueError(f"line {last}: a quote is never closed.") from error
        finally:
            pool.shutdown(cancel_futures=True)
        failed = {column for piece in pieces for column in piece.misread}
        failed |= {c for c, kind in kinds.items() if cells[c].dtype.kind not in _DTYPE_KINDS[kind]}
        if failed:
            return self.parse(fields, kinds | dict.fromkeys(failed, Kind.TEXT), split)
        if fields > self.width or not all(piece.regular for piece in pieces):
            self.check(self._records())
        return cells.iloc[:, : self.width]

    def _spans(self, step: int) -> list[slice]:
        """The body in runs of whole lines, each of about `step` bytes."""
        ends = islice(re.finditer(rb"\r\n?|\n", self.data), self.first_line - 1)
        cuts = [max((end.end() for end in ends), default=0)]
        while newline := _NEWLINE.search(self.data, cuts[-1] + step, len(self.data) - 1):
            cuts.append(newline.end())
        return [slice(*span) for span in pairwise([*cuts, len(self.data)])]

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        for line, row in records(self.data, self.separator):
            if line >= self.first_line and (len(row) > 1 or filled(row)):
                yield line, row

    def _piece(self, span: slice, fields: int, kinds: dict[int, Kind]) -> _Piece:
        def columns_of(wanted: Kind | None) -> list[int]:
            return [column for column in range(fields) if kinds.get(column) is wanted]

        # A made-up first row fixes the width, and makes pandas infer text where it is wanted:
        # that is several times faster than asking for text with `dtype`.
        lead = ("x" if kinds.get(column) is Kind.TEXT else "0" for column in range(fields))
        data = b"".join([self.separator.join(lead).encode(), b"\n", self.data[span]])
        mark = self.separator
        if len(mark.encode()) > 1:
            data, mark = data.replace(mark.encode(), STAND_IN.encode()), STAND_IN
        quoted = b'"' in data
        # Only where every separator ends a cell does a count of them reveal a ragged row.
        countable = mark != " " and not quoted
        skipped = columns_of(Kind.UNUSED) if countable else []
        cells = pd.read_csv(
            io.BytesIO(data),
            sep=r"\s+" if mark == " " else mark,
            header=None,
            usecols=sorted(set(range(fields)) - set(skipped)) if skipped else None,
            dtype=dict.fromkeys(columns_of(None), object) or None,
            decimal=self.decimal,
            keep_default_na=False,
            na_values={column: ["", "NA"] for column in columns_of(Kind.NUMBER)},
            skipinitialspace=b" " in data,  # It costs the parser its fastest loop.
            low_memory=False,
        )
        # pandas pads a short row in silence, which leaves its last cell empty.
        if countable:
            found = sum(int(np.count_nonzero(codes == ord(mark))) for codes in _blocks(data))
            regular = found == len(cells) * (fields - 1)
        else:
            regular = not is_empty(cells[fields - 1]).any()

        for column in columns_of(Kind.UNUSED):
            cells[column] = np.int8(0)
        texts = columns_of(Kind.TEXT) + columns_of(None)
        if quoted and mark != self.separator:
            for column in texts:
                cells[column] = cells[column].str.replace(STAND_IN, self.separator)
        if quoted or any(space.encode() in data for space in " \t" if space != mark):
            for column in columns_of(Kind.TEXT):
                cells[column] = cells[column].str.strip()
        if b"'" in data:
            for column in texts:
                if cells[column].str.startswith("'").any():
                    cells[column] = cells[column].map(unguard).astype(cells[column].dtype)
        ids = columns_of(Kind.ID)
        misread = ids if ids and _has_padded_integer(data, mark) else []
        return _Piece(cells.iloc[1:].sort_index(axis=1), misread, regular)


def _joined(parts: list[pd.DataFrame], pool: ThreadPoolExecutor) -> pd.DataFrame:
    """One table. Touching new memory is slow, so each long column gets a thread."""
    if len(parts) < parts[0].shape[1]:
        return pd.concat(parts, ignore_index=True)
    columns = pool.map(lambda at: pd.concat([x[at] for x in parts], ignore_index=True), parts[0])
    return pd.DataFrame(dict(enumerate(columns)), copy=False)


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
