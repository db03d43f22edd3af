"""One side's posteriors given the other's, and the residuals that they leave in each line.

The rows meet the entries a block at a time, wherever those are. Only the columns' moments travel
to them, and only sums over the rows come back.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from manilr.kernels.regression import Regressions, moments
from manilr.kernels.threads import run_over_rows
from manilr.observations import Observations
from manilr.solvers.bayes.gaussians import Gaussians
from manilr.solvers.bayes.noise import noise_floor
from manilr.solvers.bayes.posterior import Posterior
from manilr.solvers.bayes.predictions import with_predictions
from manilr.support.blocks import answers, by_rows, mapped
from manilr.support.types import Array, Pair

_CANCELLED = 1e4  # in units of rounding: a difference of sums that is smaller has too few digits


def _column_sums(
    offsets: bool, sites: Observations, means: Array, covariances: Array, levels: Array
) -> Pair:
    return sites.column_sums(lambda at: moments(means[at], covariances[at], levels[at], offsets))


def _solved_rows(start: Any, tables: Pair, sites: Observations, *own: Array) -> Any:
    regressions = start(*own)
    sites.each_row_sums(tables, regressions.solve)
    return regressions.found(), None


def _started(stiffness: Array, flags: Any, variance: float, *lines: Array) -> Regressions:
    means, centres, levels, precisions = lines
    return Regressions(means, levels, precisions / variance, (stiffness, centres), flags)


def regressed(
    sites: Observations, posterior: Posterior, side: int, *, hold_factor: bool = False
) -> tuple[Gaussians, Any]:
    """The posteriors on `side`, and the sums that `squared_errors` needs. With `hold_factor`, only
    the covariances and the offsets are updated."""
    own, other, noise = posterior.sides[side], posterior.sides[1 - side], posterior.noise
    start = partial(_started, own.prior_precision(), (own.offsets, hold_factor), noise.variance)
    lines = own.means, own.prior_centres(), own.levels.precisions, noise.levels[side].precisions
    others = other.means, other.covariances, noise.levels[1 - side].precisions
    if side == 0:
        tables = moments(*others, own.offsets)
        found = by_rows(partial(_solved_rows, start, tables), sites, *lines)[0]
    else:
        parts = answers(partial(_column_sums, own.offsets), sites, *others)
        a, b = (sum(rest, first) for first, *rest in zip(*parts, strict=True))
        regressions, (count, width) = start(*lines), own.means.shape
        run_over_rows(lambda at: regressions.solve(at, (a[at], b[at])), count, (width + 12) ** 3)
        found = regressions.found()
    means, covariances, logarithms, *sums = found
    return replace(own, means=means, covariances=covariances, log_determinants=logarithms), sums


def _squared_error(values: Array, _: Any, mean: Array, variance: Array, level: Array) -> Array:
    return level * ((values - mean) ** 2 + np.maximum(variance, 0))


def _squared_slope(values: Array, weights: Array, *samples: Array) -> Array:
    return weights * _squared_error(values, None, *samples)


def _counted(
    side: int, gaussian: bool, floor: float, data: Observations, sites: Observations, errors: Array
) -> Any:
    totals, counts = sites.totals[side].astype(np.float64), data.counts[side]
    if gaussian:
        counts = counts * totals / np.where(totals > 0, data.totals[side], 1)
    else:  # as for the dispersion: slopes over curvatures
        errors, counts = errors * counts / np.where(totals > 0, totals, 1), counts * (totals > 0)
    return (np.maximum(errors, 0) + floor * totals, counts), None


def squared_errors(
    data: Observations, sites: Observations, posterior: Posterior, side: int, sums: Any
) -> Any:
    """Each line's expected squared residuals, from the `sums` that came with its posterior, and how
    many of its entries in `data` are inliers."""
    noise = posterior.noise
    own, gaussian = noise.levels[side].precisions, posterior.likelihood.is_gaussian
    errors, squares = sums
    if gaussian:
        weighed = answers(lambda own, *sums: [own @ x for x in sums], own, errors, squares)
        left, before = np.sum(weighed, axis=0)
    if not gaussian or left <= _CANCELLED * np.finfo(data.dtype).eps * before:
        rule = _squared_error if gaussian else _squared_slope
        errors = sites.line_sums(*with_predictions(rule, posterior, noise.pair))[side]
        errors = mapped(np.divide, errors, own)
    floor = noise_floor(data) * noise.levels[1 - side].mean()
    counted = partial(_counted, side, gaussian, floor)
    return (counted(data, sites, errors) if side else by_rows(counted, data, sites, errors))[0]
