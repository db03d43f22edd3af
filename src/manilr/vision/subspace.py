"""The low-rank model of a stack, in which each image is a mix of a few basis images.

The solvers find the mixes from a sample of the pixels. Given those, every other pixel is a small
regression, and so is every other image once the basis is known. That keeps large stacks cheap.
"""

from typing import Any

import numpy as np

from manilr.api.recovery import decompose
from manilr.api.solving import solve
from manilr.kernels import systems
from manilr.kernels.threads import run_over_rows, using_threads
from manilr.losses import L1
from manilr.observations import observe
from manilr.problems.problem import Problem
from manilr.solvers import ALM
from manilr.support.types import Array

NOISE = 0.005  # a residual too small to matter, as a share of the peak brightness
PROBES = 3000  # values of an image that settle its mix
_CHUNK = 2**17  # cells regressed at a time, so that they stay in cache
_MOST_FOUND = 8
_PRICE = 1.12  # the factor by which a component must lower the loss
_PATIENCE = 150  # solver steps, after which a picture no longer changes visibly


def _rough(rank: int) -> dict[str, Any]:
    """Options for a fit that is good to about a grey level."""
    steps = _PATIENCE * rank
    return {
        "solver": ALM(schedule="geometric", growth=1.3),
        "tol": 3e-3,
        "callback": lambda step: step.iteration >= steps,
    }


def robust_mixes(values: Array, known: Array, rank: int) -> Array:
    """Orthonormal columns, at most `rank`, that span the rows of images x pixels `values`,
    outliers apart. An image with no known pixel has a row of zeros."""
    images, counts = np.flatnonzero(known.any(axis=1)), known.sum(axis=0)
    pixels = counts >= min(2 * rank, counts.max())
    mixes: Array = np.array(known.any(axis=1, keepdims=True), np.float32)
    values, known = values[images][:, pixels], known[images][:, pixels]
    if min(values.shape) > 1 and values[known].any():
        seen, rank = observe(values.T, mask=known.T), min(rank, *values.shape)
        result = (
            solve(Problem(seen, loss="l1"), 1, **_rough(1))
            if rank == 1
            else decompose(seen, rank, loss=L1(NOISE), **_rough(rank))
        )
        if result.rank and result.matrix.right.any():
            mixes = np.zeros((len(mixes), result.rank), np.float32)
            mixes[images] = result.matrix.svd()[2].T
    return np.linalg.qr(mixes)[0]


def weighted_fit(design: Array, targets: Array, weights: Array) -> Array:
    """For each column of `targets`, the weighted least-squares coefficients on `design`.

    A slight ridge keeps a column with no weight at zero.
    """
    ridge = np.diag(1e-6 * np.sum(design**2, axis=0) + 1e-20)
    inverses = systems.invert(weights.T @ systems.outer(design), ridge)
    return systems.multiply(inverses, (weights * targets).T @ design).T


def inlier_weights(residuals: Array, width: Any) -> Array:
    """Geman and McClure's weights, which forget a residual of several widths altogether."""
    weights = np.square(residuals / width)
    weights += 1
    return np.reciprocal(np.square(weights, out=weights), out=weights)


def robust_fit(design: Array, targets: Array, known: Array, noise: float = NOISE) -> Array:
    """`weighted_fit` with weights that drop outliers.

    It starts from least squares, moves towards the l1 fit, and then narrows in on the residuals
    that agree best, so that it can outlast nearly half of them being wrong on one side.
    `noise` is a residual too small to matter.
    """

    def fit(columns: slice) -> Array:
        values = np.ascontiguousarray(targets[:, columns])
        seen = known[:, columns].astype(values.dtype)
        count = seen.sum(axis=0) + 1e-6
        coefficients = weighted_fit(design, values, seen)
        for turn in range(10):
            sizes = np.abs(values - np.dot(design, coefficients)) + noise
            weights = seen / sizes
            if turn >= 4:  # the harmonic mean is a scale that outliers hardly move
                weights = seen * inlier_weights(sizes, 2 * count / (weights.sum(axis=0) + 1e-6))
            coefficients = weighted_fit(design, values, weights / (weights.max(axis=0) + 1e-20))
        return coefficients

    def share(columns: slice) -> list[Array]:
        step = max(_CHUNK // len(design), 16)
        starts = range(columns.start, columns.stop, step)
        with using_threads(1):  # a thread of the pool must not wait for the pool
            return [fit(slice(start, min(start + step, columns.stop))) for start in starts]

    shares = run_over_rows(share, targets.shape[1], 50 * design.size)
    return np.concatenate([part for parts in shares for part in parts], axis=1)


def best_mixes(values: Array, known: Array, most: int | None) -> Array:
    """`robust_mixes` at rank `most`, or if that is None at the rank that most pixels need.

    Any further component fits something, if only the objects that pass most often. So each has to
    earn its place, by a loss that is blind to the size of outliers.
    """
    if most:
        return robust_mixes(values, known, most)
    best, least, misses = np.empty(0), np.inf, 0
    for rank in range(1, max(min(_MOST_FOUND, len(values) // 4), 1) + 1):
        mixes = robust_mixes(values, known, rank)
        sizes = np.abs(values - mixes @ robust_fit(mixes, values, known))[known]
        loss = np.mean(np.clip(sizes, 2 * NOISE, 10 * NOISE)) * _PRICE**rank if sizes.size else 0
        best, least, misses = (mixes, loss, 0) if loss < least else (best, least, misses + 1)
        if misses == 2:
            break
    return best
