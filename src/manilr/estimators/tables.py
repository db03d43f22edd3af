"""Users' tables as matrices of floats, checked as scikit-learn does, and the units of columns.

Every column of an array is data. Of a frame, `manilr.tabular` says which columns and rows are.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from sklearn.utils.validation import check_array, validate_data

from manilr.observations.numbers import as_numbers, check_finite
from manilr.support.checks import warn
from manilr.support.summary import MAD_TO_SIGMA
from manilr.support.types import Array, Pair
from manilr.support.wording import brief, listing
from manilr.tabular import frames
from manilr.tabular.cautions import warn_of_doubts, warn_of_holes
from manilr.tabular.columns import as_quantity, describe
from manilr.tabular.notation import AmbiguousDecimal, Notation
from manilr.tabular.roles import Column, Doubt, Remedy, Role, Rows
from manilr.tabular.rows import find_rows
from manilr.tabular.types import codes_of

# What `read_to_fit` records in a model, as private attributes that its file must keep
KEPT = ("numbering", "decimal", "symbols")

# The labels of some columns of a frame, by position
Labels = dict[int, tuple[Any, ...]]

_ADVICE = {
    Remedy.INCLUDE: "To use a column of numbers all the same, pass the numbers as an array.",
    Remedy.EXCLUDE: "If it is not data, drop it or make it a category.",
    Remedy.RESPELL: "To use it, convert its cells to plain numbers.",
    Remedy.MARK_MISSING: "To use it, replace such cells with NaN.",
}


@dataclass(frozen=True, eq=False)
class Table:
    """What an estimator was given, and the numbers in it.

    Attributes
    ----------
    frame : DataFrame or None
        `given` as pandas' own, unless it is an array.
    columns : array of int
        The positions of the columns that `values` holds.
    values : array
        With NaN in the holes, and with every row.
    parsed : dict
        Those of `columns` that had to be read one by one, by position.
    categories : dict
        Those of `columns` that hold labels. `values` has each cell's place among these.
    """

    given: Any
    frame: pd.DataFrame | None
    width: int
    columns: Array
    values: Array
    rows: Rows
    notation: Notation = field(default_factory=Notation)
    parsed: dict[int, Column] = field(default_factory=dict)
    categories: Labels = field(default_factory=dict)

    def others(self, but: Sequence[int] | Array = ()) -> dict[int, Column]:
        """What the frame's remaining columns are, by position."""
        if self.frame is None or len(self.columns) == self.width:
            return {}
        rest = np.setdiff1d(np.arange(self.width), [*self.columns, *but]).tolist()
        found = _described(self.frame.iloc[self.rows.data, rest], self.notation)
        return dict(zip(rest, found, strict=True))

    def labels(self) -> Array | None:
        """The remaining columns side by side: their numbers, or NaN where they have none."""
        if not (rest := self.width - len(self.columns)):
            return None
        labels = np.full((len(self.values), rest), np.nan)
        for k, column in enumerate(self.others().values()):
            if column.values is not None:
                labels[self.rows.data, k] = column.values
        return labels

    def with_values(self, values: Array) -> Any:
        """A copy of the frame that was given, with these numbers in place of `values`."""
        columns = zip(self.columns.tolist(), np.ascontiguousarray(values.T), strict=True)
        return frames.with_columns(self.given, dict(columns))

    def warn_of_holes_in_columns(self, but: Sequence[int] | Array = ()) -> None:
        """Say which of the remaining columns have holes."""
        warn_of_holes(list(self.others(but).values()), _ADVICE)

    def warn_of_holes_in_rows(self) -> None:
        """For an estimator that leaves the rows that are not data as they are."""
        numbers = ~np.isin(self.columns, list(self.categories))
        if holed := [row for row in self.rows.aside if np.isnan(self.values[row, numbers]).any()]:
            warn(f"Holes stay in the rows that are not data: {self._list_rows(holed)}.")

    def warn_of_rows_kept(self) -> None:
        """For an estimator that answers for every row."""
        if self.rows.aside:
            rows = self._list_rows(list(self.rows.aside))
            warn(f"These rows are not data, but count as samples until you drop them: {rows}.")

    def _list_rows(self, rows: list[int]) -> str:
        assert self.frame is not None
        return listing([f"{self.frame.index[row]} ({self.rows.aside[row]})" for row in rows])


