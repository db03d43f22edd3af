"""Deciding what each column of a table holds, by its type, its values and its name."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from manilr.support.types import Array
from manilr.support.wording import brief
from manilr.tabular import codes, times, units
from manilr.tabular.names import Hint, hint_of, nitric_oxide
from manilr.tabular.notation import Notation, hashable
from manilr.tabular.roles import Column, Doubt, Remedy, Role

_CELLS_JUDGED = 100  # of text, for its spelling
_MOST_LABEL_WORDS = 5


def describe(cells: Sequence[pd.Series], names: Sequence[str], notation: Notation) -> list[Column]:
    """The role of each column of a table's rows of data. A column without a name has ""."""
    columns = [describe_one(*pair, notation) for pair in zip(cells, names, strict=True)]
    if any(names) and not names[0]:  # the index of pandas or R, of whatever type
        columns[0] = Column("", Role.ID, columns[0].holes)
    for at in nitric_oxide(names):
        if columns[at].values is not None:
            columns[at] = replace(columns[at], role=Role.MEASUREMENT, doubt=None)
    quantities = [c.values for c in columns if c.role.is_quantity and c.values is not None]
    others, suspects = codes.Quantities(quantities), {}
    for at, column in enumerate(columns):
        if column.role is not Role.COUNT or not column.name or column.values is None:
            continue
        if verdict := codes.unnamed_code(column.name, column.values, others):
            suspects[at] = replace(column, role=verdict[0], doubt=verdict[1])
    if len(suspects) > max(3, len(quantities) / 2):  # Then that is just what the data is like.
        return columns
    return [suspects.get(at, column) for at, column in enumerate(columns)]


def describe_one(cells: pd.Series, name: str, notation: Notation) -> Column:
    """The role of a column, as far as it shows without the others."""
    if cells.dtype.kind in "mM" or isinstance(cells.dtype, pd.PeriodDtype):
        return Column(name, Role.TIME, int(cells.isna().sum()))
    if cells.dtype.kind == "b" or isinstance(cells.dtype, pd.CategoricalDtype):
        return Column(name, Role.CATEGORY, int(cells.isna().sum()))
    values, words = notation.numbers(cells)
    seen = values[~np.isnan(values)]
    holes = len(values) - len(seen) - int(words.sum())
    if words.sum() > len(seen):
        return _describe_text(cells, name, notation, words, holes)
    seen = seen[np.isfinite(seen)]  # The caller refuses an infinity, and can say where it is.
    whole = all(np.array_equal(part, np.round(part)) for part in (seen[:_CELLS_JUDGED], seen))
    as_code = whole and codes.is_spelled_as_code(cells, seen)
    role, doubt = Role.COUNT if whole and seen.size and seen.min() >= 0 else Role.MEASUREMENT, None
    if times.counts_time(name, seen, whole):
        role = Role.TIME
    elif as_code:
        role = Role.ID
    elif whole and name and (verdict := codes.named_code(name, seen)):
        role, doubt = verdict
    if role is Role.ID and notation.missing:  # An id of 99 is no marker.
        unmarked, words = Notation(notation.decimal).numbers(cells)
        holes = int(np.isnan(unmarked).sum() - words.sum())
    exact = not (as_code and np.abs(seen).max() >= 2**53)
    stray = _first(cells, words) if role.is_quantity else None
    return Column(name, role, holes, values if exact else None, stray, doubt=doubt)


def as_quantity(cells: pd.Series, name: str, notation: Notation) -> Column:
    """A column that is known to be a measurement, whatever it looks like."""
    values, words = notation.numbers(cells)
    unit = None
    if words.any() and (amounts := units.read_amounts(cells, notation)):
        (values, unit), words = amounts, np.zeros_like(words)
    holes = int(np.isnan(values).sum() - words.sum())
    return Column(name, Role.MEASUREMENT, holes, values, _first(cells, words), unit)


def _first(cells: pd.Series, words: Array) -> tuple[int, str] | None:
    return (int(words.argmax()), str(cells.iloc[words.argmax()])) if words.any() else None


def _describe_text(
    cells: pd.Series, name: str, notation: Notation, words: Array, holes: int
) -> Column:
    first = cells.iloc[np.flatnonzero(words)[:_CELLS_JUDGED]]
    texts = [str(cell).strip() for cell in first]
    if times.are_times(texts):
        return Column(name, Role.TIME, holes)
    # Only holes make it worth taking cells such as "5 A" for amounts.
    amounts = holes and units.has_unit(texts[0]) and hint_of(name) is Hint.NOTHING
    if amounts and (column := as_quantity(cells, name, notation)).unit:
        return column
    filled = len(cells) - holes
    doubt = _meant_as_numbers(texts, filled - int(words.sum()))
    if not pd.api.types.is_scalar(first.iloc[0]):
        role = Role.NOTE
    elif hint_of(name) in (Hint.ID, Hint.LONG_CODE):
        role, doubt = Role.ID, None
    elif np.median([len(text.split()) for text in texts]) > _MOST_LABEL_WORDS:
        role = Role.NOTE
    else:
        role = Role.ID if 2 * hashable(cells[words]).nunique() > filled else Role.CATEGORY
    return Column(name, role, holes, doubt=doubt)


def _meant_as_numbers(texts: list[str], numbers: int) -> Doubt | None:
    """`texts` are the first words of a column of text, which holds so many `numbers` too."""
    cell, passes = brief(texts[0]), "so it passes through as text"
    if all(map(units.has_unit, texts)):
        return Doubt(f"has units in its cells, as in {cell!r}, {passes}", Remedy.RESPELL)
    marks = [Notation(mark) for mark in ".,"]
    if all(
        units.is_decorated(x) or units.has_unit(x) or any(m.number(x) is not None for m in marks)
        for x in texts
    ):
        return Doubt(f"has cells such as {cell!r}, {passes}", Remedy.RESPELL)
    if numbers > 1 and len(set(texts)) == 1:
        return Doubt(f"mostly holds {cell!r}, {passes}", Remedy.MARK_MISSING, cell)
    return None
