"""From columns of every type to the standardised numbers that a model sees.

| Type | Becomes |
|---|---|
| continuous, binary | Itself |
| positive, count | Its logarithm or its square root, if it is skewed and `curved` |
| ordered | The rank of its level |
| unordered | An indicator for each common level. They follow all the other columns. |
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from manilr.estimators import choices
from manilr.estimators.imputer import variables as saved
from manilr.estimators.imputer.subspace import is_short
from manilr.estimators.saving import check_positions
from manilr.estimators.tables import units
from manilr.support.types import Array, Pair
from manilr.tabular.types import UNKNOWN, Type, Variable, skewness

_CURVES, _INDICATORS = ("power", "shift", "ceiling"), ("owners", "marks", "shares")

_MOST_INDICATORS = 32  # for one column. Its rarer levels have none on.
_FEWEST_CELLS, _RAREST = 3, 0.002  # the number and the share of a level with an indicator
_INDICATOR_SCALE = 0.5  # the spread of a fair coin, so that a rare level does not count for more
_WORTH_INDICATORS = 0.1  # of a category's variance
_WORTH_INFORMING, _MOST_INFORMING = 0.01, 100  # of a number's variance, and indicators in all
_ROWS_JUDGED = 5000
_SKEWED = 1.0
_FARTHEST = 3.0  # times the largest value: an exponential would make nonsense of an odd row


@dataclass(frozen=True, eq=False)
class Coding:
    """`centre`, `scale`, `power`, `shift` and `ceiling` have a number for each variable.

    A power of 0 stands for log(value + shift). `ceiling` bounds what is turned back from a curve.
    Indicator k is on where the variable `owners[k]` has the value `marks[k]`, which `shares[k]` of
    its cells have.
    """

    variables: list[Variable]
    centre: Array
    scale: Array
    power: Array
    shift: Array
    ceiling: Array
    owners: Array
    marks: Array
    shares: Array

    @classmethod
    def plain(cls, variables: list[Variable], centre: Array, scale: Array) -> Coding:
        ones, none = np.ones(len(variables)), np.empty(0)
        return cls(variables, centre, scale, ones, 0 * ones, 0 * ones, none.astype(int), none, none)

    @cached_property
    def numbers(self) -> Array:
        """The variables that have a column of their own."""
        return np.flatnonzero([x.type is not Type.UNORDERED for x in self.variables])

    @cached_property
    def sources(self) -> Array:
        """The variable behind each coded column."""
        return np.concatenate([self.numbers, self.owners])

    @cached_property
    def _bent(self) -> Array:
        return np.flatnonzero((self.power != 1) | [x.type is Type.ORDERED for x in self.variables])

    def _straightened(self, values: Array) -> Array:
        values = values.astype(np.float64)
        for k in self._bent:
            levels, above = self.variables[k].levels, np.maximum(values[:, k], 0)
            if self.power[k] == 1:
                values[:, k] = np.interp(values[:, k], levels, np.arange(len(levels)))
            elif self.power[k]:
                values[:, k] = above ** self.power[k]
            else:  # A new value may be 0, although none was during the fit.
                floor = self.variables[k].least / _FARTHEST
                values[:, k] = np.log(np.maximum(above, floor) + self.shift[k])
        return values

    def coded(self, values: Array) -> Array:
        """A label that the fit did not see counts as a hole."""
        if labelled := [k for k, x in enumerate(self.variables) if x.labels]:
            values = values.copy()
            values[:, labelled] = np.where(
                values[:, labelled] == UNKNOWN, np.nan, values[:, labelled]
            )
        table = self._straightened(values)
        table -= self.centre
        table /= np.where(self.scale > 0, self.scale, np.inf)
        if len(self.numbers) == len(self.variables) and not self.owners.size:
            return table
        cells = values[:, self.owners]
        on = np.where(np.isnan(cells), np.nan, cells == self.marks.astype(cells.dtype))
        return np.hstack([table[:, self.numbers], (on - self.shares) / _INDICATOR_SCALE])

    def is_curved(self, k: int) -> bool:
        return bool(self.power[k] != 1)

    def decoded(self, k: int, coded: Array) -> Array:
        """The values of variable k for these numbers in its column."""
        values, variable = coded * self.scale[k] + self.centre[k], self.variables[k]
        if variable.type is Type.ORDERED:
            return np.interp(values, np.arange(len(variable.levels)), variable.levels)
        if not self.is_curved(k):
            return values
        if self.power[k]:
            return np.minimum(np.maximum(values, 0) ** (1 / self.power[k]), self.ceiling[k])
        return np.exp(np.minimum(values, np.log(self.ceiling[k]))) - self.shift[k]

    def chances(self, k: int, coded: Array) -> Array:
        """Of each level of an unordered variable, from a row of its indicators' means for each
        cell. The levels without an indicator share what is left evenly."""
        own, levels = self.owners == k, np.array(self.variables[k].levels)
        found = coded * _INDICATOR_SCALE + self.shares[own]
        rest = np.maximum(1 - found.sum(axis=1), 0) / max(len(levels) - own.sum(), 1)
        chances = np.repeat(rest[:, None], len(levels), axis=1)
        chances[:, np.searchsorted(levels, self.marks[own])] = np.maximum(found, 0)
        return chances / chances.sum(axis=1, keepdims=True)

    def discrete(self) -> Pair:
        """For each coded column, the variable if it has just two values and else -1; and those."""
        choices, levels = np.full(len(self.sources), -1), np.zeros((len(self.sources), 2))
        two = [x.levels if len(x.levels) == 2 else (np.nan, np.nan) for x in self.variables]
        ends = self.coded(np.transpose(two)).T[: len(self.numbers)]
        at = np.flatnonzero(ends[:, 0] < ends[:, 1])
        choices[at], levels[at] = self.numbers[at], ends[at]
        choices[len(self.numbers) :] = self.owners
        levels[len(self.numbers) :] = ([0, 1] - self.shares[:, None]) / _INDICATOR_SCALE
        return choices, levels

    def state(self) -> dict[str, Any]:
        names = _CURVES * bool(np.any(self.power != 1)) + _INDICATORS * bool(self.owners.size)
        arrays = {f"coding.{name}": getattr(self, name) for name in names}
        return (
            {"centre": self.centre, "scale": self.scale} | saved.to_state(self.variables) | arrays
        )

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Coding:
        count, variables = len(state["columns"]), saved.from_state(state)
        names = [name for name in _CURVES + _INDICATORS if f"coding.{name}" in state]
        coding = cls.plain(variables, state["centre"], state["scale"])
        coding = replace(coding, **{name: state[f"coding.{name}"] for name in names})
        each = coding.centre, coding.scale, coding.power, coding.shift, coding.ceiling
        check_positions(coding.owners, count)
        if {x.shape for x in each} | {(len(coding.variables),)} != {(count,)} or not (
            coding.owners.shape == coding.marks.shape == coding.shares.shape
        ):
            raise ValueError("its arrays disagree in size")
        return coding


def _common_levels(cells: Array) -> Pair:
    """Those that get an indicator, and their shares. The rarest needs none."""
    levels, counts = np.unique(cells[~np.isnan(cells)], return_counts=True)
    fewest = max(_FEWEST_CELLS, _RAREST * counts.sum())
    order = np.argsort(-counts, kind="stable")[: min(max(len(levels) - 1, 1), _MOST_INDICATORS)]
    order = order[: max(np.count_nonzero(counts >= fewest), 1)]
    return levels[order], counts[order] / counts.sum()


def _explained_by_levels(number: Array, category: Array) -> float:
    """The share of a category's variance that a number explains by its levels, and not by its
    size: as years of schooling name a degree. It is less what chance would explain."""
    both = ~np.isnan(number + category)
    (levels, rows), columns = np.unique(number[both], return_inverse=True), category[both]
    if len(levels) < 3:
        return 0.0
    columns = np.unique(columns, return_inverse=True)[1]
    counts = np.zeros((len(levels), columns.max() + 1))
    np.add.at(counts, (rows, columns), 1 / len(rows))
    sizes, shares = counts.sum(axis=1), counts.sum(axis=0)
    centred = levels - sizes @ levels
    by_level = np.sum(counts**2 / sizes[:, None]) - shares @ shares
    by_size = np.sum((centred @ counts) ** 2) / (sizes @ centred**2)
    return float((by_level - by_size) / (1 - shares @ shares or 1) - 2 * len(levels) / len(rows))


def _informative(category: Array, numbers: Array) -> float:
    """The most variance that a category explains in one of these columns, beyond chance."""
    table = pd.DataFrame(numbers[~np.isnan(category)])
    groups = table.groupby(category[~np.isnan(category)])
    explained = groups.transform("mean").where(table.notna()).var() / table.var()
    return float((explained - 2 * groups.ngroups / table.count()).fillna(0).max())


def _with_indicators(coding: Coding, values: Array) -> Coding:
    """A category that is not filled gets them if it informs the numbers, while there is room."""
    variables, judged = coding.variables, values[:: len(values) // _ROWS_JUDGED + 1]
    unordered = [k for k, x in enumerate(variables) if x.type is Type.UNORDERED]
    filled = [k for k in unordered if variables[k].filled]
    owners = filled + [
        k
        for k in coding.numbers
        if len(variables[k].levels) > 2
        and any(_explained_by_levels(*judged.T[[k, j]]) > _WORTH_INDICATORS for j in filled)
    ]
    numbers, room = judged[:, [x.filled for x in variables]], _MOST_INFORMING
    uses = {k: _informative(judged[:, k], numbers) for k in unordered if k not in filled}
    for k in sorted(uses, key=uses.__getitem__, reverse=True):
        room -= min(len(variables[k].levels), _MOST_INDICATORS)
        owners += [k] * (uses[k] > _WORTH_INFORMING and room >= 0)
    if not owners:
        return coding
    marks, shares = zip(*(_common_levels(values[:, k]) for k in owners), strict=True)
    each = np.repeat(owners, list(map(len, marks)))
    return replace(
        coding, owners=each, marks=np.hstack(marks).astype(float), shares=np.hstack(shares)
    )


def _with_curves(coding: Coding, values: Array) -> Coding:
    """Each skewed amount or count gets the curve that leaves it least skewed. A few values
    are better left as they are: no curve makes them Gaussian."""
    power, shift, ceiling = coding.power.copy(), coding.shift.copy(), coding.ceiling.copy()
    for k, variable in enumerate(coding.variables):
        if variable.type not in (Type.POSITIVE, Type.COUNT) or variable.levels:
            continue
        seen = values[~np.isnan(values[:, k]), k].astype(np.float64)
        if skewness(seen) > _SKEWED:
            shift[k] = 0 if variable.least else seen[seen > 0].min()
            root, log = (abs(skewness(x)) for x in (np.sqrt(seen), np.log(seen + shift[k])))
            power[k], ceiling[k] = 0.5 * (root < log or not variable.least), _FARTHEST * seen.max()
    return replace(coding, power=power, shift=shift, ceiling=ceiling)


def candidates(variables: list[Variable], values: Array, settings: Any) -> Iterator[Coding]:
    """The plainest coding first, and then any that held-out cells may prefer. A curve suits
    products, but would bend a sum."""
    zeros, ones = np.zeros(len(variables)), np.ones(len(variables))
    bare = Coding.plain(variables, zeros, ones)
    if choices.has_link(settings.loss):
        yield bare
        return

    def standardised(coding: Coding) -> Coding:
        centre, scale = units(coding._straightened(values), robust=settings.robust)
        return replace(coding, centre=centre, scale=scale)

    first = standardised(_with_indicators(bare, values))
    if is_short(values) and not settings.robust:
        # A mean of so few cells would add a component of its own, with an error in each column.
        cells = first._straightened(values)
        varies = (first.scale > 0) | (np.sum(~np.isnan(cells), axis=0) == 1)
        size = np.hypot(first.centre, first.scale) * varies
        yield replace(first, centre=first.centre * ~varies, scale=size)
    yield first
    if np.any((curved := _with_curves(first, values)).power != 1):
        yield standardised(curved)
