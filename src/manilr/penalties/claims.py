"""What a penalty says of itself, tried at random factors before a solve relies on it.

Where its value there is not finite, as a barrier's may not be, nothing is concluded.
"""

from typing import Any

import numpy as np

from manilr.support.derivatives import disagreement
from manilr.support.types import Array, Shape, dot

# Rounding leaves far less than this share between two values, and a real dependence far more.
_SAME_VALUE = 1e-5


def trial_factors(shape: Shape, rank: int, seed: int = 0) -> tuple[Array, Array]:
    """Not from a plain seed, which a user's planted solution may share: a relative test of a
    gradient fails where that vanishes."""
    rng = np.random.default_rng([seed, *shape])
    return rng.standard_normal((shape[0], rank)), rng.standard_normal((shape[1], rank))


def regauged(left: Array, right: Array) -> tuple[Array, Array]:
    """Other factors of the same matrix, with other lengths and angles, and as well conditioned."""
    rank = left.shape[1]
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((rank, rank)))[0]
    lengths = np.linspace(2, 3, rank)
    return left @ rotation * lengths, right @ rotation / lengths


def check_gradient(penalty: Any, shape: Shape, rank: int, subject: str, advice: str) -> None:
    (left, right), move = trial_factors(shape, rank), trial_factors(shape, rank, seed=1)

    def along(t: float) -> Array:
        return np.array([penalty.value(left + t * move[0], right + t * move[1])])

    with np.errstate(all="ignore"):
        if not np.isfinite(along(0)).all():
            return
        gradient = penalty.gradient(left, right)
        found = [np.shape(part) for part in gradient] if np.iterable(gradient) else gradient
        if found != [left.shape, right.shape]:
            raise ValueError(
                f"{subject} must be two arrays, with the shapes {left.shape} and {right.shape} of "
                "the factors."
            )
        if disagreement(along, np.array([dot(tuple(gradient), move)]), 1.0).any():
            raise ValueError(
                f"{subject} is wrong: it disagrees with finite differences of the value. {advice}"
            )


def check_same_for_product(function: Any, shape: Shape, rank: int, name: str) -> None:
    """Refuse a function of the factors that tells two factorisations of one matrix apart."""
    pair = trial_factors(shape, rank)
    with np.errstate(all="ignore"):
        first, second = np.asarray(function(*pair)), np.asarray(function(*regauged(*pair)))
        if np.linalg.norm(first - second) > _SAME_VALUE * np.linalg.norm(first):
            raise ValueError(
                f"{name} has invariant = True, but its value differs between two factorisations "
                "of one matrix, so it does not depend on left @ right.T alone. Remove that flag."
            )


def check_invariance(penalty: Any, shape: Shape, rank: int, name: str) -> None:
    if penalty.invariant:
        check_same_for_product(penalty.value, shape, rank, name)
