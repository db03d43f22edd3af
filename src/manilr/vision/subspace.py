"""The low-rank model of a stack, in which each image is a mix of a few basis images.

The solvers find the mixes from a sample of the pixels. Given those, every other pixel is a small
regression, and so is every other image once the basis is known. That keeps large stacks cheap.
"""

from typing import Any

import numpy as np

from manilr.api.recovery import decompose
from manilr.api.solving import solve
from manilr.kernels.reweighting import reweighted_fit
from manilr.losses import L1
from manilr.observations import observe
from manilr.problems.problem import Problem
from manilr.solvers import ALM
from manilr.support.types import Array

NOISE = 0.005  # a residual too small to matter, as a share of the peak brightness
PROBES = 3000  # values of an image that settle its mix
PRICE = 1.12  # the factor by which a component, or another freedom, must lower the `misfit`
_MOST_FOUND = 8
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


def inlier_weights(residuals: Array, width: Any) -> Array:
    """Geman and McClure's weights, which forget a residual of several widths altogether."""
    weights = np.square(residuals / width)
    weights += 1
    return np.reciprocal(np.square(weights, out=weights), out=weights)


def robust_fit(
    design: Array,
    targets: Array,
    known: Array,
    noise: float = NOISE,
    ceilings: Array | float = np.inf,
    start: Array | None = None,
) -> Array:
    """For each column of `targets`, its coefficients on `design`, outliers apart.

    `noise` is a residual too small to matter. A target at its ceiling is only a lower bound.
    From the coefficients `start`, the fit only moves to the nearest optimum.
    """
    return reweighted_fit(design, targets, known, noise, ceilings - noise, start)


def misfit(residuals: Array, known: Array, axis: int | None = None) -> Any:
    """A loss that is blind to noise, and to the size of outliers."""
    return np.sum(np.clip(np.abs(residuals), 2 * NOISE, 10 * NOISE) * known, axis=axis)


def best_mixes(values: Array, known: Array, most: int | None) -> Array:
    """`robust_mixes` at rank `most`, or if that is None at the rank that most pixels need.

    Any further component fits something, if only the objects that pass most often. So each has to
    earn its place.
    """
    if most:
        return robust_mixes(values, known, most)
    best, least, misses = np.empty(0), np.inf, 0
    for rank in range(1, max(min(_MOST_FOUND, len(values) // 4), 1) + 1):
        mixes = robust_mixes(values, known, rank)
        loss = misfit(values - mixes @ robust_fit(mixes, values, known), known) * PRICE**rank
        best, least, misses = (mixes, loss, 0) if loss < least else (best, least, misses + 1)
        if misses == 2:
            break
    return best