def read_to_fit(
    model: Any,
    X: Any,
    *,
    flags: bool = False,
    choose: Callable[[pd.DataFrame, list[Column], Notation], Labels] | None = None,
) -> Table:
    """The quantities in `X`, and with `flags` its booleans. `model` records how `X` looks.

    `choose` sees a frame's rows of data. It may change the columns' roles, and add categories.
    """
    cells = _validated(model, X, reset=True)
    model._numbering = _numbering(cells, cells.shape[1])
    model._decimal, model._symbols = None, None
    if not isinstance(cells, pd.DataFrame):
        return _from_array(X, cells, np.arange(cells.shape[1]))
    if cells.attrs.get(frames.DESCRIBED):
        notation, rows = Notation(certain=False), Rows(len(cells))
        others = {"category": Role.CATEGORY, "object": Role.TIME}
        roles = (others.get(x.name, Role.MEASUREMENT) for x in cells.dtypes)
        found = [Column(str(name), role, 0) for name, role in zip(cells, roles, strict=True)]
    else:
        notation, unreadable = _notation(cells)
        rows = _rows(cells, notation)
        found = [_usable(x) for x in _described(cells.iloc[rows.data], notation)]
        found = [unreadable.get(at, column) for at, column in enumerate(found)]
    labels = choose(cells.iloc[rows.data], found, notation) if choose else {}
    warn_of_doubts(found, _ADVICE)
    kinds = zip(found, cells.dtypes, strict=True)
    chosen = np.flatnonzero([x.role.is_quantity or (flags and y.kind == "b") for x, y in kinds])
    table = _from_frame(
        X, cells, np.union1d(chosen, list(labels)).astype(int), rows, notation, labels
    )
    model._decimal = notation.decimal if notation.certain else None
    model._symbols = _symbols(table) or None
    return table


def read(model: Any, X: Any, columns: Array | None, labels: Labels | None = None) -> Table:
    """These `columns` of `X`, or all, which must look like the table that `model` was fitted on."""
    cells = _validated(model, X, reset=False)
    columns = np.arange(cells.shape[1]) if columns is None else columns
    if not isinstance(cells, pd.DataFrame):
        if labels:
            raise ValueError("The model was fitted on a frame with categories, so X must be one.")
        return _from_array(X, cells, columns)
    _check_order(cells, model._numbering)
    if model._decimal:
        notation = Notation(model._decimal)
    else:
        notation, unreadable = _notation(cells.iloc[:, np.setdiff1d(columns, list(labels or ()))])
        for column in unreadable.values():
            assert column.doubt
            raise ValueError(f"The column {column.name} {column.doubt.finding}.")
    rows = Rows(len(cells)) if cells.attrs.get(frames.DESCRIBED) else _rows(cells, notation)
    table = _from_frame(X, cells, columns, rows, notation, labels or {})
    fitted = dict(model._symbols or ())
    for at, symbol in _symbols(table):
        if fitted.get(at, symbol) != symbol:
            name = table.parsed[at].name
            raise ValueError(f"The column {name} is in {symbol}, and was fitted in {fitted[at]}.")
    return table


def _validated(model: Any, X: Any, *, reset: bool) -> Any:
    """`X` as an array or a pandas frame. `reset` records its width and names."""
    if scipy.sparse.issparse(X):
        raise TypeError(
            f"{type(model).__name__} takes dense data with NaN in the gaps. For a sparse matrix, "
            "use manilr.complete or manilr.decompose."
        )
    X = frames.as_pandas(X)
    if np.ma.isMaskedArray(X):
        X = as_numbers(X, "X", None)
    elif not isinstance(X, pd.DataFrame):
        cells = check_array(X, dtype=None, ensure_all_finite=False, estimator=model)
        X = np.where(pd.isna(cells), np.nan, cells) if cells.dtype == object else cells
    elif any(dtype.kind == "c" for dtype in set(X.dtypes)):
        raise ValueError("X is complex. Only real matrices are supported.")
    validate_data(model, X, reset=reset, skip_check_array=True)
    return X


def _numbering(X: Any, width: int) -> Array:
    """What columns without names go by: a DataFrame's integer labels, or else their positions."""
    labelled = isinstance(X, pd.DataFrame) and X.columns.inferred_type == "integer"
    return np.array(X.columns.tolist()) if labelled else np.arange(width)


def _check_order(X: pd.DataFrame, fitted: Array) -> None:
    """scikit-learn compares the names of columns with the fit's only if they are text."""
    found = _numbering(X, len(fitted))
    if set(found) == set(fitted) and not np.array_equal(found, fitted) and found[0] in X.columns:
        raise ValueError(f"The columns must be in the fit's order, which begins {fitted[:5]}.")


