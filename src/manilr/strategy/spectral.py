"""The leading singular vectors of the gradient: new directions, and whether they are signal."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from manilr.kernels import linalg
from manilr.losses import Huber, Squared
from manilr.observations.base import Observations, Products
from manilr.problems.cost import Evaluation
from manilr.problems.estimate import Estimate
from manilr.problems.precision import in_single
from manilr.problems.small import SmallObjective, is_small
from manilr.problems.terms import Terms
from manilr.strategy import semidefinite, thresholds
from manilr.support.summary import robust_scale
from manilr.support.types import Array, Pair, dot

_SPARE = 4  # extra columns, which make the last wanted ones converge
_MOST_SWEEPS = 15
_ROUGHLY, _CLOSELY = 0.04, 0.002  # a sweep's gain at which to stop: for directions, and for a norm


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
        return int(np.count_nonzero(self.values > thresholds.SIGNAL * self.edge))

    @property
    def clear(self) -> int:
        """Of those, the ones that uneven sampling could not explain, or else the better half.
        A wide gap ends the count, because large components leave echoes below them."""
        count = int(np.count_nonzero(self.values > thresholds.CLEAR * self.edge))
        count = max(count, (self.signal + 1) // 2)
        return widest_gap(self.values[: count + 1]) or count


def widest_gap(values: Array, least: float = thresholds.GAP) -> int:
    """How many of these falling values precede their largest ratio, or 0 if it is below `least`."""
    ratios = values[:-1] / linalg.floored(values)[1:]
    return int(np.argmax(ratios)) + 1 if ratios.size and ratios.max() >= least else 0


def noise_edge(data: Observations, sigma: float) -> float:
    """The top singular value that noise of this size leaves in an estimate of the matrix."""
    m, n = data.extent
    gain = data.count / (m * n) if data.entrywise else data.density
    return sigma * (m**0.5 + n**0.5) / gain**0.5


def _spikiness(basis: Array) -> float:
    """The largest kurtosis of these unit vectors, over a Gaussian's."""
    squares = basis * basis
    return len(basis) * float(np.einsum("ij,ij->j", squares, squares).max()) / 3


def _capped_qr(factor: Array) -> Pair:
    """A basis near `factor` in which no row is much longer than a typical one, and the
    coordinates of `factor` in it."""
    basis = linalg.qr(factor)[0]
    lengths = np.sqrt(np.einsum("ij,ij->i", basis, basis))[:, None]
    cap = 2 * (basis.shape[1] / max(int(np.count_nonzero(lengths)), 1)) ** 0.5
    basis = linalg.qr(basis * (cap / np.maximum(lengths, cap)))[0]
    return basis, basis.T @ factor


def leading_triplets(
    products: Callable[..., Products],
    scales: Pair,
    rank: int,
    rng: np.random.Generator,
    accuracy: float,
    spread_out: bool = False,
) -> tuple[Array, Array, Array]:
    """A randomised SVD of `diag(scales[0]) @ M @ diag(scales[1])`, given the products of M.

    It iterates until a sweep raises the captured norm by less than the share `accuracy`.

    Under thin sampling, singular vectors collapse onto a few large entries, and say nothing of
    the whole matrix. With `spread_out`, such vectors give way to those of an iteration that caps
    the length of each row.
    """
    a, b = (scale[:, None] for scale in scales)

    def iterate(v: Array, qr: Callable[[Array], Pair], fewest: float) -> tuple[Array, Array, Array]:
        for sweep in range(1, _MOST_SWEEPS + 1):
            u, before = qr(a * products(None, b * v)[0])
            v, core = qr(b * products(a * u, None)[1])
            slow = dot(core, core) <= (1 + accuracy / 2) ** 2 * dot(before, before)
            if sweep >= fewest and slow:
                break
        p, values, qt = linalg.small_svd(core.T)
        return u @ p, values, v @ qt.T

    width = min(rank + _SPARE, len(a), len(b))
    u, values, v = iterate(rng.standard_normal((len(b), width), dtype=b.dtype), linalg.qr, 2)
    if spread_out and (excess := max(_spikiness(u[:, :rank]), _spikiness(v[:, :rank]))) > 3:
        # What is spread out gains on the spikes geometrically, and too slowly to stop by.
        u, values, v = iterate(_capped_qr(v)[0], _capped_qr, 2 * math.log(excess))
    return u[:, :rank], values[:rank], v[:, :rank]


