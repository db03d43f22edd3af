"""Linear algebra of tall factors, all in O(rows * rank**2)."""

import math
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from manilr.kernels import small
from manilr.support.types import Array, Pair, dot

_SMALL = 100**2  # cells. SciPy holds the GIL, so larger matrices go to NumPy.
_FEW_PRODUCTS = 50_000  # which a plain loop makes in the time that calling LAPACK takes


def symmetric(square: Array) -> Array:
    return (square + square.T) / 2


def gram(factor: Array) -> Array:
    """factor.T @ factor in double precision, where products of such matrices cannot overflow."""
    return factor.T.dot(factor).astype(np.float64, copy=False)


@cache
def _lapack(name: str, dtype: Any) -> Any:
    """LAPACK is called directly: at these sizes NumPy's wrappers take longer than it does."""
    return get_lapack_funcs(name, dtype=dtype)


@cache
def _limits(dtype: Any) -> tuple[float, float]:
    """The precision, and the least number by whose square one can safely divide."""
    limits = np.finfo(dtype)
    return float(limits.eps), float(limits.tiny) ** 0.4


def small_svd(core: Array) -> tuple[Array, Array, Array]:
    """NumPy's thin SVD."""
    if 0 < core.size <= _SMALL:
        *parts, failed = _lapack("gesdd", core.dtype)(core, full_matrices=False)
        if not failed and math.isfinite(parts[1][0]):
            return parts[0], parts[1], parts[2]
    return np.linalg.svd(core, full_matrices=False)


def eigh(square: Array) -> Pair:
    """NumPy's, likewise."""
    if 0 < square.size <= _SMALL:
        values, vectors, failed = _lapack("syevd", square.dtype)(square, lower=True)
        if not failed:
            return values, vectors
    return np.linalg.eigh(square)


def _cholesky(square: Array) -> Pair | None:
    """The upper triangle T with `square = T.T @ T`, and its inverse, if there is one."""
    if not square.size:
        return None
    factor, failed = _lapack("potrf", square.dtype)(square)
    return None if failed else (factor, _lapack("trtri", square.dtype)(factor)[0])


def _cholesky_step(tall: Array) -> tuple[Array, Array, bool] | None:
    """The Cholesky triangle, its inverse, and whether it is accurate. None if it is useless."""
    with np.errstate(all="ignore"):  # Householder's method then takes over
        square = gram(tall)
        if not (factors := _cholesky(square)):
            return None
        factor, inverse = factors
        # The scale of a column does no harm, so it is left out of the condition number.
        squared_condition = sum(square.diagonal().dot(inverse * inverse).tolist()) / len(square)
    if not squared_condition * _limits(tall.dtype)[0] < 1e-4:
        return None
    return factor, inverse.astype(tall.dtype, copy=False), squared_condition < 10


def _second_step(tall: Array, first: tuple[Array, Array, bool]) -> Any:
    """The basis from a first step that was not accurate, and the step that corrects it."""
    second = _cholesky_step(basis := tall.dot(first[1]))
    return (basis, *second[:2]) if second and second[2] else None


def qr(tall: Array) -> Pair:
    """An orthonormal basis Q and a triangle T with `tall = Q @ T`, whatever its rank.

    Cholesky QR is several times faster than Householder's, but loses the square of the
    condition number. So it is repeated when that shows, and abandoned when it is too much.
    """
    first, dtype = _cholesky_step(tall), tall.dtype
    if first and first[2]:
        return tall.dot(first[1]), first[0].astype(dtype, copy=False)
    if first and (second := _second_step(tall, first)):
        return second[0].dot(second[2]), second[1].dot(first[0]).astype(dtype, copy=False)
    return np.linalg.qr(tall)


def triangle(tall: Array) -> Array:
    """The triangle of `qr` alone, in double precision."""
    first = _cholesky_step(tall)
    if first and first[2]:
        return first[0]
    if first and (second := _second_step(tall, first)):
        return second[1].dot(first[0])
    return np.linalg.qr(tall)[1].astype(np.float64)


def svd(left: Array, right: Array) -> tuple[Array, Array, Array]:
    """U, s and V with `left @ right.T = U @ diag(s) @ V.T`."""
    (u, first), (v, second) = qr(left), qr(right)
    a, values, bt = small_svd(first.dot(second.T))
    return u.dot(a), values, v.dot(bt.T)


