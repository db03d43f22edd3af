"""Deciding which rows below the header are not data: units, notes and totals."""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from manilr.support.types import Array
from manilr.tabular import totals, units
from manilr.tabular.names import is_heading
from manilr.tabular.notation import Notation, hashable, is_number
from manilr.tabular.roles import RowRole, Rows

_ROWS_JUDGED = 200
_COLUMNS_JUDGED = 40
_MOST_UNIT_ROWS = 3
_MOST_END_ROWS = 50
_MOST_SEARCHED = 100_000  # rows. A longer table is a log, in which only the ends are looked at.
_DIGITS = re.compile(r"\d+")
_MARKED = re.compile(
    r"[*†‡©¹²³]|#\s|[(\[]\w{1,2}[)\]]\s|[^\W\d][^:]{0,40}:(\s|$)|(foot)?notes?$|sources?$",
    re.IGNORECASE,
)
_CITATION = re.compile(r"[^\W\d][^:]{0,40}:(\s|$)|©|[*†‡]+\s")


def is_remark(text: str) -> bool:
    """Whether a cell reads as a note: "Source: ...", "* provisional", or a sentence."""
    return bool(_MARKED.match(text.strip())) or len(text.split()) > 2


def is_footnote(row: Sequence[str], separator: str, below_note: bool) -> bool:
    """Whether a line of text with the wrong number of cells is a note, and not a broken row."""
    numbers = sum(map(is_number, row))
    if separator == " " and len(row) > 1:
        return bool(_MARKED.match(" ".join(row))) and 2 * numbers < len(row)
    if row and _MARKED.match(row[0].strip()):
        return numbers <= 1
    return not numbers and (below_note or (bool(row) and is_remark(row[0])))


def find_rows(cells: pd.DataFrame, notation: Notation) -> Rows:
    """Which rows are not data, and which are taken for data but may not be."""
    if not any(dtype.kind == "O" for dtype in cells.dtypes) or cells.empty:
        return Rows(len(cells))
    table = _Table(cells, notation)
    if not table.numeric:
        return Rows(len(cells))
    aside = dict.fromkeys(table.units(), RowRole.UNITS)
    aside |= dict.fromkeys(table.notes(len(aside)), RowRole.NOTE)
    labels = table.summary_labels()
    sums = table.totals(labels, aside)
    doubtful = dict.fromkeys(table.possible_notes(), RowRole.NOTE)
    if len(sums) > 1:  # Each section has its heading.
        aside |= {row: RowRole.NOTE for row in doubtful if row == 0 or row - 1 in sums}
    aside |= dict.fromkeys(sums, RowRole.TOTAL)
    doubtful |= {row: RowRole.TOTAL for row, x in labels.items() if totals.is_plainly_total(x)}
    doubtful = {row: role for row, role in doubtful.items() if row not in aside}
    return Rows(len(cells), dict(sorted(aside.items())), doubtful)