def residual_spectrum(
    problem: Terms,
    estimate: Estimate,
    rank: int,
    rng: np.random.Generator,
    spread_out: bool = False,
    whitening: Any = (1, 1),
) -> Spectrum:
    """The spectrum of what `estimate` leaves: of the negative gradient, in the data's units.

    A non-smooth loss gives clipped residuals. Rows and columns are scaled by their weights, or
    the busiest would own the singular vectors, and by the `whitening` that evens out their noise.
    """
    # Without gaps or outliers, the spectrum of least squares is already the answer.
    final = problem.loss.smooth and problem.observations.is_full
    if not final and (single := in_single(problem, estimate, rank + _SPARE)):
        rough = residual_spectrum(
            single, estimate.astype(np.float32), rank, rng, spread_out, whitening
        )
        left, values, right = (
            x.astype(np.float64) for x in (rough.left, rough.values, rough.right)
        )
        return Spectrum(left, values, right, rough.edge)
    data, whole = problem.observations, estimate.whole
    residuals = data.residual_sample(*whole)
    if not problem.loss.smooth:
        width = thresholds.CLIP * (robust_scale(residuals) or float(np.abs(residuals).mean()))
        problem = problem.but(loss=Huber(width) if width and data.entrywise else Squared())
    here = Evaluation(problem, estimate)
    products = here.misfit.products
    if problem.least_squares and not whole[0].size:
        products = partial(_negated_values, data)
    sides = [data.totals[0] + data.totals[1]] * 2 if problem.manifold.equal_factors else data.totals
    a, b = (
        (totals * float(0.8 * np.count_nonzero(totals) / totals.sum()) + 0.2) ** -0.5 * (totals > 0)
        for totals in sides
    )
    spread_out = spread_out and data.entrywise and not data.tiled
    if not problem.manifold.equal_factors:
        scales = (a * whitening[0]).astype(data.dtype), (b * whitening[1]).astype(data.dtype)
        u, values, v = leading_triplets(products, scales, rank, rng, _ROUGHLY, spread_out)
        a, b = (a / whitening[0]).astype(data.dtype), (b / whitening[1]).astype(data.dtype)
    elif spread_out:
        halves = semidefinite.symmetric_products(products)
        triplets = leading_triplets(halves, (a, b), rank, rng, _ROUGHLY, spread_out)
        u, values, v = semidefinite.descending(*triplets)
    else:
        halves = semidefinite.symmetric_products(products)
        u, values, v = semidefinite.descent_eigenpairs(halves, a, rank, rng)
    targets = data.residual_sample(*data.zeros())
    slopes = here.loss.slope(targets - residuals, targets).astype(np.float64)
    edge = noise_edge(data, float(np.sqrt(np.mean(slopes**2)))) / problem.stiffness
    edge *= semidefinite.symmetric_share(problem, estimate)
    return Spectrum(-u * a[:, None], values / problem.cell_curvature, v * b[:, None], edge)


def _line_sums(problem: Terms, start: Estimate, move: Estimate) -> Any:
    """Those of `quartic.best_step`, for a move of the factors alone."""
    if is_small(problem, start.rank):  # the descent will need this kernel, and not the other
        objective = SmallObjective(problem, start.rank)
        return objective.line(objective.point(start), objective.point(move))
    whole = start.whole
    room = (0, 0), (0, whole[0].shape[1] - start.rank)
    padded = np.pad(move.left, room), np.pad(move.right, room)
    # On thin data a few entries may hold most of a new component, and a sample could miss them.
    rough = problem.observations.count > thresholds.THIN * start.rank * sum(problem.shape)
    return problem.observations.line(whole, padded, rough).tolist()[1:]


def extended(problem: Terms, estimate: Estimate, left: Array, right: Array) -> Estimate:
    """`estimate` with more components from a spectrum, which on thin data overstates them badly.
    So for least squares they are shortened to the length that fits best."""
    if problem.least_squares and not problem.observations.tiled:
        move = Estimate(0 * estimate.left, 0 * estimate.right).extended(left, right)
        eb, _, _, bb = _line_sums(problem, estimate.extended(0 * left, 0 * right), move)
        shrink = min(max(-eb / (bb or 1), 0.01), 1) ** 0.5
        left, right = shrink * left, shrink * right
    return estimate.extended(left, right)


def gradient_norm(problem: Terms, estimate: Estimate, rng: np.random.Generator) -> float:
    """The spectral norm of the loss's gradient, from slightly below."""
    ones = tuple(np.ones(size, estimate.left.dtype) for size in problem.shape)
    products = Evaluation(problem, estimate).misfit.products
    return float(leading_triplets(products, (ones[0], ones[1]), 1, rng, _CLOSELY)[1][0])


def pattern_spectrum(data: Observations, width: int, sweeps: int) -> tuple[Array, Array, Array]:
    """Singular triplets of the weights, scaled by each line's total, after the trivial first one.
    The values lie between 0 and 1, and 1 marks two groups that share no entry."""
    roots = [np.sqrt(totals / data.total)[:, None] for totals in data.totals]
    scales = [np.divide(data.total**-0.5, x, out=np.zeros_like(x), where=x > 0) for x in roots]
    size = data.shape[1], min(width, *data.shape)
    bases = [roots[0], np.random.default_rng(0).standard_normal(size, data.dtype)]
    for side in (0, 1) * sweeps:
        other = bases[1 - side]
        image = scales[side] * data.sums_for(side, scales[1 - side] * other)
        bases[side], core = linalg.qr(image - roots[side] * (roots[1 - side].T @ other))
    p, values, qt = np.linalg.svd(core.T)
    return bases[0] @ p, values, bases[1] @ qt.T


def _negated_values(data: Observations, by_left: Array | None, by_right: Array | None) -> Products:
    rows, columns = data.products(by_left, by_right, 1)
    return None if rows is None else -rows, None if columns is None else -columns
