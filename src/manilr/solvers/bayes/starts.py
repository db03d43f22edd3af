"""First posteriors, which are certain of some estimate and have a prior of its size."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from manilr.losses import Squared
from manilr.losses.mixture import InliersAndOutliers
from manilr.observations import Observations
from manilr.problems.estimate import Estimate
from manilr.problems.terms import Terms
from manilr.solvers.bayes.columns import ColumnQuadrature, with_dispersions
from manilr.solvers.bayes.gaussians import Gaussians
from manilr.solvers.bayes.levels import Levels
from manilr.solvers.bayes.likelihoods import Gaussian, Mixture, Quadrature
from manilr.solvers.bayes.noise import Noise, noise_floor
from manilr.solvers.bayes.posterior import Posterior
from manilr.support.types import Array

ONE_ENTRY = 0.5  # the shape of a prior on the noise's levels that is worth one entry


def _around(data: Observations, estimate: Estimate, likelihood: Any, variance: float) -> Posterior:
    offsets: Any = estimate.offsets or (None, None)
    rows, columns = map(Gaussians.around, estimate.pair, offsets)
    noise = Noise.evenly(variance * data.total / data.count, data.shape)
    return Posterior(rows, columns, noise, likelihood)


def gaussian(
    data: Observations, estimate: Estimate, column_noise: bool, noise: float | None = None
) -> Posterior:
    """The `noise` is by default that of the residuals."""
    if noise is None:
        noise = math.sqrt(2 * data.misfit(Squared(), *estimate.whole).value / data.total)
    start = _around(data, estimate, Gaussian(Squared()), noise**2 + noise_floor(data))
    levels = Levels.ones(data.shape[1], ONE_ENTRY if column_noise else math.inf)
    return replace(start, noise=start.noise.with_side(1, levels))


def _log_excess(noise: float, values: Array, _: Any, predictions: Array) -> Array:
    return np.log(np.maximum(np.abs(values - predictions) / noise, 1))


def with_own_levels(data: Observations, posterior: Posterior) -> Posterior:
    """With a noise in each line that covers its typical residual. A large line, which a robust
    start fits badly, would otherwise be given up as outliers."""
    rule, noise = partial(_log_excess, posterior.noise_of(data)), posterior.noise
    for side, sums in enumerate(data.line_sums(rule, [posterior.estimate.whole])):
        excess = sums.astype(np.float64) / np.where(data.totals[side], data.totals[side], 1)
        noise = noise.with_side(
            side, Levels(np.exp(-2 * (excess - np.median(excess))), 2 * ONE_ENTRY)
        )
    return replace(posterior, noise=noise)


def with_outliers(data: Observations, posterior: Posterior, share: float) -> Posterior:
    """`posterior`, with this share of the entries taken for outliers as wide as all the data."""
    loss = InliersAndOutliers.as_wide_as(data.summary, posterior.noise_of(data), share)
    return replace(posterior, likelihood=Mixture(loss))


def _constant(data: Observations, level: Any, offsets: bool) -> Estimate:
    """`level` is one number, or one for each column."""
    ones, levels = np.ones(data.shape[0], data.dtype), np.full(data.shape[1], level, data.dtype)
    if offsets:
        mean = float(np.mean(level))
        return Estimate(*data.zeros(), (mean * ones, levels - mean))
    root = float(np.mean(np.square(level))) ** 0.25
    return Estimate(root * ones[:, None], levels[:, None] / (root or 1)).leading(int(root != 0))


def for_loss(problem: Terms, warm: Estimate | None) -> Posterior:
    """From `warm`, or else from the best constant matrix, which needs no knowledge of the link."""
    data, loss, offsets = problem.observations, problem.loss, problem.offsets
    targets = data.residual_sample(*data.zeros()).astype(np.float64)
    estimate = warm or _constant(data, loss.best_constant(targets), offsets)
    if estimate.parameters is not None:
        loss = loss.with_parameters(estimate.parameters)
    kind = ColumnQuadrature if loss.by_column else Quadrature
    if loss.by_column:
        loss = with_dispersions(data, loss, [estimate.whole, data.zeros()])
    predictions = targets - data.residual_sample(*estimate.whole)
    with np.errstate(all="ignore"):
        if not np.isfinite(np.square(loss.slope(predictions, targets))).all():
            raise ValueError(
                "The loss overflows at the starting point. If you gave init, check that it is on "
                "the scale of this loss's link."
            )
    curvature = float(np.abs(loss.curvature(predictions, targets)).mean()) or 1.0
    least = curvature * noise_floor(data) * (not loss.likelihood)
    dispersion = max(float(np.mean(loss.slope(predictions, targets) ** 2)) / curvature, least)
    # Under a link, noise is not added to the prediction. An ordinal loss predicts the data.
    adds_noise = not loss.by_column and (
        hasattr(loss, "thresholds") or problem.is_least_at_the_data
    )
    start = _around(
        data, estimate, kind(loss, curvature, adds_noise), max(dispersion, loss.likelihood)
    )
    unit = start.noise_size(data)
    for side, own in enumerate(() if warm else start.sides):
        # The rows of a constant say nothing of their spread, so let it match the noise.
        means = own.means.astype(np.float64)
        spread = np.diag(np.array([unit] * estimate.rank + [unit**2] * offsets) + means.var(axis=0))
        prior = replace(own, prior_mean=means.mean(axis=0), prior_covariance=spread)
        start = start.with_side(side, prior)
    return start
