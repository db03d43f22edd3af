"""What the data and a fit say of each other: the one definition of each word that routes use.

`Observations.is_full` says what full is, and `spectral.widest_gap` what a gap is.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from functools import partial

import numpy as np

from manilr.kernels import linalg
from manilr.observations import Observations
from manilr.problems.terms import Terms
from manilr.result import Step
from manilr.solvers.base import Fit
from manilr.solvers.bayes.posterior import Posterior
from manilr.strategy import semidefinite, thresholds
from manilr.strategy.spectral import noise_edge, pattern_spectrum
from manilr.support.summary import robust_scale
from manilr.support.types import Array, Pair


def pattern(problem: Terms, data: Observations | None = None) -> Observations:
    """The cells that the data, or this part of it, tells of. They may include mirror images."""
    data = problem.observations if data is None else data
    return semidefinite.mirrored(data) if semidefinite.has_mirrors(problem) else data


def equations(problem: Terms) -> int:
    """The number of observations, without those that symmetry makes repeats."""
    data = problem.observations
    return semidefinite.distinct_cells(data) if semidefinite.has_mirrors(problem) else data.count


def freedom(problem: Terms, rank: int) -> int:
    """The number of unknowns at this rank. A manifold that is a constraint has fewer."""
    (m, n), extra = pattern(problem).extent, int(problem.offsets)
    rank = min(rank, m - extra, n - extra)
    unknowns = rank * (m + n - 2 * extra - rank)
    if rank > 0 and not problem.manifold.holds_every_matrix:
        unknowns = min(unknowns, problem.manifold(problem.shape, rank).dim)
    return unknowns + extra * (m + n - 1)


def largest_rank(problem: Terms, oversampling: float = 1.0) -> int:
    """The largest rank with this many observations for each unknown, and at least 1."""
    ranks = range(1, min(pattern(problem).extent) - problem.offsets + 1)
    most = equations(problem) / oversampling
    return max(bisect_right(ranks, most, key=partial(freedom, problem)), 1)


def safe_rank(problem: Terms) -> int:
    return largest_rank(problem, thresholds.SAFE)


def is_thin(problem: Terms, rank: int) -> bool:
    return equations(problem) < thresholds.THIN * freedom(problem, rank)


def is_scattered(
    data: Observations, allowed: float = 0.0, margin: float = thresholds.STRUCTURED
) -> bool:
    """Whether the gaps look random, or have no more structure than is `allowed`. A band, a block or
    a staircase has much. Structure counts from this `margin` times what chance gives."""
    (m, n), cells = data.extent, math.prod(data.extent)
    if data.is_full or not data.entrywise or min(m, n) == 1:
        return True
    by_chance = math.sqrt(max(1 - data.count / cells, 1 / cells) / data.count) * (m**0.5 + n**0.5)
    structure = pattern_spectrum(data, width=4, sweeps=2)[1][0]
    return bool(structure < max(margin * by_chance, allowed))


def is_even(parts: Array, totals: Array, unit: float) -> bool:
    """Whether the lines' `parts` of their `totals` vary no more than chance makes them, if each
    entry weighs about `unit`."""
    share, seen = parts.sum() / totals.sum(), totals > 0
    squares = np.mean((parts - share * totals)[seen] ** 2 / totals[seen])
    return bool(squares <= thresholds.STRUCTURED * share * (1 - share) * unit)


def is_stalled(
    steps: Sequence[Step], enough: float, window: int = thresholds.WINDOW, of: str = "cost"
) -> bool:
    """Whether the last steps lowered a measure by less than `enough` each, on average."""
    if len(steps) <= window:
        return False
    return getattr(steps[-1 - window], of) - getattr(steps[-1], of) < window * enough


def has_levelled_off(steps: Sequence[Step], floor: float = 0.0) -> bool:
    """Whether a solve has stopped closing in on an exact fit, whose cost would be `floor`."""
    then = steps[max(len(steps) - 1 - thresholds.WINDOW, 0)]
    if then.feasibility:  # the ALM loop, whose first turns only build up the multipliers
        enough = thresholds.CLOSING_IN * then.feasibility
        return is_stalled(steps[thresholds.WINDOW :], enough, of="feasibility")
    return is_stalled(steps, thresholds.CLOSING_IN * abs(then.cost - floor))


def resolution(fit: Fit) -> float:
    """The relative size below which this fit cannot tell a quantity from zero."""
    eps, data = float(np.finfo(fit.estimate.left.dtype).eps), fit.problem.observations
    # Beside a large mean, all that varies can be near the tolerance, and is still not zero.
    variation = data.summary.spread / data.summary.size if data.count else 1.0
    reached = max(min(10 * fit.monitor.tol, thresholds.LOOSEST_EXACT), 100 * eps)
    return min(reached, max(10 * thresholds.LOOSEST_EXACT * variation, 10 * eps))


def residuals(fit: Fit) -> Array:
    return fit.problem.observations.residual_sample(*fit.estimate.whole).astype(np.float64)


def residual_scale(fit: Fit) -> float:
    """The size of the residuals, leaving out gross ones if the loss is non-smooth."""
    return float(np.sqrt(np.mean(residuals(fit) ** 2))) if fit.problem.loss.smooth else fit.noise


def is_exact(fit: Fit) -> bool:
    """Whether the fit leaves no residual, and no outliers but sparse ones."""
    if fit.problem.least_squares and fit.problem.penalty is None and math.isfinite(fit.cost):
        return math.sqrt(2 * fit.cost) <= resolution(fit) * fit.problem.scale
    return residual_scale(fit) <= resolution(fit) * fit.problem.observations.summary.size


def is_quiet(posterior: Posterior, data: Observations) -> bool:
    """Whether the noise is small beside the variation that the fit explains."""
    values = data.residual_sample(*data.zeros())
    explained = np.var(values - data.residual_sample(*posterior.whole), dtype=np.float64)
    return bool(posterior.noise_size(data) ** 2 < thresholds.QUIET * explained)


def has_heavy_tails(fit: Fit) -> bool:
    sample = residuals(fit)
    return bool(sample.std() > thresholds.HEAVY_TAILS * robust_scale(sample))


def noise_level(fit: Fit) -> float:
    """The largest singular value that fitting this fit's noise could produce."""
    problem, data = fit.problem, fit.problem.observations
    if problem.loss.smooth and problem.loss.cap is None:  # its residuals are on another scale
        return 0.0
    spare = max(1 - freedom(problem, fit.rank) / data.count, 1 - 1 / thresholds.FEWEST)
    noise = residual_scale(fit) * semidefinite.symmetric_share(problem, fit.estimate)
    return thresholds.CLEAR * noise_edge(data, noise / math.sqrt(spare))


