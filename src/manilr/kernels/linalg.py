"""Linear algebra of tall factors, all in O(rows * rank**2)."""

import math

import numpy as np
from scipy.linalg import get_lapack_funcs

from manilr.support.types import Array, Pair


def symmetric(square: Array) -> Array:
    return (square + square.T) / 2


def gram(factor: Array) -> Array:
    """factor.T @ factor in double precision, where products of such matrices cannot overflow."""
    return (factor.T @ factor).astype(np.float64, copy=False)


def _cholesky(square: Array) -> Pair | None:
    """The upper triangle T with `square = T.T @ T`, and its inverse, if there is one.

    LAPACK is called directly: at these sizes NumPy's wrappers take longer than it does.
    """
    if not square.size:
        return None
    factorise, invert = get_lapack_funcs(("potrf", "trtri"), (square,))
    factor, failed = factorise(square)
    return None if failed else (factor, invert(factor)[0])


def _cholesky_step(tall: Array) -> tuple[Array, Array, bool] | None:
    """The Cholesky triangle, its inverse, and whether it is accurate. None if it is useless."""
    with np.errstate(over="ignore"):  # Householder's method then takes over
        square = gram(tall)
    if not (math.isfinite(square.trace()) and (factors := _cholesky(square))):
        return None
    factor, inverse = factors
    # The scale of a column does no harm, so it is left out of the condition number.
    squared_condition = (np.diag(square) @ inverse**2).sum() / len(square)
    if not squared_condition * np.finfo(tall.dtype).eps < 1e-4:
        return None
    return factor.astype(tall.dtype), inverse.astype(tall.dtype), squared_condition < 10


def qr(tall: Array) -> Pair:
    """An orthonormal basis Q and a triangle T with `tall = Q @ T`, whatever its rank.

    Cholesky QR is several times faster than Householder's, but loses the square of the
    condition number. So it is repeated when that shows, and abandoned when it is too much.
    """
    if first := _cholesky_step(tall):
        basis = tall @ first[1]
        if first[2]:
            return basis, first[0]
        if (second := _cholesky_step(basis)) and second[2]:
            return basis @ second[1], second[0] @ first[0]
    return np.linalg.qr(tall)


def triangle(tall: Array) -> Array:
    """The triangle of `qr` alone."""
    step = _cholesky_step(tall)
    return step[0] if step and step[2] else qr(tall)[1]


def svd(left: Array, right: Array) -> tuple[Array, Array, Array]:
    """U, s and V with `left @ right.T = U @ diag(s) @ V.T`."""
    (u, first), (v, second) = qr(left), qr(right)
    a, values, bt = np.linalg.svd(first @ second.T, full_matrices=False)
    return u @ a, values, v @ bt.T


def singular_values(left: Array, right: Array) -> Array:
    """Those of `svd` alone, in double precision."""
    first, second = (triangle(factor).astype(np.float64) for factor in (left, right))
    return np.linalg.svd(first @ second.T, compute_uv=False) if left.size else np.empty(0)


def balanced(left: Array, right: Array) -> Pair:
    """The same product, as U sqrt(s) and V sqrt(s)."""
    u, values, v = svd(left, right)
    root = np.sqrt(values)
    return u * root, v * root


def gauge(left: Array, right: Array) -> tuple[Array, Array, Array]:
    """A, B and s in double precision, with `left @ A` and `right @ B` the balanced factors."""
    first, second = (triangle(factor).astype(np.float64) for factor in (left, right))
    u, values, vt = np.linalg.svd(first @ second.T, full_matrices=False)
    values = floored(values)
    root = np.sqrt(values)
    return second.T @ vt.T / root, first.T @ u / root, values


def distance(new: Pair, old: Pair) -> float:
    """The Frobenius distance between two products, accurate however small it is."""
    skew = np.abs(gram(new[1]) - np.eye(new[1].shape[1])).max(initial=0)
    if skew < 100 * np.finfo(new[1].dtype).eps:
        coordinates, basis = new  # as most sweeps leave them
    else:
        basis, triangle = qr(new[1])
        coordinates = new[0] @ triangle.T
    within = basis.T @ old[1]
    along, across = coordinates - old[0] @ within.T, old[1] - basis @ within
    outside = float(np.vdot(gram(across), gram(old[0])))
    return math.sqrt(float(np.vdot(along, along)) + max(outside, 0))


def floored(values: Array) -> Array:
    """Singular values or eigenvalues, raised just enough that one can divide by them."""
    limits = np.finfo(values.dtype)
    return np.maximum(values, max(limits.eps * values.max(initial=0), limits.tiny**0.4))


def inverse_root(square: Array) -> Array:
    """W with `W @ W.T` the inverse of a positive semidefinite matrix, finite if it is singular."""
    if factors := _cholesky(square):
        root, limits = factors[1], np.finfo(square.dtype)
        if max(limits.eps * np.trace(square), limits.tiny**0.4) * np.vdot(root, root) < 1:
            return root
    values, vectors = np.linalg.eigh(square)
    return vectors / np.sqrt(floored(values))


def inverse(square: Array) -> Array:
    root = inverse_root(square)
    return root @ root.T


def polar(tall: Array) -> Array:
    """The nearest matrix with orthonormal columns."""
    basis, square = qr(tall)
    a, _, bt = np.linalg.svd(square)
    return basis @ (a @ bt)


def reject(basis: Array, vectors: Array) -> Array:
    """The part of `vectors` that is orthogonal to an orthonormal `basis`."""
    return vectors - basis @ (basis.T @ vectors)
