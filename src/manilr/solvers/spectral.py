"""Starting points and new directions, from the leading singular vectors of data or gradient."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from manilr.kernels import linalg
from manilr.losses import L1, Huber, Squared
from manilr.observations.base import Observations, Products
from manilr.problems.cost import Evaluation
from manilr.problems.estimate import Estimate
from manilr.problems.problem import Problem
from manilr.support.summary import robust_scale
from manilr.support.types import Array, Pair

_SPARE = 4  # extra columns, which make the last wanted ones converge
_MOST_SWEEPS = 15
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
        """How many of the values stand above the noise."""
        return int(np.count_nonzero(self.values > 1.05 * self.edge))

    @property
    def clear(self) -> int:
        """Of those, the ones that uneven sampling could not explain, or else the better half.
        A wide gap ends the count, because large components leave echoes below them."""
        count = max(int(np.count_nonzero(self.values > 1.3 * self.edge)), (self.signal + 1) // 2)
        return widest_gap(self.values[: count + 1], 1.5) or count


def widest_gap(values: Array, least: float) -> int:
    """How many of these falling values precede their largest ratio, or 0 if it is below `least`."""
    ratios = values[:-1] / linalg.floored(values)[1:]
    return int(np.argmax(ratios)) + 1 if ratios.size and ratios.max() >= least else 0


def noise_edge(data: Observations, sigma: float) -> float:
    """The top singular value that noise of this size leaves in an estimate of the matrix."""
    m, n = data.extent
    gain = data.count / (m * n) if data.entrywise else data.density
    return sigma * (m**0.5 + n**0.5) / gain**0.5


def leading_triplets(
    products: Callable[..., Products],
    scales: Pair,
    rank: int,
    rng: np.random.Generator,
    accuracy: float,
) -> tuple[Array, Array, Array]:
    """A randomised SVD of `diag(scales[0]) @ M @ diag(scales[1])`, given the products of M.

    It iterates until a sweep raises the captured norm by less than the share `accuracy`.
    """
    a, b = (scale[:, None] for scale in scales)
    v = rng.standard_normal((len(b), min(rank + _SPARE, len(a), len(b))), dtype=b.dtype)
    for sweep in range(_MOST_SWEEPS):
        u, before = linalg.qr(a * products(None, b * v)[0])
        v, triangle = linalg.qr(b * products(a * u, None)[1])
        if sweep and np.linalg.norm(triangle) <= (1 + accuracy / 2) * np.linalg.norm(before):
            break
    p, values, qt = np.linalg.svd(triangle.T)
    return u @ p[:, :rank], values[:rank], v @ qt[:rank].T


def residual_spectrum(
    problem: Problem, estimate: Estimate, rank: int, rng: np.random.Generator
) -> Spectrum:
    """The spectrum of what `estimate` leaves: of the negative gradient, in the data's units.

    A non-smooth loss gives clipped residuals. Rows and columns are scaled by their weights, or
    the busiest would own the singular vectors.
    """
    data, whole = problem.observations, estimate.whole
    residuals = data.residual_sample(*whole)
    if not problem.loss.smooth:
        width = _CLIP * (robust_scale(residuals) or float(np.abs(residuals).mean()))
        problem = problem.but(loss=Huber(width) if width and data.entrywise else Squared())
    here = Evaluation(problem, estimate)
    products = here.misfit.products
    if problem.least_squares and not whole[0].size:
        products = partial(_negated_values, data)
    a, b = (
        (0.8 * totals / totals[totals > 0].mean() + 0.2) ** -0.5 * (totals > 0)
        for totals in data.totals
    )
    u, values, v = leading_triplets(products, (a, b), rank, rng, 0.04)
    targets = data.residual_sample(*data.zeros())
    slopes = here.loss.slope(targets - residuals, targets).astype(np.float64)
    edge = noise_edge(data, float(np.sqrt(np.mean(slopes**2)))) / problem.stiffness
    return Spectrum(-u * a[:, None], values / problem.cell_curvature, v * b[:, None], edge)


def gradient_norm(problem: Problem, estimate: Estimate, rng: np.random.Generator) -> float:
    """The spectral norm of the loss's gradient, from slightly below."""
    ones = tuple(np.ones(size, estimate.left.dtype) for size in problem.shape)
    products = Evaluation(problem, estimate).misfit.products
    return float(leading_triplets(products, (ones[0], ones[1]), 1, rng, 0.002)[1][0])


def _negated_values(data: Observations, by_left: Array | None, by_right: Array | None) -> Products:
    rows, columns = data.products(by_left, by_right, 1)
    return None if rows is None else -rows, None if columns is None else -columns


