"""What starts, rank searches and diagnostics need to know where X = Y @ Y.T."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse

from manilr.losses import Squared
from manilr.observations import Observations, observe
from manilr.observations.base import Products
from manilr.problems.estimate import Estimate
from manilr.problems.krylov import SPARE, top_eigenpairs
from manilr.problems.symmetric import is_linear
from manilr.problems.terms import Terms
from manilr.support.types import Array

_DEPTH = 5  # of the Krylov space: enough to tell signal from noise, and the solver does the rest
_LEAST = 1e-3  # of the largest eigenvalue: what stands in for one that is not positive
_PROBES = 4  # random vectors, which measure a norm to a few per cent
_LARGE = 32, 64  # products wrap round thousands of times, and float32 keeps three decimals


def descent_eigenpairs(
    products: Callable[..., Products], scales: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """The semidefinite components that would lower the cost fastest, as triplets (-v, value, v).

    They are the top eigenpairs of minus the symmetric matrix with these products, whose rows and
    columns are multiplied by `scales`.
    """
    size, column = len(scales), scales[:, None]
    block = rng.standard_normal((size, min(count + SPARE, size)), scales.dtype)
    values, v = top_eigenpairs(lambda by: -column * products(None, column * by)[0], block, _DEPTH)
    return -v[:, :count], np.maximum(values[:count], _LEAST * abs(values[0])), v[:, :count]


def symmetric_products(products: Callable[..., Products]) -> Callable[..., Products]:
    """Those of a matrix's symmetric part, one side at a time."""

    def halves(by_left: Array | None, by_right: Array | None) -> Products:
        by = by_right if by_left is None else by_left
        image = np.add(*products(by, by)) / 2
        return image, image

    return halves


def descending(u: Array, values: Array, v: Array) -> tuple[Array, Array, Array]:
    """As `descent_eigenpairs`, from the singular triplets of that matrix."""
    values = values * np.maximum(-np.einsum("ij,ij->j", u, v), _LEAST)
    order = np.argsort(-values)
    return -v[:, order], values[order], v[:, order]


def symmetric_share(problem: Terms, estimate: Estimate) -> float:
    """The size of the residuals' symmetric part, over their own. Noise in one triangle, or drawn
    anew for each, loses a factor of sqrt(2) to it, and noise that is mirrored loses nothing."""
    if not problem.manifold.equal_factors:
        return 1.0
    data = problem.observations
    probe = np.random.default_rng(0).standard_normal((data.shape[0], _PROBES), data.dtype)
    rows, columns = data.misfit(Squared(), *estimate.whole).products(probe, probe)
    both = math.sqrt(2) * math.hypot(np.linalg.norm(rows), np.linalg.norm(columns))
    return max(float(np.linalg.norm(rows + columns)) / (both or 1), math.sqrt(0.5))


def has_mirrors(problem: Terms) -> bool:
    """Whether each observation also tells of the cell across the diagonal."""
    data = problem.observations
    return problem.manifold.equal_factors and data.entrywise and data.count > 0


def _one(values: Array, _: Any) -> Array:
    return np.ones_like(values)


class _Mirrored(NamedTuple):
    pattern: Observations
    distinct: int


_known: WeakKeyDictionary[Observations, _Mirrored] = WeakKeyDictionary()


def _mirrored(data: Observations) -> _Mirrored:
    if data not in _known:
        seen = scipy.sparse.csr_array(data.as_matrix(_one, []), dtype=bool)
        seen = (seen + seen.T).astype(np.float32)
        _known[data] = _Mirrored(observe(seen), (seen.nnz + int(seen.trace())) // 2)
    return _known[data]


def mirrored(data: Observations) -> Observations:
    """The cells of a symmetric matrix that `data` shows, each with the value 1."""
    return data if data.is_full else _mirrored(data).pattern


def distinct_cells(data: Observations) -> int:
    """Of those, the ones on the diagonal or above it."""
    size = data.shape[0]
    return size * (size + 1) // 2 if data.is_full else _mirrored(data).distinct


def _draws(share: float, held: bool, _: Array, __: Any, products: Array) -> tuple[Array, None, int]:
    return (products % 1 < share) == held, None, 0


def hold_out(data: Observations, share: float, seed: int) -> tuple[Observations, Observations]:
    """As `Observations.hold_out`, but a cell goes with its mirror image, which would give it away.
    Its draw is the fractional part of a product of large numbers, one for each of its two lines."""
    numbers = np.random.default_rng(seed).uniform(*_LARGE, (data.shape[0], 1)).astype(data.dtype)
    kept, held = (
        data.reweighted(partial(_draws, share, side), [(numbers, numbers)])[0]
        for side in (False, True)
    )
    return kept, held


def is_semidefinite_program(problem: Terms) -> bool:
    """Whether the cost is linear and the diagonal fixed. Such data is no sample of a matrix."""
    return problem.manifold.unit_diagonal and is_linear(problem)


def sufficient_rank(problem: Terms) -> int:
    """The least r with r (r + 1) / 2 > n. There a semidefinite program with n constraints has a
    minimum (Barvinok, Pataki), and almost surely no spurious one (Boumal, Voroninski, Bandeira)."""
    size = problem.shape[0]
    return min((math.isqrt(8 * size + 1) + 1) // 2, size)
