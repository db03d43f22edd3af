"""Finding the rows that sum up other rows, by their labels and by the arithmetic."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from manilr.support.types import Array

_SUMS = "totals?|totale|totaal|sum|summe|gesamt|gesamtergebnis|insgesamt|suma|somme|итого|всего"
_PLAINLY = re.compile(rf"((grand|sub)[- ]?)?({_SUMS})|合計|合计|总计|總計")
_LOOSELY = re.compile(rf".*\b(sub)?({_SUMS})\b.*|(all|overall)\b.*")
_MEAN = re.compile(r"average|avg|mean|median|mittelwert|durchschnitt|moyenne|promedio")
_STATISTIC = re.compile(r"min(imum)?|max(imum)?|count|n|sd|se|std\.? ?(dev)?|st(andard )?dev\w*")
_ROUNDING = 0.005  # how far rounded parts may be from their rounded total
_FEWEST_PARTS = 4  # for a total that does not say that it is one


class Agreement(NamedTuple):
    """In how many columns a row was compared with a sum, may be that sum, and is that sum."""

    compared: int
    plausible: int
    exact: int


def plain_label(text: str) -> str:
    return text.strip(" :*.=").casefold()


def is_summary(label: str) -> bool:
    """Whether a `plain_label` could be that of a total, a mean or the like."""
    return any(pattern.fullmatch(label) for pattern in (_PLAINLY, _LOOSELY, _MEAN, _STATISTIC))


def is_plainly_total(label: str) -> bool:
    return bool(_PLAINLY.fullmatch(label))


def labelled_totals(values: Array, labels: dict[int, str]) -> set[int]:
    """Those of the rows with `labels` whose numbers bear them out. There is an oil company called
    Total, and there are people called Max."""
    parts = np.delete(values, list(labels), axis=0)
    bounds = [-1, *sorted(labels), len(values)]
    found = set()
    for above, row, below in zip(bounds, bounds[1:], bounds[2:], strict=False):
        label, blocks = labels[row], (values[above + 1 : row], values[row + 1 : below])
        if is_plainly_total(label) and (
            np.isnan(values[row]).all() or _agreement(values[row], parts).plausible
        ):
            found.add(row)
        elif _LOOSELY.fullmatch(label):
            fewest = 1 if is_plainly_total(label) or values.shape[1] == 1 else 2
            sums = (_agreement(values[row], block) for block in (parts, *blocks))
            if any(x.plausible >= fewest and 2 * x.plausible > x.compared for x in sums):
                found.add(row)
        elif _MEAN.fullmatch(label) and _is_central(values[row], parts, label):
            found.add(row)
    statistics = sorted(row for row, label in labels.items() if _STATISTIC.fullmatch(label))
    for row in [*statistics, *reversed(statistics)]:
        if found & {row - 1, row + 1}:
            found.add(row)
    return found


def is_total(row: Array, parts: Array) -> bool:
    """Whether the numbers alone show that `row`, which may be called anything, is a total."""
    telling = (np.count_nonzero(np.abs(parts) > 0, axis=0) >= _FEWEST_PARTS) & (np.abs(row) > 0)
    if 2 * telling.sum() < len(row):  # Among a few small counts, 2 = 1 + 1 is chance.
        return False
    row, parts = row[telling], parts[:, telling]
    compared, plausible, exact = _agreement(row, parts)
    if exact >= 2 or (exact and len(parts) >= 2 * _FEWEST_PARTS):
        return 2 * plausible > compared
    return plausible == compared >= 2 and bool(np.all(~(row < 2 * np.fmax.reduce(parts))))


def _columns(row: Array, parts: Array) -> Iterator[tuple[float, Array, int]]:
    """Each cell that can be checked, with the parts that were seen and how many were not."""
    for cell, column in zip(row, parts.T, strict=True):
        seen = column[np.isfinite(column)]
        if np.isfinite(cell) and cell and len(seen) > 1:
            yield cell, seen, len(column) - len(seen)


def _agreement(row: Array, parts: Array) -> Agreement:
    """A total may leave out the holes among its parts, or include what once was in them."""
    compared = plausible = exact = 0
    for cell, seen, holes in _columns(row, parts):
        total, largest = seen.sum(), np.abs(seen).max()
        # Each term of a doubling series is nearly the sum of those before it.
        doubles = len(seen) > 2 and cell == 2 * largest != total
        matches = abs(cell - total) <= _ROUNDING * abs(total) and not doubles
        slack = holes * 0.1 * abs(seen.mean()) + 4 * seen.std() * np.sqrt(holes)
        near = abs(cell - total - holes * seen.mean()) <= slack and abs(cell) > 1.5 * largest
        compared, plausible, exact = compared + 1, plausible + (matches or near), exact + matches
    return Agreement(compared, plausible, exact)


def _is_central(row: Array, parts: Array, label: str) -> bool:
    centre: Callable[[Array], float] = np.median if label == "median" else np.mean
    close: Sequence[bool] = [
        abs(cell - centre(seen)) <= seen.std() * (0.1 + 4 * np.sqrt(holes) / len(seen))
        for cell, seen, holes in _columns(row, parts)
    ]
    return 2 * sum(close) > len(close)