def _spread_out(factor: Array) -> Array:
    """An orthonormal basis near `factor`, in which no row is much longer than a typical one."""
    basis = linalg.qr(factor)[0]
    lengths = np.linalg.norm(basis, axis=1, keepdims=True)
    cap = 2 * (basis.shape[1] / max(int(np.count_nonzero(lengths)), 1)) ** 0.5
    return linalg.qr(basis * (cap / np.maximum(lengths, cap)))[0]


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


class Start:
    """First estimates for a problem, from its data on the scale of the loss's link.

    `base` has rank 0: it holds the first offsets, if there are any.
    """

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self._problem, self._rng, data = problem, rng, problem.observations
        robust = not problem.least_squares and data.count > 0
        if robust and problem.loss.smooth:
            probe = data.summary.sample[:64]
            data = data if problem.loss.link(probe) is probe else data.mapped(problem.loss.link)
        self._linked = problem.but(observations=data, loss=L1() if robust else Squared())
        self.base = Estimate(*data.zeros())
        if problem.offsets:
            if robust and data.entrywise:
                centre, reach = data.summary.centre, 2 * _CLIP * data.summary.spread
                data = data.mapped(lambda y: np.clip(y, centre - reach, centre + reach))
            self.base = replace(self.base, offsets=_first_offsets(data))

    def spectrum(self, rank: int) -> Spectrum:
        return residual_spectrum(self._linked, self.base, rank, self._rng)

    def _without_spikes(self, spectrum: Spectrum) -> Spectrum:
        """`spectrum`, unless it fits the data far worse than zero does.

        In a large, thinly sampled matrix, singular vectors collapse onto a few large entries.
        Subspace iteration with each row's length capped finds the spread-out ones.
        """
        problem, rank, data = self._linked, len(spectrum.values), self._linked.observations
        if data.tiled or not data.entrywise or not problem.least_squares:
            return spectrum
        start = Evaluation(problem, self.base.with_factors(*spectrum.factors(rank))).misfit
        at_base = Evaluation(problem, self.base).misfit
        if start.value <= 3 * at_base.value:
            return spectrum
        right = self._rng.standard_normal((data.shape[1], rank), dtype=data.dtype)
        for _ in range(2 * _MOST_SWEEPS):
            left = _spread_out(at_base.products(None, right)[0])
            right = _spread_out(at_base.products(left, None)[1])
        u, values, vt = np.linalg.svd(-left.T @ at_base.products(None, right)[0] / data.density)
        return Spectrum(left @ u, values, right @ vt.T, spectrum.edge)

    def at_rank(self, rank: int, spectrum: Spectrum | None = None) -> Estimate:
        problem = self._problem
        if not problem.observations.count:
            left, right = (self._rng.standard_normal((size, rank)) for size in problem.shape)
            return _to_scale(problem, Estimate(left / rank**0.25, right / rank**0.25))
        spectrum = spectrum or self._without_spikes(self.spectrum(rank))
        radius = problem.penalty.zero_radius if problem.penalty and problem.loss.smooth else 0
        threshold = radius / problem.cell_curvature
        strong = threshold > spectrum.values[0] / 3
        if (strong and gradient_norm(problem, self.base, self._rng) < 0.95 * radius) or (
            problem.least_squares and not spectrum.values[0]
        ):
            return self.base.with_factors(*problem.observations.zeros(rank))
        values = np.maximum(spectrum.values - threshold, spectrum.values / 10)
        start = self.base.with_factors(*replace(spectrum, values=values).factors(rank))
        if not problem.invariant and hasattr(problem.penalty, "prox"):
            start = _favoured_signs(problem, start)
        return _tamed(problem, start) if problem.loss.smooth and problem.loss.cap is None else start


def _to_scale(problem: Problem, start: Estimate) -> Estimate:
    """For a whole cost: the largest multiple of `start` that does not swamp its value at zero."""
    with np.errstate(all="ignore"):
        at_zero = problem.penalty.value(0 * start.left, 0 * start.right)
        for size in 10.0 ** np.arange(8, -9, -1) if 0 < abs(at_zero) < np.inf else ():
            pair = size * start.left, size * start.right
            if abs(problem.penalty.value(*pair) - at_zero) <= abs(at_zero):
                return Estimate(*pair) if size < 1e8 else start
    return start


def _favoured_signs(problem: Problem, start: Estimate) -> Estimate:
    """Each component with whichever sign a constraint such as non-negativity disturbs less."""

    def disturbance(sign: int) -> Array:
        moves = (
            problem.penalty.prox(k, sign * x, 0.0) - sign * x for k, x in enumerate(start.pair)
        )
        return (np.vstack(list(moves)) ** 2).sum(axis=0)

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
