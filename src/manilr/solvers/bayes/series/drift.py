"""Autocorrelated residuals: what the components leave of each column is an autoregression too.

e_k  ~  N(memory * e_k-1, size * (1 - memory**2))
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from manilr.kernels import chains
from manilr.solvers.bayes.series.autoregression import LONGEST_MEMORY
from manilr.solvers.bayes.series.timeline import Timeline
from manilr.support.types import Array


@dataclass(frozen=True, eq=False)
class Drift:
    """A coefficient and a stationary variance for each column."""

    memories: Array
    sizes: Array

    @classmethod
    def likeliest(cls, means: Array, variances: Array, drifts: Drifts) -> Drift:
        """For the posterior `drifts`, whose nodes have these moments."""
        linked, squares = drifts.timeline.ages[1:] > 0, means**2 + variances
        products = linked @ (means[:-1] * means[1:] + drifts.gains[:-1] * variances[1:])
        both = linked @ squares[:-1] + linked @ squares[1:]
        return cls(np.clip(2 * products / both, 0, LONGEST_MEMORY), squares.mean(axis=0))

    def given(self, timeline: Timeline, precisions: Array) -> Drifts:
        """The covariance of the nodes, once each cell has been seen with this precision."""
        own = timeline.nearest.T @ precisions
        factors = chains.eliminate_scalars(self.memories, self.sizes, timeline.ages, own)
        return Drifts(timeline, *factors)

    def divergence(self, drifts: Drifts) -> float:
        """That of a posterior from this prior, if the prior has been learned from it."""
        ages = drifts.timeline.ages
        prior = len(ages) * np.log(self.sizes) + np.sum(ages > 0) * np.log1p(-(self.memories**2))
        return float(prior.sum() - np.log(drifts.spreads).sum()) / 2


@dataclass(frozen=True, eq=False)
class Drifts:
    """Given the next node, each has the variance `spreads`, and follows that one by `gains`."""

    timeline: Timeline
    spreads: Array
    gains: Array

    def solve(self, pulls: Array) -> Array:
        shifts = self.spreads * chains.recur(self.gains, pulls, False)
        return chains.recur(self.gains, shifts, True)

    def draw(self, rng: np.random.Generator) -> Array:
        return chains.recur(self.gains, rng.normal(0, np.sqrt(self.spreads)), True)

    def variances(self) -> Array:
        return chains.recur(self.gains**2, self.spreads, True)
