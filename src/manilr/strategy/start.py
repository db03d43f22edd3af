"""Starting points, from the leading singular vectors of the data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from manilr.losses import L1, Squared
from manilr.observations.base import Observations
from manilr.problems.cost import Evaluation
from manilr.problems.estimate import Estimate
from manilr.problems.terms import Terms
from manilr.strategy import thresholds
from manilr.strategy.semidefinite import is_semidefinite_program
from manilr.strategy.spectral import Spectrum, extended, gradient_norm, residual_spectrum
from manilr.support.types import Array, Pair


def _first_offsets(data: Observations) -> Pair:
    """Column means, and row means of what is left, each shrunk by one average entry."""
    (m, n), (rows, columns) = data.shape, data.totals
    row_sums, column_sums = data.products(np.ones((m, 1)), np.ones((n, 1)), 1)
    mean, prior = float(row_sums.sum(dtype=np.float64)) / data.total, data.total / data.count
    b = (column_sums[:, 0] - mean * columns) / (columns + prior)
    a = (row_sums[:, 0] - mean * rows - data.products(None, b[:, None], 0)[0][:, 0]) / (
        rows + prior
    )
    return a + mean, b


def _robust_offsets(data: Observations) -> Pair:
    """`_first_offsets` of clipped data. A column that is clipped throughout has a level of its
    own, and keeps it."""
    centre, reach = data.summary.centre, 2 * thresholds.CLIP * data.summary.spread
    a, b = _first_offsets(data.mapped(lambda y: np.clip(y, centre - reach, centre + reach)))
    if (far := np.abs(b) > 0.75 * reach).any():
        sums = data.products(np.ones((data.shape[0], 1)), None, 1)[1][far, 0]
        b[far] = sums / data.totals[1][far] - a.mean()
    return a, b


class Start:
    """First estimates for a problem, from its data on the scale of the loss's link.

    `base` has rank 0: it holds the first offsets, if there are any.
    """

    def __init__(self, problem: Terms, rng: np.random.Generator) -> None:
        self._problem, self._rng, data = problem, rng, problem.observations
        robust = not problem.least_squares and data.count > 0
        if robust and problem.loss.smooth:
            probe = data.summary.sample[::16].astype(np.float64)
            link = problem.loss.link_for(probe)
            data = data if link(probe) is probe else data.mapped(link)
        self._linked = problem.but(observations=data, loss=L1() if robust else Squared())
        self.base = Estimate(*data.zeros())
        if problem.offsets:
            first = _robust_offsets if robust and data.entrywise else _first_offsets
            self.base = replace(self.base, offsets=first(data))

    def spectrum(self, rank: int, *, spread_out: bool = True) -> Spectrum:
        return residual_spectrum(self._linked, self.base, rank, self._rng, spread_out)

    def _stays_zero(self, spectrum: Spectrum, radius: float) -> bool:
        """Whether the gradient's spectral norm is within `radius`. One product often refutes it."""
        if not self._problem.penalty.least_at_zero:
            return False
        leading = spectrum.right[:, :1]
        image = Evaluation(self._problem, self.base).misfit.products(None, leading)[0]
        if np.linalg.norm(image) > radius * np.linalg.norm(leading):
            return False
        return gradient_norm(self._problem, self.base, self._rng) < 0.95 * radius

    def _random(self, rank: int) -> Estimate:
        """With entries of size 1."""
        problem, dtype = self._problem, self._problem.observations.dtype

        def factor(size: int) -> Array:
            return self._rng.standard_normal((size, rank), dtype) / rank**0.25

        left = factor(problem.shape[0])
        right = left if problem.manifold.equal_factors else factor(problem.shape[1])
        return self.base.with_factors(left, right)

    def at_rank(self, rank: int, spectrum: Spectrum | None = None) -> Estimate:
        problem = self._problem
        if not problem.observations.count:
            return _to_scale(problem, self._random(rank))
        if is_semidefinite_program(problem):
            return self._random(rank)
        spectrum = spectrum or self.spectrum(rank)
        radius = problem.penalty.zero_radius if problem.penalty and problem.loss.smooth else 0
        threshold = radius / problem.cell_curvature
        nothing = problem.least_squares and not spectrum.values[0]
        if nothing or (threshold > spectrum.values[0] / 3 and self._stays_zero(spectrum, radius)):
            return self.base.with_factors(*problem.observations.zeros(rank))
        values = np.maximum(spectrum.values - threshold, spectrum.values / 10)
        start = extended(problem, self.base, *replace(spectrum, values=values).factors(rank))
        if problem.penalty is not None:
            start = start.with_factors(*problem.penalty.favoured(*start.pair))
        return _tamed(problem, start) if problem.loss.smooth and problem.loss.cap is None else start


def _to_scale(problem: Terms, start: Estimate) -> Estimate:
    """For a whole cost: the largest multiple of `start` that does not swamp its value at zero."""
    with np.errstate(all="ignore"):
        at_zero = problem.penalty.value(0 * start.left, 0 * start.right)
        for size in 10.0 ** np.arange(8, -9, -1) if 0 < abs(at_zero) < np.inf else ():
            pair = size * start.left, size * start.right
            if abs(problem.penalty.value(*pair) - at_zero) <= abs(at_zero):
                return Estimate(*pair) if size < 1e8 else start
    return start


def _tamed(problem: Terms, start: Estimate) -> Estimate:
    """`start`, shrunk until it beats zero: a user's loss may have a link that we do not know."""
    at_zero = problem.observations.misfit(problem.loss, *problem.observations.zeros()).value
    trial = start
    with np.errstate(all="ignore"):
        for _ in range(12):
            if Evaluation(problem, trial).misfit.value <= at_zero:
                return trial
            offsets = trial.offsets and (trial.offsets[0] / 4, trial.offsets[1] / 4)
            trial = Estimate(trial.left / 2, trial.right / 2, offsets)
    return trial if np.isfinite(at_zero) else start
