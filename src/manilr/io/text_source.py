"""Rewriting single cells of delimited text, and no other byte of it."""

import codecs
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import IO

from manilr.io.digits import commonest
from manilr.io.formulas import guard
from manilr.io.sources import CannotCopy, Fill
from manilr.io.writing import TEXT_SUFFIXES

# What precedes the first record: byte-order marks, and Excel's line that names the separator
_PREFACE = re.compile(r'\ufeff*(?:"?sep=[ -~\t]"?(?=[\r\n]))?')
_LINE_END = re.compile(r"\r\n?|\n")
_PROMISES = {".csv": (",", ";"), ".tsv": ("\t",)}


@dataclass(frozen=True)
class TextSource:
    """A file of delimited text. A row's place is its number among the records from `first_line`.

    Attributes
    ----------
    data : memoryview
        The file's own bytes, in `encoding`.
    backslashes : bool
        Whether a backslash escapes a quote.
    suffix : str
        That of the file's name.
    """

    data: memoryview
    encoding: str
    separator: str
    backslashes: bool
    first_line: int
    height: int
    suffix: str

    def suits(self, suffix: str) -> bool:
        promised = _PROMISES.get(suffix, (self.separator,))
        return suffix in TEXT_SUFFIXES and (suffix == self.suffix or self.separator in promised)

    def write(self, file: IO[bytes], fills: list[Fill]) -> list[str]:
        codec = self._codec()
        text = str(self.data, codec)
        spans = list(self._rows(text))
        if len(spans) != self.height or text.encode(codec) != self.data:
            raise CannotCopy("the line ends or the encoding cannot be kept as they are")
        examples = {row for fill in fills for row in fill.examples.tolist()}
        cells_of = {row: self._split(text[slice(*spans[row])]) for row in examples}
        changes = defaultdict(list)
        for fill in fills:
            dress = self._dresser([cells_of[row][fill.column] for row in fill.examples.tolist()])
            for row, value in zip(fill.rows.tolist(), fill.values.tolist(), strict=True):
                if value in fill.spelled_in:
                    cell = cells_of[fill.spelled_in[value]][fill.column]
                else:
                    cell = dress(str(guard(value)) if fill.are_labels else fill.style.spell(value))
                changes[row].append((fill.column, cell))
        pieces, done = [], 0
        for row in sorted(changes):
            start, end = spans[row]
            cells = self._split(text[start:end])
            for column, cell in changes[row]:
                cells += [""] * (column + 1 - len(cells))
                if self.separator == " " and column and not cell[0].isspace():
                    cell = f" {cell}"
                cells[column] = cell
            pieces += [text[done:start], self.separator.strip(" ").join(cells)]
            done = end
        file.write("".join([*pieces, text[done:]]).encode(codec))
        return []

    def _codec(self) -> str:
        """One that leaves a byte-order mark in the text, so that it is written as it was."""
        name = codecs.lookup(self.encoding).name.removesuffix("-sig")
        if name in ("utf-16", "utf-32"):
            big = bytes(self.data[:4]).startswith((codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE))
            return f"{name}-{'be' if big else 'le'}"
        return name

    @cached_property
    def _cell(self) -> re.Pattern[str]:
        """A cell as it was typed. Where spaces separate cells, they count as a cell's start."""
        escape = r'\\[\\"]|' if self.backslashes else ""
        quoted = rf'"(?:{escape}[^"]|"")*+"'
        if self.separator == " ":
            return re.compile(rf"[ \t]*+(?=[^\r\n\x1a])(?:{quoted})?+[^ \t\r\n\x1a]*+")
        rest = rf"(?:(?!{re.escape(self.separator)})[^\r\n\x1a]|\x1a(?!\Z))*+"
        return re.compile(rf"(?: *+{quoted})?+{rest}")

    def _rows(self, text: str) -> Iterator[tuple[int, int]]:
        """Where each row starts and ends, without its line end."""
        cell, mark = self._cell.pattern, re.escape(self.separator.strip(" "))
        record = re.compile(rf"{cell}(?:{mark}{cell})*+[ \t]*+")
        blanks = " " if self.separator == "\t" else " \t"
        at, size = _PREFACE.match(text).end(), len(text.removesuffix("\x1a"))  # type: ignore[union-attr]
        for _ in range(self.first_line - 1):
            at = _LINE_END.search(text, at).end()  # type: ignore[union-attr]
        while at < size:
            end = _line_end(text, at, size)
            if text.find('"', at, end) >= 0 and (found := record.match(text, at)):
                end = _line_end(text, found.end(), size)
            if text[at:end].strip(blanks):
                yield at, end
            at = end + 1

    def _split(self, record: str) -> list[str]:
        if self.separator == " ":
            cells = self._cell.findall(record)
            return [*cells, record[sum(map(len, cells)) :]]
        if '"' not in record:
            return record.split(self.separator)
        cells, at = [], 0
        while at <= len(record) and (found := self._cell.match(record, at)):
            cells.append(found[0])
            at = found.end() + len(self.separator)
        return cells

    def _dresser(self, examples: list[str]) -> Callable[[str], str]:
        """What gives a cell the quotes and the padding of `examples`."""
        quoted = commonest((cell.lstrip().startswith('"') for cell in examples), False)
        befores = [cell[: len(cell) - len(cell.lstrip())] for cell in examples]
        afters = [cell[len(cell.rstrip()) :] for cell in examples]
        before, after = (min(spaces, key=len, default="") for spaces in (befores, afters))
        widths = set(map(len, examples))
        aligned = len(widths) == 1 and len({*zip(befores, afters, strict=True)}) > 1
        width = widths.pop() if aligned else 0
        justify = str.rjust if len(set(befores)) > 1 else str.ljust

        def dress(cell: str) -> str:
            if quoted or any(mark in cell for mark in (self.separator, '"', "\r", "\n")):
                cell = cell.replace("\\", "\\\\") if self.backslashes else cell
                cell = '"' + cell.replace('"', '""') + '"'
            return justify(before + cell + after, width)

        return dress


def _line_end(text: str, start: int, size: int) -> int:
    found = _LINE_END.search(text, start)
    return found.start() if found else size
