"""Which values a column of data can take, as far as its cells show or its user says."""

import math
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum, auto
from typing import Any

import numpy as np
import pandas as pd

from manilr.support.types import Array
from manilr.support.wording import brief, listing
from manilr.tabular.notation import MISSING, Notation, hashable
from manilr.tabular.roles import Column, Role

UNKNOWN = -1  # the code of a label that the fit did not see

_FEWEST_JUDGED = 20  # cells, which share a sign by chance once in a million
_FEW_VALUES, _CELLS_FOR_EACH = 20, 10
_PILE = 0.02  # of the cells: so many at an extreme mark the end of a scale
_SKEWED = 1.0  # the third moment, in standard deviations
_CELLS_JUDGED = 10_000


class Type(StrEnum):
    """What the imputer's `types` may call a column."""

    CONTINUOUS = auto()
    POSITIVE = auto()  # skewed, and never negative
    COUNT = auto()
    BINARY = auto()
    ORDERED = auto()
    UNORDERED = auto()

    @property
    def has_levels(self) -> bool:
        return self in (Type.BINARY, Type.ORDERED, Type.UNORDERED)


@dataclass(frozen=True)
class Variable:
    """A column as numbers. Labels count from 0.

    Attributes
    ----------
    low, high : float
        The evident range.
    least : float
        If every value is above 0 the smallest, and else 0.
    whole : bool
        Whether holes get whole numbers.
    levels : tuple of float
        The distinct values in order, if the type has levels or they are few.
    filled : bool
        If not, it only informs the other columns.
    """

    type: Type = Type.CONTINUOUS
    low: float = -math.inf
    high: float = math.inf
    least: float = 0.0
    whole: bool = False
    levels: tuple[float, ...] = ()
    labels: tuple[Any, ...] = ()
    filled: bool = True

    @property
    def is_judged_by_accuracy(self) -> bool:
        """Whether a wrong value is just wrong, and not wrong by some amount."""
        return bool(self.labels) or self.type is Type.UNORDERED

    def admissible(self, values: Array) -> Array:
        """The nearest values that the column can take."""
        if self.type.has_levels:
            levels = np.array(self.levels)
            inside = levels[(levels >= self.low) & (levels <= self.high)]
            return inside[np.searchsorted((inside[1:] + inside[:-1]) / 2, values)]
        if self.least and self.low == 0:
            values = np.where(values <= 0.5 * self.whole, self.least, values)
        if self.whole:
            return np.clip(np.round(values), np.ceil(self.low), np.floor(self.high)) + 0.0
        return np.clip(values, self.low, self.high)

    def within(self, bounds: tuple[float | None, float | None], name: Any) -> "Variable":
        """With the user's `bounds`, which overrule the evident ones."""
        low, high = bounds
        if self.labels or (low is None and high is None):
            return self
        first = min(self.low, high) if low is None and high is not None else low
        last = max(self.high, low) if high is None and low is not None else high
        assert first is not None and last is not None
        if (self.whole and np.ceil(first) > np.floor(last)) or (
            self.type.has_levels and not any(first <= x <= last for x in self.levels)
        ):
            raise ValueError(f"No value of the column {name!r} lies from {first:g} to {last:g}.")
        return replace(self, low=first, high=last, least=self.least * (low is None and last > 0))


def declared(kind: Any, name: Any) -> Type | tuple[Any, ...] | None:
    """One entry of `types`: a type, a list of labels in their order, or None for "auto"."""
    if isinstance(kind, str) and kind in (*Type, "auto"):
        return None if kind == "auto" else Type(kind)
    if isinstance(kind, list | tuple) and kind and len(set(map(_key, kind))) == len(kind):
        return tuple(kind)
    raise ValueError(
        f"The type of the column {name!r} must be one of {', '.join(Type)}, or a list of distinct "
        f"labels in their order, not {brief(repr(kind))}."
    )


