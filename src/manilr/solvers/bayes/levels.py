"""A precision for each row or column, relative to a common one: a Gaussian scale mixture.

The precisions have a gamma prior with mean 1, whose shape says how alike they are. An infinite
shape makes them all 1. They serve the noise, and the priors of the factors' rows.

Throughout, a line has `counts` Gaussian terms, and `errors` is their expected sum of squares.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import gammaln

from manilr.support.blocks import answers, by_rows
from manilr.support.types import Array

_SHAPES = 2.0 ** np.arange(-2, 7)  # from lines a thousandfold apart to within a few per cent
# Times the lower quartile of the lines' variances, where a few lines dwarf the rest.
_MOST_PRIOR = 10
_RATE_STEPS = 6  # of a fixed-point iteration, which goes on in the next turn
# More lines than this are put in classes, with this many to an octave of variances and of counts.
# The rate's error is of the second order in a class's width, which is 0.1 %.
_MOST_LISTED, _PER_OCTAVE = 1024, (8, 2)


def _classes(errors: Array, counts: Array) -> Array:
    """The mean errors, the mean counts and the size of each class of lines, as three rows."""
    errors, counts = errors[counts > 0], counts[counts > 0]
    if len(counts) <= _MOST_LISTED:
        return np.array([errors, counts, np.ones(len(counts))])
    first, second = (
        np.floor(steps * np.log2(np.clip(np.float64(x), 1e-100, 1e100))).astype(np.intp)
        for steps, x in zip(_PER_OCTAVE, (errors / counts, counts), strict=True)
    )
    second -= second.min()
    labels = (first - first.min()) * (second.max() + 1) + second
    sums: Array = np.array([np.bincount(labels, weights) for weights in (errors, counts, None)])
    sums = sums[:, sums[2] > 0]
    sums[:2] /= sums[2]
    return sums


class Histogram:
    """All that the levels' prior needs to know of the lines, in a size that does not grow."""

    def __init__(self, errors: Any, counts: Any) -> None:
        self.errors, self.counts, self.sizes = np.hstack(answers(_classes, errors, counts))
        self.lines, self.terms = float(self.sizes.sum()), float(self.sizes @ self.counts)
        self.variance = float(self.sizes @ self.errors) / self.terms

    def quantiles(self, values: Array, shares: Any) -> Any:
        """Over the lines, of a value that is given for each class."""
        order = np.argsort(values)
        ranks = np.cumsum(self.sizes[order]) - (self.sizes[order] + 1) / 2
        return np.interp(np.multiply(shares, self.lines - 1), ranks, values[order])

    @cached_property
    def _quartiles(self) -> Array:
        return self.quantiles(self.errors / self.counts, [0.25, 0.5])

    def rate(self, shape: float, guess: float) -> float:
        """The rate of the gamma prior of this shape under which these lines are likeliest.

        It is worth at least one term of the mean size. Otherwise a few lines with no noise would
        free all the others to claim the same, each with a component of its own (Heywood cases).
        """
        rate, least = shape * guess, min(self.variance, _MOST_PRIOR * self._quartiles[0]) / 2
        terms = self.sizes * (2 * shape + self.counts) / self.lines
        for _ in range(_RATE_STEPS):
            rate = max(shape / float(terms @ (1 / (2 * rate + self.errors))), least)
        return float(rate)

    def evidence(self, shape: float) -> float:
        """The log-likelihood of these lines, with their precisions integrated out."""
        if shape == math.inf:
            return -self.terms / 2 * (math.log(self.variance) + 1)
        rate, shapes = self.rate(shape, self._quartiles[1]), shape + self.counts / 2
        each = gammaln(shapes) - shapes * np.log(rate + self.errors / 2)
        return float(self.sizes @ each) + self.lines * (shape * math.log(rate) - math.lgamma(shape))

    def likeliest_shape(self, price: float) -> float:
        """A finite one must gain `price`."""
        best, highest, last = math.inf, self.evidence(math.inf) + price, -math.inf
        for shape in _SHAPES[::-1]:
            evidence = self.evidence(shape)
            if evidence < last:  # it has one peak
                break
            best, highest = (shape, evidence) if evidence > highest else (best, highest)
            last = evidence
        return float(best)


