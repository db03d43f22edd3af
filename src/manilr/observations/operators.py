"""Measurement operators that are fast to apply."""

from typing import Any

import numpy as np

from manilr.support.checks import check_count, check_memory, check_shape, generator
from manilr.support.types import Array, Seed, Shape


def random_projection(shape: Shape, count: int, *, random_state: Seed = None) -> Any:
    """A projection of m x n matrices onto `count` random orthonormal directions.

    It flips signs at random, takes a discrete cosine transform and keeps a random subset, so
    applying it costs O(mn log mn) and it stores two vectors.

    Parameters
    ----------
    shape : (int, int)
    count : int
        The number of measurements, at most ``m * n``.
    random_state : int or Generator, optional

    Returns
    -------
    scipy.sparse.linalg.LinearOperator
        It acts on ``X.ravel()``.

    Examples
    --------
    >>> random_projection((20, 30), 450, random_state=0).shape
    (450, 600)
    """
    from scipy.fft import dct, idct
    from scipy.sparse.linalg import LinearOperator

    m, n = check_shape(shape)
    if check_count(count, "count") > m * n:
        raise ValueError(f"count={count} is more than the {m * n} cells of a {m} x {n} matrix.")
    check_memory(24 * m * n, f"A projection of {m:,} x {n:,} matrices", "Use observe_entries.")
    rng = generator(random_state)
    signs = rng.choice(np.array([-1, 1], np.int8), m * n)
    kept = np.sort(rng.choice(m * n, count, replace=False))

    def forward(x: Array) -> Array:
        return dct(signs * x.ravel(), norm="ortho")[kept]

    def backward(y: Array) -> Array:
        spectrum = np.zeros(m * n, np.result_type(y, np.float32))
        spectrum[kept] = y.ravel()
        return signs * idct(spectrum, norm="ortho")

    return LinearOperator((count, m * n), forward, backward, dtype=np.float64)