def skewness(seen: Array) -> float:
    deviations = seen[:: len(seen) // _CELLS_JUDGED + 1].astype(np.float64)
    deviations = deviations - deviations.mean()
    deviations /= np.abs(deviations).max() or 1
    return float(np.mean(deviations**3) / (np.mean(deviations**2) or 1) ** 1.5)


def _few_values(seen: Array) -> Array:
    """The distinct values, if each occurs often enough to suggest that there are no others."""
    if len(np.unique(seen[: _FEW_VALUES * _CELLS_FOR_EACH])) > _FEW_VALUES:
        return seen[:0]
    levels = np.sort(pd.unique(seen))
    return levels if 1 < len(levels) <= min(_FEW_VALUES, len(seen) / _CELLS_FOR_EACH) else seen[:0]


def is_period(column: Column) -> bool:
    """Whether a time only sorts the rows into a few groups, as the year of a survey does."""
    if column.role is not Role.TIME or column.values is None:
        return False
    return bool(_few_values(column.values[~np.isnan(column.values)]).size)


def with_evident_range(seen: Array) -> Variable:
    """A number keeps its sign, and stays on a short scale or on one with a pile at its end."""
    if len(seen) < _FEWEST_JUDGED or (smallest := seen.min()) == (largest := seen.max()):
        return Variable()
    levels, pile = _few_values(seen), max(_PILE * len(seen), _CELLS_FOR_EACH)
    piled = [levels.size or np.count_nonzero(seen == end) >= pile for end in (smallest, largest)]
    low = smallest if piled[0] else 0 if smallest >= 0 else -math.inf
    high = largest if piled[1] else 0 if largest <= 0 else math.inf
    least = max(float(smallest), 0.0)
    return Variable(Type.CONTINUOUS, float(low), float(high), least, levels=tuple(levels.tolist()))


def number_variable(seen: Array, kind: Type | None, name: Any) -> Variable:
    """For the observed cells of a column of numbers. With no `kind`, they choose it."""
    found, whole = with_evident_range(seen), bool(np.all(seen == np.round(seen)))
    signed = bool(seen.min() < 0)
    if kind is None:
        if len(found.levels) == 2:
            return replace(found, type=Type.BINARY)
        skewed = Type.POSITIVE if skewness(seen) > _SKEWED else Type.CONTINUOUS
        kind = Type.CONTINUOUS if signed else Type.COUNT if whole else skewed
        found = replace(found, whole=whole)
    if kind.has_levels:
        levels = tuple(np.unique(seen).tolist())
        _check_binary(kind, levels, name)
        return Variable(kind, levels[0], levels[-1], levels=levels)
    if kind is Type.CONTINUOUS:
        return found
    if signed or (kind is Type.COUNT and not whole):
        odd = seen.min() if signed else seen[seen != np.round(seen)][0]
        raise ValueError(f"The column {name!r} holds {odd:g}, so its type cannot be {kind}.")
    least = float(seen.min())
    return replace(found, type=kind, low=max(found.low, 0), least=least, whole=kind is Type.COUNT)


def _check_binary(kind: Type, levels: Sequence[Any], name: Any) -> None:
    if kind is Type.BINARY and len(levels) > 2:
        raise ValueError(f"The column {name!r} cannot be binary: it holds {listing(levels)}.")


def _plain(label: Any) -> Any:
    """As a model file can hold it."""
    label = label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label
    return label if isinstance(label, str | int | float) else str(label)


def _key(label: Any) -> str:
    """What makes two labels the same. A hole turns a column's whole numbers into floats."""
    return unicodedata.normalize("NFC", str(_plain(label))).strip().removesuffix(".0")


def as_categories(cells: pd.Series, notation: Notation, known: Sequence[Any] = ()) -> pd.Series:
    """With a null for each marker of a hole. "none" is a label here, and so is "-" beside "+"."""
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return cells
    codes, labels = pd.factorize(hashable(cells))
    keys, kept = [_key(x).lower() for x in labels], {_key(x).lower() for x in known}
    markers = MISSING - {"none", "-" if "+" in keys else "none"} - kept
    markers |= {_key(marker).lower() for marker in notation.missing}
    found = pd.Categorical.from_codes(codes, pd.Index(list(labels), object))
    holes = [label for label, key in zip(labels, keys, strict=True) if key in markers]
    return pd.Series(found.remove_categories(holes), cells.index, name=cells.name)


def codes_of(cells: pd.Series, labels: Sequence[Any], notation: Notation) -> Array:
    """Each cell's position among `labels`, or `UNKNOWN`, or NaN in a hole."""
    found, places = as_categories(cells, notation, labels).cat, _places(labels)
    codes = [places.get(_key(label), UNKNOWN) for label in found.categories]
    return np.array([*codes, np.nan])[found.codes]


def labels_in(cells: pd.Series, labels: Sequence[Any], notation: Notation) -> Array:
    """`labels` as the objects that stand for them in `cells`, where those have any."""
    objects, places = np.array(labels, object), _places(labels)
    for label in as_categories(cells, notation, labels).cat.categories[::-1]:
        if (at := places.get(_key(label))) is not None:
            objects[at] = label
    return objects


def _places(labels: Sequence[Any]) -> dict[str, int]:
    return {_key(label): at for at, label in enumerate(labels)}


def label_variable(
    cells: pd.Series, kind: Type | tuple[Any, ...] | None, notation: Notation
) -> Variable:
    """For a column of labels. `kind` may list them in their order."""
    name, listed = cells.name, kind if isinstance(kind, tuple) else ()
    found = as_categories(cells, notation, listed).cat
    used = found.remove_unused_categories().cat.categories
    labels = listed or tuple({_key(x): _plain(x) for x in used[::-1]}.values())[::-1]
    if strange := [x for x in used if _key(x) not in _places(labels)] if listed else None:
        raise ValueError(f"The column {name!r} holds {brief(strange[0])!r}, which its type lacks.")
    if isinstance(kind, tuple) or (kind is None and found.ordered):
        kind = Type.ORDERED
    elif kind is Type.ORDERED and not found.ordered:
        numbers, words = notation.numbers(pd.Series(labels, dtype=object))
        if words.any():
            raise ValueError(
                f"The order of the labels in the column {name!r} is not known. As its type, list "
                f"them in order: {listing(labels)}."
            )
        labels = tuple(labels[at] for at in np.argsort(numbers))
    _check_binary(kind or Type.UNORDERED, labels, name)
    kind = Type.BINARY if len(labels) <= 2 else kind or Type.UNORDERED
    return Variable(kind, levels=tuple(map(float, range(len(labels)))), labels=labels)