def leverages(fit: Fit) -> Pair:
    """For each row and each column, the largest share of a component that lies in it."""
    found = []
    for factor in fit.estimate.pair:
        ones = np.ones((len(factor), int(fit.problem.offsets)))
        basis = linalg.qr(np.hstack([factor, ones]))[0]
        found.append(np.einsum("ij,ij->i", basis, basis))
    return found[0], found[1]


def lone_lines(fit: Fit) -> Pair:
    """The rows and the columns with gaps that a component serves alone, such as a column with a
    level of its own. Nothing else says how much of that component their gaps hold."""
    data, (m, n) = pattern(fit.problem), fit.problem.shape
    if not (fit.rank and data.entrywise) or data.is_full:
        return np.zeros(m, bool), np.zeros(n, bool)
    sides = zip(leverages(fit), data.coverage[:2], data.extent[::-1], strict=True)
    rows, columns = (
        (counts > 0) & (counts < length) & (shares > 1 - thresholds.LONE)
        for shares, counts, length in sides
    )
    return rows, columns


def short_lines(fit: Fit) -> Pair:
    """The rows and the columns that have gaps and some entries, but fewer than unknowns."""
    data, needed = pattern(fit.problem), fit.rank + fit.problem.offsets
    sides = zip(data.coverage[:2], data.extent[::-1], strict=True)
    rows, columns = ((counts > 0) & (counts < min(needed, length)) for counts, length in sides)
    return rows, columns


def doubt(fit: Fit, entries: Observations) -> str:
    """Why the `entries` that an exact fit matches may not determine it, or else nothing."""
    if any(map(np.any, short_lines(fit))):
        return "some rows or columns have fewer entries than the rank"
    if any(map(np.any, lone_lines(fit))):
        return "a component shows in one row or column alone"
    scattered = is_scattered(pattern(fit.problem, entries))
    return "" if scattered else "the fitted entries are not scattered"


def is_tied(data: Observations) -> bool:
    """Whether many values are equal, as ratings and sparse counts are. Noise of size zero would
    then fit the commonest with an infinite likelihood, and equal lines can be a coincidence."""
    counts = np.unique(data.summary.sample, return_counts=True)[1]
    return bool(counts @ (counts - 1) > thresholds.TIED * counts.sum() ** 2)


def originals(data: Observations) -> Pair:
    """For each row and for each column, the first one of which it is a copy, or else itself."""
    if data.extra_names or is_tied(data):  # equal values may differ in extras, or be chance
        return np.arange(data.shape[0]), np.arange(data.shape[1])
    left, right = (np.random.default_rng(0).uniform(1, 2, (size, 3)) for size in data.shape)
    found = []
    for hashes, entries in zip(data.products(left, right, 1), data.coverage[:2], strict=True):
        order = np.argsort(hashes[:, 0], kind="stable")
        rounding = 8 * np.finfo(data.dtype).eps * np.abs(hashes[order[1:]])
        same = np.r_[False, (np.abs(np.diff(hashes[order], axis=0)) <= rounding).all(axis=1)]
        same &= (entries[order] >= thresholds.COINCIDENCE) & hashes[order].any(axis=1)
        same &= np.count_nonzero(~same) >= thresholds.FEWEST_DISTINCT
        first = np.empty_like(order)
        first[order] = order[np.flatnonzero(~same)[np.cumsum(~same) - 1]]
        found.append(first)
    return found[0], found[1]