class _Table:
    """A table's columns of numbers and of labels, as far as a sample of its rows shows them."""

    def __init__(self, cells: pd.DataFrame, notation: Notation) -> None:
        self.notation, self.height = notation, len(cells)
        self.columns = [column for _, column in cells.items()]
        self.sample = slice(None, None, self.height // _ROWS_JUDGED + 1)
        self.numeric: list[int] = []
        self.text: list[int] = []
        self._labels: dict[int, list[str]] = {}
        for at, column in enumerate(self.columns):
            # Labels stand at the sides of a wide table.
            if column.dtype.kind in "iuf" or min(at, len(self.columns) - at) > _COLUMNS_JUDGED:
                self.numeric.append(at)
            elif column.dtype.kind == "O":
                values, words = self.read(at, self.sample)
                if words.sum() > (numbers := np.count_nonzero(~np.isnan(values))):
                    self.text.append(at)
                elif numbers:
                    self.numeric.append(at)

    def read(self, column: int, rows: Array | slice | list[int]) -> tuple[Array, Array]:
        return self.notation.numbers(self.columns[column].iloc[rows])

    def cells(self, row: int) -> dict[int, object]:
        """A row's cells, by column. Of a wide table, only those where a remark would stand."""
        first = sorted({*range(len(self.columns))[:_COLUMNS_JUDGED], *self.text[:_COLUMNS_JUDGED]})
        return {at: self.columns[at].iat[row] for at in first}

    def words(self, row: int) -> dict[int, str]:
        """Those of its cells that are text."""
        texts = ((at, cell) for at, cell in self.cells(row).items() if isinstance(cell, str))
        return {at: text.strip() for at, text in texts if self.notation.number(text) is None}

    @cached_property
    def without_numbers(self) -> Array:
        """The rows that have nothing but words and holes in the columns of numbers."""
        typed = {at: self.columns[at].dtype.kind in "iuf" for at in self.numeric}
        first, *others = sorted(self.numeric, key=lambda at: not typed[at])  # Those are quicker.
        if typed[first] and not self.notation.missing:
            rows = np.flatnonzero(self.columns[first].isna())
        else:
            rows = np.flatnonzero(np.isnan(self.read(first, slice(None))[0]))
        for at in others:
            rows = rows[np.isnan(self.read(at, rows)[0])] if rows.size else rows
        return rows

    @cached_property
    def judged(self) -> Array:
        """A sample of the rows that have numbers."""
        return np.setdiff1d(np.arange(*self.sample.indices(self.height)), self.without_numbers)

    def labels(self, column: int) -> list[str]:
        """Some of the labels that the rows of data have in a column."""
        if column not in self._labels:
            cells = self.columns[column].iloc[self.judged]
            self._labels[column] = [x.strip() for x in cells if isinstance(x, str)]
        return self._labels[column]

    def possible_notes(self) -> Iterator[int]:
        """The rows with a label and no numbers, unless it is one of a series, as S17 is."""
        for row in self.without_numbers[-_ROWS_JUDGED:].tolist() if len(self.numeric) > 1 else ():
            if (words := self.words(row)) and not self._has_every_label(words):
                column, text = next(iter(words.items()))
                if _DIGITS.sub("0", text) not in (_DIGITS.sub("0", x) for x in self.labels(column)):
                    yield row

    def _has_every_label(self, words: dict[int, str]) -> bool:
        return len(self.text) > 1 and set(self.text) <= set(words)

    def units(self) -> list[int]:
        """The rows just below the header that have words, found nowhere else, over the numbers."""
        found: list[int] = []
        for row in self.without_numbers[:_MOST_UNIT_ROWS].tolist():
            if row > len(found) or not self._holds_units(row):
                break
            found.append(row)
        return found

    def _holds_units(self, row: int) -> bool:
        words = self.words(row)
        over = {at: word for at, word in words.items() if at not in self.text}
        if not words:  # A dash is a hole in a row with a label, and else the unit of a pure number.
            return bool(self.text) and "-" in map(str, self.cells(row).values())
        if not over or any(map(_stands_for_number, over.values())):
            return False
        if len(over) == 1 < len(words) and not re.match(r"[(\[%°]", min(over.values())):
            return False  # One word beside a label is more likely a fault in a row of data.
        return not any(word in self.labels(at) for at, word in over.items())

    def notes(self, first: int) -> list[int]:
        """The footnotes, and the remarks and headings between the rows from `first` on."""
        found: list[int] = []
        empty = set(self.without_numbers.tolist())
        start = self.height
        while start > max(first, self.height - _MOST_END_ROWS) and (
            start - 1 in empty or self._cites_a_number(start - 1)
        ):
            start -= 1
        below_gap = False
        for row in range(start, self.height):
            if not (words := self.words(row)):
                below_gap |= start > 0 and all(map(_is_null, self.cells(row).values()))
            elif found or below_gap or row not in empty or self._is_remark(words, at_end=True):
                found.append(row)
        inner = [row for row in sorted(empty) if first <= row < start][:_ROWS_JUDGED]
        return found + [row for row in inner if self._is_remark(self.words(row), at_end=False)]

    def _cites_a_number(self, row: int) -> bool:
        """As "Source: census, 2020" does, once its comma has split it."""
        words = self.words(row)
        if 0 not in words or not _CITATION.match(words[0]) or len(self.numeric) < 2:
            return False
        numbers = sum(not np.isnan(self.read(at, [row])[0][0]) for at in self.numeric)
        return numbers == 1 and not self._has_marked_labels(0)

    def _has_marked_labels(self, column: int) -> bool:
        """Whether labels such as "Plot: 7" are the rule there, and so no sign of a note."""
        labels = self.labels(column)
        return 4 * sum(bool(_MARKED.match(label)) for label in labels) > len(labels)

    def _is_remark(self, words: dict[int, str], at_end: bool) -> bool:
        """Whether a row without numbers is a note, and not a sample of which nothing is known."""
        if not words:
            return False
        column, text = next(iter(words.items()))
        if column not in self.text:
            return is_remark(text)
        labels = self.labels(column)
        if text in labels:
            return False
        if not at_end and len(words) == 1 and is_heading(text.partition("(")[0]):
            return True  # A second header, over the labels alone
        if _MARKED.match(text) and not self._has_marked_labels(column):
            return True
        if not labels or self._has_every_label(words):
            return False
        if at_end and is_remark(text) and len(text) > max(map(len, labels)):
            return True
        # A heading such as "Europe" lacks the code that every country has.
        lacking = [at for at in self.text if at not in words]
        numbered = _DIGITS.search(text)
        return not numbered and any(self.read(at, self.judged)[1].all() for at in lacking)

    def summary_labels(self) -> dict[int, str]:
        """The rows that are called a total, a mean or the like, unless that is just a category."""
        rows = np.arange(min(self.height, _MOST_SEARCHED))
        if self.height > _MOST_SEARCHED:
            rows = np.r_[:_MOST_END_ROWS, self.height - _MOST_END_ROWS : self.height]
        found: dict[int, str] = {}
        for at in dict.fromkeys([*self.text[:_COLUMNS_JUDGED], 0]):
            if self.columns[at].dtype.kind == "O":
                codes, cells = pd.factorize(hashable(self.columns[at].iloc[rows]))
                labels = [totals.plain_label(x) if isinstance(x, str) else "" for x in cells]
                named = np.isin(codes, [k for k, x in enumerate(labels) if totals.is_summary(x)])
                if named.sum() <= max(8, len(rows) / 4):
                    found = {int(rows[k]): labels[codes[k]] for k in np.flatnonzero(named)} | found
        return found

    def totals(self, labels: dict[int, str], aside: Iterable[int]) -> list[int]:
        """The rows with such `labels` that bear them out, and any other total at either end."""
        if not labels and self.height > _MOST_SEARCHED:
            return []
        kept = np.ones(self.height, bool)
        kept[[row for row in aside if row not in labels]] = False
        kept[[row for row in self.without_numbers.tolist() if row not in labels]] = False
        rows = np.flatnonzero(kept)
        ends = [at for at in (0, len(rows) - 1) if len(rows) > 2 and self._stands_out(rows[at])]
        if len(rows) < 3 or not (labels or ends):
            return []
        columns = self.numeric[:_COLUMNS_JUDGED]
        values = np.column_stack([self.read(at, rows)[0] for at in columns]).astype(np.float64)
        values[np.abs(values) > 1e100] = np.nan  # Their squares would overflow.
        named = {int(np.searchsorted(rows, row)): label for row, label in labels.items()}
        found = totals.labelled_totals(values, named)
        for at in set(ends) - found:
            if totals.is_total(values[at], np.delete(values, [at, *found], axis=0)):
                found.add(at)
        return rows[sorted(found)].tolist()

    def _stands_out(self, row: int) -> bool:
        """A quick test of an unnamed total: it has a label or a gap, and the largest values."""
        if not self.text and not self.words(row) and not _is_null(self.columns[0].iat[row]):
            return False
        larger = smaller = 0
        for at in self.numeric[:_COLUMNS_JUDGED]:
            size = abs(self.read(at, [row])[0][0])
            largest = np.fmax.reduce(np.abs(self.read(at, self.sample)[0]))
            larger, smaller = larger + (size >= largest), smaller + (size < largest)
        return larger >= max(smaller, 1)


def _is_null(cell: object) -> bool:
    return not cell.strip() if isinstance(cell, str) else pd.isna(cell) is True


def _stands_for_number(word: str) -> bool:
    """As a spreadsheet's #DIV/0! does, and <5."""
    return bool(re.match(r"#[A-Z#]{2}", word)) or units.is_decorated(word)
