"""What a fit says about the data: whether it is exact, how noisy, and what rank it can carry."""

import math

import numpy as np

from manilr.kernels import linalg
from manilr.problems.terms import Terms
from manilr.result import Step
from manilr.solvers.base import Fit
from manilr.strategy.spectral import noise_edge
from manilr.support.types import Array, Pair

_WINDOW = 4


def freedom(problem: Terms, rank: int) -> int:
    """The number of unknowns at this rank."""
    m, n = problem.observations.extent
    extra = int(problem.offsets)
    rank = min(rank, m - extra, n - extra)
    return rank * (m + n - 2 * extra - rank) + extra * (m + n - 1)


def largest_rank(problem: Terms, oversampling: float = 1.0) -> int:
    """The largest rank with this many observations for each unknown, and at least 1."""
    data = problem.observations
    m, n = (size - problem.offsets for size in data.extent)
    spare = data.count / oversampling - problem.offsets * (m + n + 1)
    root = (m + n - math.sqrt(max((m + n) ** 2 - 4 * spare, 0))) / 2
    return max(1, min(int(root + 1e-9), m, n))


def safe_rank(problem: Terms) -> int:
    """A rank that is too low to fit the data by chance."""
    return largest_rank(problem, 2.0)


def resolution(fit: Fit) -> float:
    """The relative size below which this fit cannot tell a quantity from zero."""
    eps, data = float(np.finfo(fit.estimate.left.dtype).eps), fit.problem.observations
    # Beside a large mean, all that varies can be near the tolerance, and is still not zero.
    variation = data.summary.spread / data.summary.size if data.count else 1.0
    return min(max(10 * min(fit.monitor.tol, 1e-4), 100 * eps), max(1e-2 * variation, 10 * eps))


def residual_scale(fit: Fit) -> float:
    """The size of the residuals, leaving out gross ones if the loss is non-smooth."""
    if not fit.problem.loss.smooth:
        return fit.noise
    residuals = fit.problem.observations.residual_sample(*fit.estimate.whole)
    return float(np.sqrt(np.mean(residuals.astype(np.float64) ** 2)))


def is_exact(fit: Fit) -> bool:
    """Whether the fit leaves no residual, and no outliers but sparse ones."""
    data = fit.problem.observations
    size = data.summary.size
    if fit.problem.least_squares and fit.problem.penalty is None and math.isfinite(fit.cost):
        return math.sqrt(2 * fit.cost) <= resolution(fit) * fit.problem.scale
    return residual_scale(fit) <= resolution(fit) * size


def noise_level(fit: Fit) -> float:
    """The largest singular value that fitting this fit's noise could produce."""
    problem, data = fit.problem, fit.problem.observations
    if problem.loss.smooth and problem.loss.cap is None:  # its residuals are on another scale
        return 0.0
    spare = max(1 - freedom(problem, fit.rank) / data.count, 0.1)
    return 1.3 * noise_edge(data, residual_scale(fit) / math.sqrt(spare))


def levelled_off(steps: list[Step], floor: float = 0.0) -> bool:
    """Whether a solve has stopped closing in on an exact fit."""
    if len(steps) <= _WINDOW:
        return False
    then, now = steps[-1 - _WINDOW], steps[-1]
    if now.stage == "alm":
        return len(steps) > 2 * _WINDOW and now.feasibility > 0.6 * then.feasibility
    return then.cost - now.cost < 0.4 * abs(then.cost - floor)


def _leverages(factor: Array, offsets: bool) -> Array:
    factor = factor.astype(np.float64, copy=False)
    basis = linalg.qr(np.column_stack([factor, np.ones(len(factor))]) if offsets else factor)[0]
    return np.einsum("ij,ij->i", basis, basis)


def lone_lines(fit: Fit, slack: float | None = None) -> Pair:
    """Which rows and which columns have gaps, and leave less than the share `slack` of some
    component to the others. By default that is a share which only rounding could leave."""
    data, (m, n) = fit.problem.observations, fit.problem.shape
    if not (fit.rank and data.entrywise) or data.is_full:
        return np.zeros(m, bool), np.zeros(n, bool)
    slack = slack or (1e-13 if data.dtype == np.float64 else 1e-9)
    sides = zip(fit.estimate.pair, data.coverage[:2], data.extent[::-1], strict=True)
    rows, columns = (
        (counts > 0) & (counts < length) & (_leverages(factor, fit.problem.offsets) > 1 - slack)
        for factor, counts, length in sides
    )
    return rows, columns


def has_lone_lines(fit: Fit, slack: float | None = None) -> bool:
    """Whether some gaps of `fit` need a prior to fill them."""
    return any(map(np.any, lone_lines(fit, slack)))
