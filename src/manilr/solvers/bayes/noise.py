"""Gaussian noise whose level may differ from row to row, and from column to column.

An entry of weight w in cell (i, j) has the precision  w * a_i * b_j / variance,  where a and b are
`Levels`. They only ever scale the factors' moments, so they need no vector over the entries.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from manilr.observations import Observations
from manilr.solvers.bayes.levels import Levels
from manilr.support.blocks import mapped
from manilr.support.types import Array, Pair, Shape


def noise_floor(data: Observations) -> float:
    """A variance that the loop takes every entry to have. With less, rounding would lose the prior
    of a row that its entries do not determine, and exact fits' bounds could not be compared."""
    eps = float(np.finfo(data.dtype).eps)
    return (eps ** (3 / 8) * data.summary.spread + 4 * eps * data.summary.size) ** 2


@dataclass(frozen=True, eq=False)
class Noise:
    variance: float
    levels: tuple[Levels, Levels]

    @classmethod
    def evenly(cls, variance: float, shape: Shape) -> Noise:
        return cls(variance, (Levels.ones(shape[0]), Levels.ones(shape[1])))

    @property
    def even(self) -> bool:
        return self.levels[0].even and self.levels[1].even

    @property
    def pair(self) -> Pair:
        """Factors of the matrix of relative precisions."""
        return mapped(lambda x: x[:, None], self.levels[0].precisions), self.levels[1].precisions[
            :, None
        ]

    @cached_property
    def by_column(self) -> Array:
        """The variance in each column, on average over the rows."""
        return self.variance * self.levels[0].mean(-1) / self.levels[1].precisions

    @property
    def mean(self) -> float:
        """The variance on average over all cells."""
        return float(self.by_column.mean())

    @property
    def geometric_mean(self) -> float:
        return self.variance * math.exp(-sum(np.log(x.precisions).mean() for x in self.levels))

    def at(self, rows: Array, columns: Array) -> Array:
        return self.variance / self.levels[0].precisions[rows] / self.levels[1].precisions[columns]

    def with_mean(self, mean: float) -> Noise:
        return replace(self, variance=self.variance * mean / self.mean)

    def with_side(self, side: int, levels: Levels) -> Noise:
        return replace(self, levels=(self.levels[0], levels) if side else (levels, self.levels[1]))

    def learned(self, side: int, errors: Any, counts: Any, price: Any) -> tuple[Noise, float]:
        """With the variance, and the levels on `side`, that maximise the bound; and its part of
        that bound.

        `errors` are each line's expected squared residuals, summed with the weights and the other
        side's precisions. With a `price`, the levels' prior is chosen afresh.
        """
        levels, variance, fit = self.levels[side].learned(errors, counts, self.variance, price)
        noise = replace(self.with_side(side, levels), variance=variance)
        return noise, fit + sum(levels.score for levels in noise.levels)
