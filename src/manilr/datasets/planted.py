"""Seeded problems whose answer is known."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from manilr.kernels import linalg
from manilr.lowrank import LowRank
from manilr.support.checks import (
    check_memory,
    check_number,
    check_rank,
    check_shape,
    generator,
)
from manilr.support.types import Array, Seed, Shape


@dataclass(frozen=True, eq=False)
class Planted:
    """A generated problem.

    Attributes
    ----------
    data : array or CSR array
        What a solver is given: the array if nothing is missing, and else the observed entries.
    truth : LowRank
    outliers : array or CSR array
        The gross errors that were added to the data.
    """

    data: Any
    truth: LowRank
    outliers: Any

    def error(self, estimate: Any) -> float:
        """The relative Frobenius error of a `Result`, `LowRank` or array, over all cells."""
        estimate, truth = getattr(estimate, "matrix", estimate), self.truth
        size = np.linalg.norm(truth.svd()[1])
        if not isinstance(estimate, LowRank):
            return float(np.linalg.norm(estimate - truth.toarray()) / size)
        pairs = (estimate.left, -truth.left), (estimate.right, truth.right)
        a, b = (np.linalg.qr(np.hstack(pair, dtype=np.float64)).R for pair in pairs)
        return float(np.linalg.norm(a @ b.T) / size)


def make_low_rank(
    shape: Shape,
    rank: int,
    *,
    observed: float | None = None,
    oversampling: float | None = None,
    condition: float | None = None,
    noise: float = 0.0,
    outliers: float = 0.0,
    outlier_size: float = 10.0,
    random_state: Seed = None,
) -> Planted:
    """A random low-rank matrix, with gaps, noise and outliers as asked.

    Cells are sampled uniformly, and topped up so that each row and column has more than `rank`.

    Parameters
    ----------
    shape : (int, int)
    rank : int
    observed : float, optional
        The share of cells that are seen. The default is all of them.
    oversampling : float, optional
        In place of `observed`: entries seen for each degree of freedom.
    condition : float, optional
        The ratio of the extreme singular values, which are then log-spaced. The default is the
        product of two Gaussian factors.
    noise : float, default 0
        The standard deviation of Gaussian noise, relative to the entries' root mean square.
    outliers : float, default 0
        The share of seen entries that get a gross error.
    outlier_size : float, default 10
        Those errors are uniform up to this many times the entries' root mean square.
    random_state : int or Generator, optional

    Examples
    --------
    >>> planted = make_low_rank((200, 100), 3, observed=0.25, random_state=0)
    >>> planted.data.shape, planted.truth.rank
    ((200, 100), 3)
    """
    m, n = shape = check_shape(shape)
    rank, rng = check_rank(rank, shape), generator(random_state)
    if observed is not None and oversampling is not None:
        raise ValueError("Give observed or oversampling, not both.")
    count = m * n
    if observed is not None:
        count = round(check_number(observed, "observed", positive=True) * m * n)
    if oversampling is not None:
        freedom = rank * (m + n - rank)
        count = round(check_number(oversampling, "oversampling", positive=True) * freedom)
    if count > m * n or check_number(outliers, "outliers") > 1:
        raise ValueError("observed, oversampling or outliers asks for more cells than there are.")
    check_memory(32 * count, f"A problem with {count:,} entries", "Observe fewer.")
    left, right = rng.standard_normal((m, rank)), rng.standard_normal((n, rank))
    if condition is not None:
        values = np.geomspace(1, 1 / check_number(condition, "condition", positive=True), rank)
        left, right = linalg.qr(left)[0] * values * (m * n) ** 0.5, linalg.qr(right)[0]
    truth = LowRank(left, right)
    size = np.linalg.norm(truth.svd()[1]) / (m * n) ** 0.5
    cells = None if count == m * n else np.divmod(_sample(shape, count, rank + 1, rng), n)
    values = truth.toarray() if cells is None else truth.at(*cells)
    if check_number(noise, "noise"):
        values += noise * size * rng.standard_normal(values.shape)
    errors = np.zeros_like(values)
    struck = rng.choice(values.size, round(outliers * values.size), replace=False)
    errors.flat[struck] = outlier_size * size * rng.uniform(-1, 1, struck.size)
    values += errors
    if cells is None:
        return Planted(values, truth, errors)
    gross = scipy.sparse.csr_array((errors[struck], (cells[0][struck], cells[1][struck])), shape)
    return Planted(scipy.sparse.csr_array((values, cells), shape), truth, gross)


def _sample(shape: Shape, count: int, least: int, rng: np.random.Generator) -> Array:
    """Sorted flat indices: `count` of them, and more where a line has fewer than `least`."""
    m, n = shape
    cells = np.sort(rng.choice(m * n, count, replace=False, shuffle=False))
    for by_rows in (True, False):
        lines, length = (m, n) if by_rows else (n, m)
        while True:
            counts = np.bincount(cells // n if by_rows else cells % n, minlength=lines)
            short = np.repeat(np.arange(lines), np.maximum(min(least, length) - counts, 0))
            if not short.size:
                break
            across = rng.integers(length, size=short.size)
            cells = np.union1d(cells, short * n + across if by_rows else across * n + short)
    return cells
