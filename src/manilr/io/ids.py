"""Ids, which are kept exactly: integers where that loses nothing, and text otherwise."""

import re
import unicodedata
from collections.abc import Iterable
from itertools import islice
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from manilr.io.grid import Grid
from manilr.support.checks import warn
from manilr.tabular.notation import INTEGER, MISSING, is_empty, is_number

Ids: TypeAlias = np.ndarray | pd.api.extensions.ExtensionArray

# How pandas and numpy.savetxt spell the integers in a column of floats
_WHOLE_FLOAT = re.compile(r"(0|[1-9][0-9]{0,14})\.0|[0-9]\.[0-9]{18}e\+(0[0-9]|1[0-4])")


def read_ids(
    grid: Grid, column: int, rows: np.ndarray | slice = slice(None), known_filled: bool = False
) -> Ids:
    """The ids in some `rows` of a column, none of which may be empty."""
    cells = grid.cells[column].iloc[rows]
    if cells.dtype.kind in "iu" and not cells.hasnans:
        values = cells.to_numpy()
        return values if values.dtype == np.uint64 else values.astype(np.int64, copy=False)
    if isinstance(cells.dtype, pd.StringDtype) and not _may_be_integers(cells.iloc[:1000]):
        ids, empty = cells.array, np.zeros(0, bool) if known_filled else is_empty(cells)
    else:
        codes, distinct = pd.factorize(cells)
        labels = exact_ids(distinct.tolist())
        # The code of a null is -1, which picks the appended entry.
        empty = np.append(labels.astype(object) == "", True)[codes]
        ids = labels[codes] if len(labels) else labels
    if empty.any():
        row = np.arange(len(grid.cells))[rows][empty.argmax()]
        raise ValueError(f"{grid.place(row, column)}: the id is empty.")
    return ids


def _may_be_integers(first: pd.Series) -> bool:
    return exact_ids(first).dtype != object


def exact_ids(labels: Iterable[Any]) -> np.ndarray:
    """Integers if every label is an integer in its plain spelling, and text otherwise."""
    texts = [_spell(label) for label in labels]
    if all(map(_WHOLE_FLOAT.fullmatch, texts)):
        wholes = [_spell(float(text)) for text in texts]
        texts = wholes if all(map(INTEGER.fullmatch, wholes)) else texts
    if all(map(INTEGER.fullmatch, texts)):
        integers = [int(text) for text in texts]
        for dtype in (np.int64, np.uint64):
            limits = np.iinfo(dtype)
            if limits.min <= min(integers, default=0) and max(integers, default=0) <= limits.max:
                return np.array(integers, dtype)
    return np.array(texts, dtype=object)


def match_ids(ids: Iterable[Any], known: Iterable[Any]) -> np.ndarray:
    """Give each of `ids` the type of the `known` id that is spelled the same.

    A file with the ids 42 and 007 is read as text, and one with 42 alone as integers. Pass ids
    from a second file, or from the command line, through this before asking a model about them.

    Examples
    --------
    >>> match_ids([42, 7], known=["42", "007"]).tolist()
    ['42', 7]
    """
    by_spelling = {_spell(label): label for label in _factorize(known)[1]}
    codes, distinct = _factorize(ids)
    matched = [by_spelling.get(_spell(label), label) for label in distinct]
    if any(isinstance(label, str) for label in matched):
        return np.array(matched, dtype=object)[codes]
    return exact_ids(matched)[codes]


def _factorize(ids: Iterable[Any]) -> tuple[np.ndarray, list[Any]]:
    # An array keeps its type, which is quicker. In a list, pandas would make -1 and 2**63 floats.
    column = pd.Series(ids, dtype=getattr(ids, "dtype", object))
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    return codes, distinct.tolist()


def warn_of_lookalikes(distinct: pd.Index, role: str) -> None:
    """Warn if two ids differ only in case, or in how Unicode spells the same letters."""
    if distinct.dtype.kind != "O":
        return
    by_look: dict[str, str] = {}
    for text in map(str, distinct.tolist()):
        first = by_look.setdefault(unicodedata.normalize("NFKC", text).casefold(), text)
        if first != text:
            warn(
                f"{first!a} and {text!a} count as two {role}s, though they differ only in case "
                "or Unicode form. If they are one, spell them alike."
            )
            return


def warn_of_null_ids(distinct: pd.Index, role: str) -> None:
    """Warn of NA or NULL among ids that are otherwise numbers. Among names, it may well be one."""
    if distinct.dtype.kind == "O":
        words = list(islice((x for x in map(str, distinct) if not is_number(x)), 3))
        if words and len(words) < len(distinct) and all(x.lower() in MISSING for x in words):
            warn(
                f"{words[0]!r} counts as one {role}, though the others are numbers. If it means "
                f"that the {role} is unknown, leave those cells empty."
            )


def _spell(label: Any) -> str:
    if isinstance(label, float) and label.is_integer():
        return str(int(label))  # Workbooks and matrices hold whole numbers as floats.
    return (
        label.decode(errors="backslashreplace") if isinstance(label, bytes) else str(label)
    ).strip()