def _notation(frame: pd.DataFrame) -> tuple[Notation, dict[int, Column]]:
    """How the frame spells numbers, and the columns that cannot be read because that is unclear."""
    with suppress(AmbiguousDecimal):
        return frames.notation_of(frame), {}
    unreadable = {}
    for at, name in enumerate(frame.columns):
        try:
            frames.notation_of(frame.iloc[:, [at]])
        except AmbiguousDecimal as error:
            doubt = Doubt(f"cannot be read: {error.finding}", Remedy.RESPELL)
            unreadable[at] = Column(str(name), Role.NOTE, 0, doubt=doubt)
    return Notation(certain=False), unreadable


def _rows(frame: pd.DataFrame, notation: Notation) -> Rows:
    if frame.index.dtype.kind == "O" and frame.index.nlevels == 1:  # It may call a row "Total".
        labels = pd.DataFrame({"": frame.index})
        frame = pd.concat([labels, frame.reset_index(drop=True)], axis=1)
    return find_rows(frame, notation)


def _described(frame: pd.DataFrame, notation: Notation) -> list[Column]:
    return describe([x for _, x in frame.items()], list(map(str, frame.columns)), notation)


def _usable(column: Column) -> Column:
    """A file with a word among its numbers is refused. A frame may well hold such labels."""
    if column.stray is None:
        return column
    finding = f"has {brief(column.stray[1])!r} among its numbers, so it passes through as text"
    return replace(column, role=Role.NOTE, doubt=Doubt(finding, Remedy.MARK_MISSING))


def _symbols(table: Table) -> list[tuple[int, str]]:
    return [(at, column.unit.symbol) for at, column in table.parsed.items() if column.unit]


def _from_array(given: Any, cells: Array, columns: Array) -> Table:
    chosen = cells if len(columns) == cells.shape[1] else cells[:, columns]
    values = _checked(chosen, columns.tolist())
    return Table(given, None, cells.shape[1], columns, values, Rows(len(cells)))


def _from_frame(
    given: Any, frame: pd.DataFrame, columns: Array, rows: Rows, notation: Notation, labels: Labels
) -> Table:
    chosen, parsed = frame.iloc[:, columns], {}
    if not chosen.size:
        raise ValueError(f"X has {len(frame)} rows and {len(columns)} columns of numbers.")
    if frames.is_typed(chosen) and not labels:
        values = frames.as_cells(chosen)
    else:
        numeric = frame.dtypes.iloc[np.setdiff1d(columns, list(labels)).astype(int)]
        values = np.empty(chosen.shape, frames.float_type(numeric))
        for k, (name, cells) in enumerate(chosen.items()):
            if columns[k] in labels:
                values[:, k] = codes_of(cells, labels[columns[k]], notation)
                continue
            if cells.dtype.kind == "b":
                cells = pd.Series(cells.to_numpy(float, na_value=np.nan))
            column = parsed[int(columns[k])] = as_quantity(cells.iloc[rows.data], name, notation)
            if column.stray:
                row = np.arange(len(frame))[rows.data][column.stray[0]]
                raise ValueError(
                    f"X holds {brief(column.stray[1])!r} in row {row}, column {name!r}, which is "
                    "not a real number."
                )
            values[rows.data, k] = column.values
            values[list(rows.aside), k] = notation.numbers(cells.iloc[list(rows.aside)])[0]
    values = _checked(values, chosen.columns.tolist())
    return Table(given, frame, frame.shape[1], columns, values, rows, notation, parsed, labels)


def _checked(cells: Array, names: list[Any]) -> Array:
    values = check_array(cells, dtype=[np.float64, np.float32], order="C", ensure_all_finite=False)
    width = values.shape[1]
    check_finite(values, lambda at: f"row {at // width}, column {names[at % width]!r}")
    return values


def units(values: Array, *, robust: bool) -> Pair:
    """The centre and the scale of each column, which must not be empty. A constant has scale 0."""
    values = values.astype(np.float64, copy=False)
    centre = (np.nanmedian if robust else np.nanmean)(values, axis=0)
    deviations = np.abs(values - centre)
    largest = np.nanmax(deviations, axis=0)
    constant = largest <= 1e-14 * np.abs(centre)  # all that varies is rounding
    largest[constant] = 1
    scale = largest * np.sqrt(np.nanmean((deviations / largest) ** 2, axis=0))
    if robust:
        typical = MAD_TO_SIGMA * np.nanmedian(deviations, axis=0)
        scale = np.where(typical > 1e-14 * np.abs(centre), typical, scale)
    return centre, np.where(constant, 0.0, scale)
