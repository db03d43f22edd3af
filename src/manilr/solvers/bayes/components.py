"""A posterior's components: dropping those without support, and adding new ones."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from manilr.kernels import linalg, systems
from manilr.observations import Observations
from manilr.solvers.bayes.gaussians import Gaussians
from manilr.solvers.bayes.posterior import Posterior
from manilr.support.blocks import answers
from manilr.support.types import Array, Pair


def pruned(posterior: Posterior, data: Observations, least: float) -> Posterior | None:
    """Without the directions in which the means hold less than the share `least` of the second
    moment. That is judged on the side with more entries in each line. None if there are none."""
    side, r = int(data.extent[1] <= data.extent[0]), posterior.rank
    if not r:
        return None
    own, shares = posterior.sides[side].fetched(), data.totals[side] / data.total
    signal = linalg.gram(own.factor * np.sqrt(shares)[:, None].astype(np.float64))
    total = signal + own.uncertainty(shares)[:r, :r]
    size = np.sqrt(np.diag(total)) + 1e-150
    values, vectors = np.linalg.eigh(total / size / size[:, None])
    root = np.sqrt(linalg.floored(values))
    whiten, colour = vectors / root / size[:, None], vectors * root * size[:, None]
    support, rotation = np.linalg.eigh(whiten.T @ signal @ whiten)
    if support[0] >= least:
        return None
    kept = rotation[:, support >= least]
    changes = (colour @ kept, whiten @ kept) if side else (whiten @ kept, colour @ kept)
    smaller = posterior.transformed(changes)
    return leading(smaller, data, smaller.rank)


def _gauge(posterior: Posterior, data: Observations) -> tuple[Array, Array, Array]:
    rank, total = posterior.rank, data.total

    def triangle(side: int, data: Observations, means: Array, levels: Array) -> Array:
        weights = np.sqrt(data.totals[side] * levels / total)
        return linalg.triangle(means[:, :rank] * weights[:, None])

    rows, columns = (
        (side.means, levels.precisions)
        for side, levels in zip(posterior.sides, posterior.noise.levels, strict=True)
    )
    left = np.vstack(answers(partial(triangle, 0), data, *rows))
    return linalg.gauge(left, triangle(1, data, *columns))


def strengths(posterior: Posterior, data: Observations) -> Array:
    """The singular values of the matrix, with each line weighted by how well it is observed."""
    return _gauge(posterior, data)[2] if posterior.rank else np.empty(0)


def leading(posterior: Posterior, data: Observations, rank: int) -> Posterior:
    """The strongest `rank` components. They are turned to the singular vectors, so that rounding
    does not lose small ones among large ones."""
    if not posterior.rank:
        return posterior
    return posterior.transformed([change[:, :rank] for change in _gauge(posterior, data)[:2]])


def truncated(posterior: Posterior, data: Observations, rank: int) -> Posterior:
    """`leading`, with the noise raised by what is cut off, so that the rest are free to move."""
    smaller, noise = leading(posterior, data, rank), posterior.noise
    lost = float(np.sum(strengths(posterior, data)[rank:] ** 2)) * posterior.likelihood.is_gaussian
    return replace(
        smaller, noise=replace(noise, variance=noise.variance + lost * data.total / data.count)
    )


def extended(posterior: Posterior, left: Array, right: Array) -> Posterior:
    """With more components. The predictions stay as they were, since the rows start at zero:
    `left` only gives their prior its size, and the next turn regresses them on `right`."""
    priors = [linalg.gram(factor) / len(factor) for factor in (left, right)]
    larger = posterior.transformed([np.eye(posterior.rank)] * 2, priors)
    larger.columns.means[:, posterior.rank : larger.rank] = right
    return larger


def _merged(first: Gaussians, second: Gaussians, in_first: Array, seen: Array) -> Gaussians:
    order = np.arange(len(in_first)) + len(in_first) * ~in_first
    return first.followed_by(second).taken(order).with_learned_prior(seen)


def doubled(
    posterior: Posterior, data: Observations, group: Pair, root: Array, link: Array
) -> Posterior:
    """With one copy of the components for the columns of `group`, and one for the others.

    In the coordinates that `root` colours, a row of the group has the mean `row @ link` in the
    second copy, and any other row has `row @ link.T` in the first. The prior fills in the rest.
    """
    rows, columns = (replace(side, structure=None) for side in posterior.sides)
    r, same = posterior.rank, np.eye(posterior.rank)
    mean, halves = rows.prior_mean[:r], []
    for turn, other in ((link, slice(r, 2 * r)), (link.T, slice(0, r))):
        change = np.hstack([same, same])
        change[:, other] = np.linalg.solve(root.T, turn @ root.T)
        half = rows.transformed(change)
        half.means[:, other] += mean - mean @ change[:, other]
        rest = np.zeros_like(half.prior_covariance)
        rest[other, other] = root @ (same - turn.T @ turn) @ root.T
        half.covariances[:] += systems.pack(rest) / rows.levels.precisions[:, None]
        halves.append(half)
    own = [columns.transformed(np.eye(r, 2 * r, shift)) for shift in (0, r)]
    left = _merged(halves[0], halves[1], group[0], data.totals[0] > 0)
    right = _merged(own[0], own[1], group[1], data.totals[1] > 0)
    used = np.eye(2 * r)[:, right.factor.any(axis=0)]  # a second doubling leaves some empty
    return replace(posterior, rows=left, columns=right).transformed((used, used))