def _posteriors(shape: float, variance: float, typical: float, errors: Array, counts: Array) -> Any:
    """The expected precisions; and their score, and the sum of the errors that they weigh."""
    seen = counts > 0
    shapes, rates = shape + counts / 2, shape + errors * seen / variance / 2
    precisions = shapes / rates
    terms = gammaln(shapes) - math.lgamma(shape) + shape * math.log(shape) - shapes * np.log(rates)
    score = np.sum(terms + (rates - shape) * precisions)
    precisions[~seen] = typical
    return (precisions,), np.array([score, precisions @ errors])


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

    @classmethod
    def ones(cls, count: int, shape: float = math.inf) -> Levels:
        return cls(np.broadcast_to(1.0, count), shape)

    @property
    def even(self) -> bool:
        return self.shape == math.inf

    def mean(self, power: int = 1) -> float:
        """Of this power of the precisions."""
        if self.even:
            return 1.0
        return float(sum(answers(lambda x: np.sum(x**power), self.precisions))) / len(
            self.precisions
        )

    def learned(
        self, errors: Any, counts: Any, variance: float, price: float | None = None
    ) -> tuple[Levels, float, float]:
        """The posteriors and the common variance that raise the bound most, from this variance; and
        the expected log-likelihood of the terms, without the levels' `score`.

        With a `price`, the evidence also chooses the prior. To become uneven, it must gain that.
        """
        shape, count = self.shape, len(errors)
        if self.even and price is None:
            parts = answers(lambda e, c: (e @ (c > 0), c.sum()), errors, counts)
            total, terms = np.sum(parts, axis=0)
        else:
            lines = Histogram(errors, counts)
            total, terms = lines.variance * lines.terms, lines.terms
            shape = shape if price is None else lines.likeliest_shape(price * self.even)
        if shape == math.inf:
            levels, variance = Levels.ones(count), float(total / terms)
        else:
            variance = lines.rate(shape, variance) / shape
            each = (2 * shape + lines.counts) / (2 * shape + lines.errors / variance)
            typical = float(lines.quantiles(each, 0.5))
            (own,), parts = by_rows(partial(_posteriors, shape, variance, typical), errors, counts)
            score, total = np.sum(parts, axis=0)
            levels = Levels(own, shape, float(score), typical)
        fit = -(total / variance + terms * math.log(2 * math.pi * variance)) / 2
        return levels, variance, float(fit)

    def given(self, errors: Array, counts: Array) -> Levels:
        """The posteriors of other lines under this prior, from errors over the common variance."""
        if self.even:
            return self
        return replace(self, precisions=(2 * self.shape + counts) / (2 * self.shape + errors))

    def fetched(self) -> Levels:
        return replace(self, precisions=np.asarray(self.precisions))

    def resized(self, count: int, kept: int) -> Levels:
        """The first `kept` lines, and then typical ones up to `count`."""
        return replace(self, precisions=padded(self.precisions[:kept], self.typical, count))

    def followed_by(self, other: Levels) -> Levels:
        return replace(self, precisions=np.concatenate([self.precisions, other.precisions]))

    def taken(self, lines: Array) -> Levels:
        return replace(self, precisions=self.precisions[lines])


def padded(rows: Array, filler: Any, count: int) -> Array:
    """`rows`, and then `filler` up to `count`. Filler alone takes no memory, and is read-only."""
    rest = np.broadcast_to(np.asarray(filler, rows.dtype), (count - len(rows), *rows.shape[1:]))
    return np.concatenate([rows, rest]) if len(rows) else rest
