"""Starting points and new directions, from the leading singular vectors of data or gradient."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from manilr.kernels import linalg
from manilr.losses import Huber, Squared
from manilr.observations.base import Observations, Products
from manilr.problems.cost import Evaluation
from manilr.problems.estimate import Estimate
from manilr.problems.problem import Problem
from manilr.support.summary import robust_scale
from manilr.support.types import Array, Pair

_SPARE = 4  # extra columns, which make the last wanted ones converge
_CLIP = 2.5  # in robust standard deviations


@dataclass(frozen=True)
class Spectrum:
    """`left @ diag(values) @ right.T` estimates the whole matrix of which the residuals are a
    sample. If they were pure noise, the largest value would be near `edge`."""

    left: Array
    values: Array
    right: Array
    edge: float

    def factors(self, rank: int) -> Pair:
        root = np.sqrt(linalg.floored(self.values[:rank]))
        return self.left[:, :rank] * root, self.right[:, :rank] * root

    @property
    def signal(self) -> int:
        """How many of the values stand clear of noise."""
        return int(np.count_nonzero(self.values > 1.05 * self.edge))


def noise_edge(data: Observations, sigma: float) -> float:
    """The top singular value that noise of this size leaves in an estimate of the matrix."""
    m, n = data.shape
    gain = data.count / (m * n) if data.entrywise else data.density
    return sigma * (m**0.5 + n**0.5) / gain**0.5


def leading_triplets(
    products: Callable[..., Products], scales: Pair, rank: int, rng: np.random.Generator, sweeps: int
) -> tuple[Array, Array, Array]:
    """A randomised SVD of `diag(scales[0]) @ M @ diag(scales[1])`, given the products of M."""
    a, b = (scale[:, None] for scale in scales)
    v = rng.standard_normal((len(b), min(rank + _SPARE, len(a), len(b))), dtype=b.dtype)
    for _ in range(sweeps):
        u = linalg.qr(a * products(None, b * v)[0])[0]
        v, triangle = linalg.qr(b * products(a * u, None)[1])
    p, values, qt = np.linalg.svd(triangle.T)
    return u @ p[:, :rank], values[:rank], v @ qt[:rank].T


def residual_spectrum(
    data: Observations,
    estimate: Estimate,
    rank: int,
    rng: np.random.Generator,
    *,
    robust: bool,
    sweeps: int = 3,
) -> Spectrum:
    """The spectrum of the data less `estimate`, with gross residuals clipped if `robust`.

    Rows and columns are scaled by their weights, or the busiest would own the singular vectors.
    """
    sample, loss = data.residual_sample(*estimate.whole), Squared()
    if robust and data.entrywise:
        loss = Huber(_CLIP * (robust_scale(sample) or float(np.abs(sample).mean())) or 1.0)  # type: ignore[assignment]
    products = data.misfit(loss, *estimate.whole).products
    if not estimate.whole[0].size and loss.cap == np.inf:
        products = partial(_negated_values, data)  # type: ignore[assignment]
    a, b = ((0.8 * totals / totals.mean() + 0.2) ** -0.5 for totals in data.totals)
    u, values, v = leading_triplets(products, (a, b), rank, rng, sweeps)
    sigma = float(np.sqrt(np.mean(np.clip(sample, -loss.cap, loss.cap).astype(float) ** 2)))
    seen_rows, seen_columns = (totals > 0 for totals in data.totals)
    left, right = -u * (a * seen_rows)[:, None], v * (b * seen_columns)[:, None]
    return Spectrum(left, values / data.density, right, noise_edge(data, sigma))


def _negated_values(data: Observations, by_left: Array | None, by_right: Array | None) -> Products:
    rows, columns = data.products(by_left, by_right, 1)
    return None if rows is None else -rows, None if columns is None else -columns


def _first_offsets(data: Observations) -> Pair:
    """Column means, and row means of what is left, each shrunk by one average entry."""
    (m, n), (rows, columns) = data.shape, data.totals
    row_sums, column_sums = data.products(np.ones((m, 1)), np.ones((n, 1)), 1)
    mean, prior = float(row_sums.sum(dtype=np.float64)) / data.total, data.total / data.count
    b = (column_sums[:, 0] - mean * columns) / (columns + prior)
    a = (row_sums[:, 0] - mean * rows - data.products(None, b[:, None], 0)[0][:, 0]) / (rows + prior)
    return a + mean, b


class Start:
    """First estimates for a problem, from its data on the scale of the loss's link."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self._problem, self._rng, data = problem, rng, problem.observations
        self._robust = not problem.least_squares
        if problem.loss.smooth and self._robust and data.count:
            probe = data.summary.sample[:64]
            data = data if problem.loss.link(probe) is probe else data.mapped(problem.loss.link)
        self._data, self.base = data, Estimate(*data.zeros())
        if problem.offsets:
            if self._robust and data.entrywise:
                centre, reach = data.summary.centre, 2 * _CLIP * data.summary.spread
                data = data.mapped(lambda y: np.clip(y, centre - reach, centre + reach))
            self.base = replace(self.base, offsets=_first_offsets(data))

    def spectrum(self, rank: int, sweeps: int = 2) -> Spectrum:
        return residual_spectrum(
            self._data, self.base, rank, self._rng, robust=self._robust, sweeps=sweeps
        )

    def at_rank(self, rank: int, spectrum: Spectrum | None = None) -> Estimate:
        problem = self._problem
        if not self._data.count:
            noise = (self._rng.standard_normal((size, rank)) for size in problem.shape)
            return self.base.with_factors(*(x / (4 * rank) ** 0.25 for x in noise))
        start = self.base.with_factors(*(spectrum or self.spectrum(rank)).factors(rank))
        if not problem.invariant and hasattr(problem.penalty, "prox"):
            start = _favoured_signs(problem, start)
        return _tamed(problem, start) if problem.loss.smooth and problem.loss.cap is None else start


def _favoured_signs(problem: Problem, start: Estimate) -> Estimate:
    """Each component with whichever sign a constraint such as non-negativity disturbs less."""

    def disturbance(sign: int) -> Array:
        moves = (problem.penalty.prox(k, sign * x, 0.0) - sign * x for k, x in enumerate(start.pair))
        return sum((move**2).sum(axis=0) for move in moves)

    signs = np.where(disturbance(-1) < disturbance(1), -1, 1).astype(start.left.dtype)
    return start.with_factors(start.left * signs, start.right * signs)


def _tamed(problem: Problem, start: Estimate) -> Estimate:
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
