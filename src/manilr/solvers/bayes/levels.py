"""A precision for each row or column, relative to a common one: a Gaussian scale mixture.

The precisions have a gamma prior with mean 1, whose shape says how alike they are. An infinite
shape makes them all 1. They serve the noise, and the priors of the factors' rows.

Throughout, a line has `counts` Gaussian terms, and `errors` is their expected sum of squares.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln

from manilr.support.types import Array

_SHAPES = 2.0 ** np.arange(-2, 7)  # from lines a thousandfold apart to within a few per cent
_MOST_PRIOR = (
    10  # times the lower quartile of the lines' variances, where a few lines dwarf the rest
)
_RATE_STEPS = 6  # of a fixed-point iteration, which goes on in the next turn


def _rate(shape: float, errors: Array, counts: Array, guess: float) -> float:
    """The rate of the gamma prior of this shape under which these lines are likeliest.

    It is worth at least one term of the mean size. Otherwise a few lines with no noise would free
    all the others to claim the same, each with a component of its own (Heywood cases).
    """
    rate, least = (
        shape * guess,
        min(errors.sum() / counts.sum(), _MOST_PRIOR * np.quantile(errors / counts, 0.25)) / 2,
    )
    for _ in range(_RATE_STEPS):
        rate = max(shape / float(np.mean((2 * shape + counts) / (2 * rate + errors))), least)
    return rate


def _evidence(shape: float, errors: Array, counts: Array) -> float:
    """The log-likelihood of these lines, with their precisions integrated out."""
    total = float(counts.sum())
    if shape == math.inf:
        return total / 2 * (math.log(total / errors.sum()) - 1)
    rate = _rate(shape, errors, counts, float(np.median(errors / counts)))
    each = gammaln(shape + counts / 2) - (shape + counts / 2) * np.log(rate + errors / 2)
    return float(each.sum()) + len(counts) * (shape * math.log(rate) - math.lgamma(shape))


@dataclass(frozen=True, eq=False)
class Levels:
    """The expected precisions, and the shape of their prior.

    `score` is what they add to the bound: E[log precision] / 2 for each term, less the divergence
    of their gamma posteriors from the prior.
    """

    precisions: Array
    shape: float = math.inf
    score: float = 0.0
    typical: float = 1.0  # the median precision, which a new line starts with

    @property
    def even(self) -> bool:
        return self.shape == math.inf

    def with_likeliest_shape(self, errors: Array, counts: Array, price: float) -> Levels:
        """Under the prior that the evidence favours. To become uneven, it must gain `price`."""
        errors, counts = errors[counts > 0], counts[counts > 0]
        best = math.inf
        highest = _evidence(best, errors, counts) + price * self.even
        last = -math.inf
        for shape in _SHAPES[::-1]:
            evidence = _evidence(shape, errors, counts)
            if evidence < last:  # it has one peak
                break
            best, highest = (shape, evidence) if evidence > highest else (best, highest)
            last = evidence
        return replace(self, shape=float(best))

    def learned(self, errors: Array, counts: Array, variance: float) -> tuple[Levels, float]:
        """The posteriors and the common variance that raise the bound most, from this one."""
        shape, seen = self.shape, counts > 0
        if self.even:
            return Levels(np.ones(len(counts))), float(errors[seen].sum() / counts.sum())
        variance = _rate(shape, errors[seen], counts[seen], variance) / shape
        shapes, rates = shape + counts / 2, shape + errors * seen / variance / 2
        precisions = shapes / rates
        terms = (
            gammaln(shapes) - math.lgamma(shape) + shape * math.log(shape) - shapes * np.log(rates)
        )
        score = float(np.sum(terms + (rates - shape) * precisions))
        precisions[~seen] = typical = float(np.median(precisions[seen]))
        return Levels(precisions, shape, score, typical), variance

    def given(self, errors: Array, counts: Array) -> Levels:
        """The posteriors of other lines under this prior, from errors over the common variance."""
        if self.even:
            return self
        return replace(self, precisions=(2 * self.shape + counts) / (2 * self.shape + errors))

    def resized(self, count: int, kept: int) -> Levels:
        """The first `kept` lines, and then typical ones up to `count`."""
        new = np.full(count - kept, self.typical)
        return replace(self, precisions=np.concatenate([self.precisions[:kept], new]))

    def followed_by(self, other: Levels) -> Levels:
        return replace(self, precisions=np.concatenate([self.precisions, other.precisions]))

    def taken(self, lines: Array) -> Levels:
        return replace(self, precisions=self.precisions[lines])
