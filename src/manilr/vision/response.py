"""A camera's response and the exposure times, from pictures of one scene.

With g the logarithm of the inverse response, a level z at a pixel of radiance E obeys

    g(z) = log E + log t

so the linearised pictures form a matrix of rank 1, whose right factor is the times t. Levels are
shares of white here, and g(1) = 0.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from manilr.support.summary import robust_scale
from manilr.support.types import Array
from manilr.vision.subspace import inlier_weights, robust_mixes

BLACK, SATURATED = 0.03, 0.96  # beyond these, a level only bounds the radiance
_GAMMA = 2.2
_KNOTS = np.log([1e-9, *np.linspace(0.25, 1, 24) ** 2])
_FEWEST = 10  # values that two exposures must both show, to be compared


def _ramps(levels: Array) -> Array:
    """The basis of g, whose coefficients are the local gammas between the knots."""
    logs = np.log(np.maximum(levels, 1e-9))[..., None]
    return np.clip(logs, _KNOTS[:-1], _KNOTS[1:]) - _KNOTS[1:]


def _usable(levels: Array) -> Array:
    return (levels > 2 * BLACK) & (levels < SATURATED)


@dataclass(frozen=True)
class Response:
    """`gammas` define g, and `misfit` is how far, in log radiance, a still pixel strays from it."""

    gammas: Array
    misfit: float = 0.0

    def __call__(self, levels: Array) -> Array:
        return np.interp(
            np.log(np.maximum(levels, 1e-9)), _KNOTS, _ramps(np.exp(_KNOTS)) @ self.gammas
        )


STANDARD = Response(np.full(len(_KNOTS) - 1, _GAMMA))


def fit_response(levels: Array, times: Array) -> Response:
    """The smooth, rising g that best explains exposures x values `levels`, outliers apart.

    Differences between neighbouring exposures cancel the unknown radiance.
    """
    from scipy.optimize import lsq_linear

    rows, steps, trusts = [], [], []
    for j, k in pairwise(np.argsort(times)):
        short, long = levels[[j, k]][:, _usable(levels[j]) & _usable(levels[k])]
        rows.append(_ramps(long) - _ramps(short))
        steps.append(np.full(len(short), np.log(times[k] / times[j])))
        trusts.append(1 / np.hypot(0.25 / short, 1))  # noise counts for more in the dark
    design, step, trust = map(np.concatenate, (rows, steps, trusts))
    if np.count_nonzero(step) < _FEWEST:
        return STANDARD
    # Only the size of the steps fixes the scale of g, so start from the best single gamma.
    gamma = np.median(step[step > 0]) / max(np.median(design.sum(axis=1)[step > 0]), 1e-3)
    gammas = np.full(design.shape[1], gamma)
    bends = np.diff(np.eye(len(gammas)), axis=0)
    prior = 2e-4 * bends.T @ bends + 1e-8 * np.eye(len(gammas))
    for _ in range(8):
        errors = trust * (design @ gammas - step)
        weights = trust**2 * inlier_weights(errors, 4 * robust_scale(errors) + 0.01)
        weighted = design.T * (weights / weights.sum())
        root = np.linalg.cholesky(weighted @ design + prior)
        target = np.linalg.solve(root, weighted @ step + 1e-8 * gamma)
        gammas = lsq_linear(root.T, target, (0.05 * gamma, np.inf)).x
    return Response(gammas, robust_scale(trust * (design @ gammas - step)))


def _fit_times(levels: Array, response: Response) -> Array:
    linear, usable = np.exp(response(levels)), _usable(levels)
    order, times = np.argsort(levels.mean(axis=1)), np.ones(len(levels))
    for j, k in pairwise(order):
        both = usable[j] & usable[k]
        if np.count_nonzero(both) < _FEWEST:
            raise ValueError(
                f"Pictures {j + 1} and {k + 1} show nothing that is neither black nor saturated "
                "in both, so their exposure times cannot be estimated. Give the times."
            )
        times[k] = times[j] * np.median(linear[k, both] / linear[j, both])
    # That chain of ratios balances the matrix, and one fit of rank 1 then uses every overlap.
    balanced = (linear / times[:, None])[:, usable.sum(axis=0) > 1]
    usable = usable[:, usable.sum(axis=0) > 1]
    balanced /= np.sum(balanced * usable, axis=0) / usable.sum(axis=0)
    times *= np.abs(robust_mixes(balanced, usable, 1)[:, 0])
    return times / times.min()


def estimate_times(levels: Array) -> Array:
    """Relative times, with the shortest 1.

    Pictures alone cannot tell a power of the times from a power of the response. So the usual
    gamma sets their range, and a few rounds with the camera's own curve set their spacing.
    """
    times = _fit_times(levels, STANDARD)
    for _ in range(3):
        times = _fit_times(levels, fit_response(levels[:, ::4], times))
    return times
