"""Groups of rows and columns that share too few entries to say how their components correspond.

Within each group the fit is well determined. But a row u of one meets a column v of the other as
u @ P @ v, and the fit's P = I is one choice among many: the mean-field posterior cannot see that.
The entries between the groups determine P on a subspace. Off it, P is taken as 0, which predicts
such cells by their column's mean, with their column's spread.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from manilr.kernels import linalg, systems
from manilr.observations import Observations
from manilr.solvers.base import Fit
from manilr.solvers.bayes import components
from manilr.solvers.bayes.posterior import Posterior
from manilr.strategy import diagnostics, thresholds
from manilr.strategy.spectral import pattern_spectrum
from manilr.strategy.task import Task
from manilr.support.types import Array, Pair

_MOST_GROUPS = 8
_MOST_JUDGED = 32  # components: the information about P has the fourth power of that many numbers
_SMALLEST_GROUP = 0.02  # of the entries. The prior already keeps a smaller one near the mean.


def groups(data: Observations) -> Iterator[Pair]:
    """The rows and the columns of each group but one, by spectral clustering of the pattern with a
    pivoted QR factorisation (Damle, Minden and Ying, 2019)."""
    # Half, because this first look at the spectrum falls short of it.
    if diagnostics.is_scattered(data, allowed=thresholds.BOTTLENECK / 2):
        return
    left, values, right = pattern_spectrum(data, _MOST_GROUPS, sweeps=4)
    count = np.count_nonzero(values > thresholds.BOTTLENECK)
    shares = np.concatenate(data.totals) / data.total
    points = np.column_stack([np.sqrt(shares), np.vstack([left, right])[:, :count]])
    pivots = scipy.linalg.qr(points.T, mode="r", pivoting=True)[1][: count + 1]
    labels = np.abs(points @ linalg.polar(points[pivots].T)).argmax(axis=1)
    sizes = np.bincount(labels, shares) / 2
    for label in np.flatnonzero(sizes > _SMALLEST_GROUP)[1:]:
        rows, columns = np.split(labels == label, [data.shape[0]])
        yield rows, columns


def _link(data: Observations, posterior: Posterior, group: Pair) -> tuple[Array, Array, float]:
    """The root of the rows' prior covariance, P in the coordinates that it whitens, and the mean
    squared change that P makes in the cells between `group` and the rest."""
    r, rows = posterior.rank, posterior.rows
    whiten = linalg.inverse_root(rows.prior_covariance[:r, :r])
    root = np.linalg.inv(whiten).T
    pair = (rows.factor - rows.prior_mean[:r]) @ whiten, posterior.columns.factor @ root
    left, right = (
        systems.outer(factor) * levels.precisions[:, None]
        for factor, levels in zip(pair, posterior.noise.levels, strict=True)
    )
    information = np.zeros((r, r, r, r))
    # The group's rows meet the other columns through P, and the other rows meet its own by P.T.
    for inside, indices in ((True, "jlik->ijkl"), (False, "jlik->jilk")):
        sums = data.sums_for(0, right * (group[1] != inside)[:, None])[group[0] == inside]
        packed = left[group[0] == inside].T @ sums / posterior.noise.variance
        information += np.einsum(
            indices, systems.unpack(np.moveaxis(systems.unpack(packed), 0, -1))
        )
    values, vectors = np.linalg.eigh(information.reshape(r * r, r * r))
    # A column of pure noise has loadings whose information is chi-squared, with r degrees.
    known = vectors[:, values > 3 * r + 4 * thresholds.EVIDENT]
    a, sizes, bt = np.linalg.svd((known @ (known.T @ np.eye(r).ravel())).reshape(r, r))
    link = a * np.minimum(sizes, 1) @ bt
    across = pair[0][group[0]], pair[1][~group[1]]
    first, second = (linalg.gram(factor) / max(len(factor), 1) for factor in across)
    lost = np.eye(r) - link
    return root, link, float(np.trace(lost.T @ first @ lost @ second))


def _loose(task: Task, posterior: Posterior) -> list[Pair]:
    """The groups whose link to the rest is in doubt."""
    found = list(groups(task.distinct))
    if not found:
        return []
    data = task.distinct
    judged = components.leading(posterior, data, min(posterior.rank, _MOST_JUDGED))
    signal = float(np.sum(components.strengths(judged, data)[-1:] ** 2))
    least = thresholds.UNLINKED * (posterior.noise_size(data) ** 2 + signal)
    sites = posterior.likelihood.sites(data, posterior).data
    return [group for group in found if _link(sites, judged, group)[2] > least]


def why(task: Task, fit: Fit) -> Any:
    return (
        bool(_loose(task, fit.posterior)) and "two groups of rows and columns share too few entries"
    )


def unlinked(task: Task, fit: Fit) -> Fit:
    """Each loose group gets components of its own, as far as the bound on the rank allows."""
    data, posterior = task.distinct, fit.posterior
    for group in _loose(task, posterior):
        if posterior.rank <= _MOST_JUDGED:
            sites = posterior.likelihood.sites(data, posterior).data
            larger = components.doubled(posterior, data, group, *_link(sites, posterior, group)[:2])
            posterior = larger if larger.rank <= (task.bound or larger.rank) else posterior
    doubt = "the cells between two groups of rows and columns, which share too few entries"
    return replace(fit, estimate=posterior.estimate, posterior=posterior, doubt=doubt)