def _orthogonal_lengths(tall: Array) -> Array | None:
    """The lengths of the columns, if they are orthogonal to rounding error."""
    with np.errstate(all="ignore"):
        square = gram(tall)
        lengths = np.sqrt(square.diagonal())
        np.fill_diagonal(square, 0)
        allowed = 100 * _limits(tall.dtype)[0] * lengths[:, None] * lengths
        return lengths if (np.abs(square) - allowed <= 0).all() else None


def singular_values(left: Array, right: Array) -> Array:
    """Those of `svd` alone, in double precision."""
    if not left.size:
        return np.empty(0)
    a = _orthogonal_lengths(right)
    b = None if a is None else _orthogonal_lengths(left)
    if a is not None and b is not None:
        return np.sort(a * b)[::-1]  # as sweeps leave the factors
    return np.linalg.svd(triangle(left).dot(triangle(right).T), compute_uv=False)


def balanced(left: Array, right: Array) -> Pair:
    """The same product, as U sqrt(s) and V sqrt(s)."""
    u, values, v = svd(left, right)
    root = np.sqrt(values)
    return u * root, v * root


def _small_gauge(left: Array, right: Array) -> tuple[Array, Array, Array] | None:
    """`gauge` in one kernel call, unless a singular value is lost in rounding."""
    r, (eps, least) = left.shape[1], _limits(np.float64)
    columns, out = (
        [np.array(x.T, np.float64, order="C") for x in (left, right)],
        np.empty((2 * r + 1, r)),
    )
    converged, values = small.gauge(*columns, np.zeros((4, r, r)), out), out[-1].tolist()
    if not (
        converged and math.isfinite(sum(values)) and min(values) > max(eps * max(values), least)
    ):
        return None
    out = out.take(sorted(range(r), key=values.__getitem__, reverse=True), 1)
    return out[:r], out[r:-1], out[-1]


def gauge(left: Array, right: Array) -> tuple[Array, Array, Array]:
    """A, B and s in double precision, with `left @ A` and `right @ B` the balanced factors."""
    few = 0 < (left.size + right.size + 30 * left.shape[1] ** 2) * left.shape[1] <= _FEW_PRODUCTS
    if few and (found := _small_gauge(left, right)):
        return found
    first, second = triangle(left), triangle(right)
    u, values, vt = small_svd(first.dot(second.T))
    values = np.maximum(floored(values), _limits(left.dtype)[1])  # so that A and B fit that type
    root = np.sqrt(values)
    return vt.dot(second).T / root, first.T.dot(u) / root, values


def distance(new: Pair, old: Pair) -> float:
    """The Frobenius distance between two products, accurate however small it is."""
    skew = np.abs(gram(new[1]) - np.eye(new[1].shape[1])).max(initial=0)
    if skew < 100 * np.finfo(new[1].dtype).eps:
        coordinates, basis = new  # as most sweeps leave them
    else:
        basis, triangle = qr(new[1])
        coordinates = new[0] @ triangle.T
    within = basis.T.dot(old[1])
    along, across = old[0].dot(within.T), basis.dot(within)
    along -= coordinates
    across -= old[1]
    outside = float(np.vdot(gram(across), gram(old[0])))
    return math.sqrt(float(np.vdot(along, along)) + max(outside, 0))


def floored(values: Array) -> Array:
    """Singular values or eigenvalues, raised just enough that one can divide by them."""
    eps, least = _limits(values.dtype)
    return np.maximum(values, max(eps * float(np.maximum.reduce(values, None, initial=0)), least))


def inverse_root(square: Array) -> Array:
    """W with `W @ W.T` the inverse of a positive semidefinite matrix, finite if it is singular."""
    if factors := _cholesky(square):
        (factor, root), (eps, least) = factors, _limits(square.dtype)
        if max(eps * dot(factor, factor), least) * dot(root, root) < 1:
            return root
    values, vectors = eigh(square)
    return vectors / np.sqrt(floored(values))


def inverse(square: Array) -> Array:
    root = inverse_root(square)
    return root.dot(root.T)


def polar(tall: Array) -> Array:
    """The nearest matrix with orthonormal columns."""
    basis, square = qr(tall)
    a, _, bt = small_svd(square)
    return basis.dot(a.dot(bt))


def reject(basis: Array, vectors: Array) -> Array:
    """The part of `vectors` that is orthogonal to an orthonormal `basis`."""
    return vectors - basis.dot(basis.T.dot(vectors))
