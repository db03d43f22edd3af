"""The posteriors of new rows, with the columns, the priors and the likelihood held fixed.

Under anything but Gaussian noise a row has several local optima. So its noise starts as large as
the signal, and halves in each round until it is the fit's. The rounds depend on the fit alone, so
a row gets the same answer in any batch.
"""

import math
from dataclasses import replace

import numpy as np

from manilr.observations import Observations
from manilr.solvers.bayes.features import FeaturePrior
from manilr.solvers.bayes.gaussians import Gaussians
from manilr.solvers.bayes.posterior import Posterior
from manilr.solvers.bayes.regression import regressed, squared_errors
from manilr.support.types import Array

_ROUNDS = 12  # at the fit's own noise. Each gains about half a digit.
_FARTHEST = 5.0  # times a row's usual squared distance from the prior's mean: 1 in 10,000 or fewer
_WHILE_COOLING = 1.0  # the shape of the rows' noise levels, which lets a large row cool later


def _signal(posterior: Posterior) -> float:
    """The variance of a cell in a row of which nothing is known."""
    regressors = posterior.columns.regressors()[:, : posterior.rows.means.shape[1]]
    variances = np.einsum("ij,ij->i", regressors @ posterior.rows.prior_covariance, regressors)
    return float(variances.mean())


def _temperatures(posterior: Posterior, data: Observations) -> list[float]:
    """The factor of the noise's variance in each round."""
    even = posterior.noise.levels[0].even and posterior.rows.levels.even
    if posterior.likelihood.is_quadratic:
        return [1.0] * (1 if even else _ROUNDS)
    halvings = math.log2(max(_signal(posterior) / posterior.noise_size(data) ** 2, 1))
    return [*2.0 ** np.arange(math.ceil(halvings), 0, -1), *[1.0] * _ROUNDS]


def _with_levels(rows: Gaussians) -> Gaussians:
    """Each row's prior is widened if the row lies far outside it, or the fit would rather call the
    whole row noise."""
    distances, width = rows.distances(), rows.means.shape[1]
    levels = replace(rows.levels, precisions=np.ones(len(distances)))
    levels = levels.given(distances, np.full(len(distances), width))
    widest = _FARTHEST * (width + 2) / distances
    return replace(rows, levels=replace(levels, precisions=np.minimum(levels.precisions, widest)))


def fitted_rows(
    posterior: Posterior, data: Observations, start: Array | None, prior: FeaturePrior | None = None
) -> Posterior:
    """`posterior`, with the rows of `data` in place of its own. Their factor may have a `start`,
    and they a `prior` of their own."""
    fitted = posterior.noise
    # Beside the vanishing noise of an exact fit, rounding would lose the prior of a short row.
    least = float(np.finfo(posterior.rows.means.dtype).eps) ** (2 / 3) * _signal(posterior)
    variance = max(fitted.variance, least * posterior.likelihood.is_gaussian)
    posterior, levels = posterior.with_row_count(data.shape[0], kept=0), fitted.levels[0]
    if prior is not None:
        posterior = replace(posterior, rows=posterior.rows.under(prior))
    if start is not None:
        rows = posterior.rows
        means = np.hstack([start, rows.means[:, rows.rank :]], dtype=rows.means.dtype)
        rows = replace(rows, means=means, covariances=0 * rows.covariances)
        posterior = replace(posterior, rows=_with_levels(rows))
    temperatures = _temperatures(posterior, data)
    if start is not None and not posterior.likelihood.is_gaussian:  # heat would lose that start
        temperatures = temperatures[-_ROUNDS:]
    for temperature in temperatures:
        posterior = replace(
            posterior, noise=replace(posterior.noise, variance=temperature * variance)
        )
        sites, noise = posterior.likelihood.sites(data, posterior).data, posterior.noise
        rows, sums = regressed(sites, posterior, 0)
        rows = rows.fetched()
        posterior = replace(posterior, rows=rows)
        if len(temperatures) == 1:
            break
        own = replace(levels, precisions=np.ones(data.shape[0]))
        own = replace(own, shape=min(own.shape, _WHILE_COOLING)) if temperature > 1 else own
        if posterior.likelihood.adds_noise and not own.even:
            errors, counts = map(np.asarray, squared_errors(data, sites, posterior, 0, sums))
            own = own.given(errors / noise.variance, counts)
        posterior = replace(posterior, rows=_with_levels(rows), noise=noise.with_side(0, own))
    return posterior
