"""A file's cells before any meaning is given to them: what every format is read into."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from manilr.io.sources import MatrixSource, Source
from manilr.support.atomic import PathLike
from manilr.support.wording import listing
from manilr.tabular.notation import Notation
from manilr.tabular.roles import RowRole


@dataclass(frozen=True)
class Grid:
    """Rows and columns of raw cells.

    Attributes
    ----------
    cells : DataFrame
        Columns are numbered from 0. The index holds each row's place in the file, as `locate`
        and `source` take it. Leave rows and columns out with `select`, which keeps their places.
    names : list of str or None
        The header.
    notes : list of str
        How the file was read, in phrases.
    locate : callable
        Says where a row is in the file, for error messages.
    separator : str or None
        Set for delimited text alone.
    bom : bool
        Whether text written back needs a byte-order mark to open as the original did.
    index_names : tuple
        The names of the leading columns that were a DataFrame's index.
    origin : int
        The number of the first row, for the program that wrote the file.
    path : path or None
        The file.
    packing : str or None
        How the file was compressed.
    source : Source or None
        What writes a copy of the file with some cells changed, if all the rest can be kept.
    places : sequence of int or None
        Each column's place in the file, if that is not its number.
    doubtful : dict
        The rows, by their place, that are taken for data but could be notes or totals.
    """

    cells: pd.DataFrame
    names: list[str] | None
    notes: list[str]
    notation: Notation
    locate: Callable[[int], str] = field(default=lambda row: f"row {row + 1}")
    separator: str | None = None
    bom: bool = False
    index_names: tuple[Any, ...] = ()
    origin: int = 1
    path: PathLike | None = None
    packing: str | None = None
    source: Source | MatrixSource | None = None
    places: Sequence[int] | None = None
    doubtful: Mapping[int, RowRole] = field(default_factory=dict)

    @property
    def width(self) -> int:
        return self.cells.shape[1]

    def select(
        self, rows: np.ndarray | slice = slice(None), columns: Sequence[int] | None = None
    ) -> "Grid":
        """Some rows, by position or mask, and some columns, which are numbered afresh."""
        cells = self.cells.iloc[rows]
        if columns is None or list(columns) == list(range(self.width)):
            return replace(self, cells=cells)
        places = self.places or range(self.width)
        return replace(
            self,
            cells=cells.iloc[:, list(columns)].set_axis(range(len(columns)), axis=1),
            names=self.names and [self.names[column] for column in columns],
            places=[places[column] for column in columns],
        )

    def name(self, column: int) -> str:
        """The column's name, or its position if it has none."""
        return (self.names and self.names[column]) or str(column + 1)

    def list_names(self, columns: Sequence[int]) -> str:
        """The first few names of `columns`, for a message."""
        return listing([self.name(column) for column in columns])

    def place(self, row: int, column: int) -> str:
        """Where a cell is, in the terms of the user's editor."""
        return f"{self.locate(self.cells.index[row])}, column {self.list_names([column])}"

    def find(self, wanted: Sequence[str]) -> list[int]:
        """The columns that the user chose, by name or else by position from 1."""
        names = self.names or []
        found = []
        for choice in wanted:
            matches = [i for i, name in enumerate(names) if name == choice] or [
                i for i, name in enumerate(names) if name.lower() == choice.strip().lower()
            ]
            if not matches and choice.isdecimal() and 1 <= int(choice) <= self.width:
                matches = [int(choice) - 1]
            if len(matches) != 1:
                raise ValueError(
                    f"{'several columns are' if matches else 'no column is'} called {choice!r}. "
                    f"Give a position, or one of: {self.list_names(range(self.width))}."
                )
            found += matches
        return found

    def numbers(self, column: int) -> np.ndarray:
        """A column that must hold numbers, with NaN where one is missing."""
        return self.checked(column, *self.notation.numbers(self.cells[column]))

    def checked(self, column: int, values: np.ndarray, words: np.ndarray) -> np.ndarray:
        """Return `values`, unless a word or an infinity is among them."""
        bad = words | np.isinf(values)
        if bad.any():
            row = int(bad.argmax())
            cell = str(self.cells[column].iloc[row])
            mark = "," if self.notation.decimal == "." else "."
            remedy = (
                f"If {mark!r} marks decimals, pass --decimal {mark}"
                if Notation(mark).number(cell) is not None and words[row]
                else f"Mend it, or if it means missing, pass --missing {cell[:40]!r}"
            )
            raise ValueError(
                f"{self.place(row, column)}: {cell[:40]!r} is not a finite number. {remedy}; "
                "if the column is not data, name it in --exclude."
            )
        return values


def distinct(names: list[str]) -> list[str]:
    """Tell repeated names apart by their positions."""
    repeated = pd.Index(names).duplicated()
    return [f"{name} ({i + 1})" if repeated[i] else name for i, name in enumerate(names)]
