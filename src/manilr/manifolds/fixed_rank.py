"""Matrices of one rank, with the metric of the m x n matrices around them (Vandereycken).

A point is (U, s, Vt). A tangent vector (Up, M, Vp) stands for  U M V.T + Up V.T + U Vp.T,
with Up orthogonal to U and Vp to V. The factors are U sqrt(s) and V sqrt(s).
"""

from typing import Any, NamedTuple

import numpy as np

from manilr.kernels import linalg
from manilr.kernels.linalg import reject
from manilr.manifolds.base import LowRankManifold
from manilr.support.types import Array, Vector


class _Point(NamedTuple):
    u: Array
    s: Array
    vt: Array


def _tangent(point: Any, times_v: Array, transposed_times_u: Array) -> Vector:
    """The projection of a matrix Z, given Z @ V and Z.T @ U."""
    u, _, vt = point
    middle = u.T @ times_v
    return Vector((times_v - u @ middle, middle, reject(vt.T, transposed_times_u)))


def _from_svd_gradient(point: Any, by_u: Array, by_s: Array, by_vt: Array) -> Vector:
    """The gradient of a cost that is written in (U, s, Vt), through the derivative of the SVD.

    That has no limit between equal singular values. There the cost is taken as one of U s Vt.
    """
    u, s, vt = point
    first, second, gaps = u.T @ by_u, vt @ by_vt.T, s**2 - s[:, None] ** 2
    apart = np.abs(gaps) > np.finfo(s.dtype).eps ** 0.5 * s**2
    turns = (first - first.T) * s + s[:, None] * (second - second.T)
    middle = np.divide(turns, gaps, out=first / s, where=apart)
    np.fill_diagonal(middle, by_s)
    return Vector((reject(u, by_u) / s, middle, reject(vt.T, by_vt.T) / s))


class FixedRank(LowRankManifold):
    """The embedded manifold of rank-r matrices, held as a singular value decomposition."""

    needs_invariance = True
    holds_every_matrix = True

    def factors(self, point: Any) -> tuple[Array, ...]:
        u, s, vt = point
        return u * np.sqrt(s), vt.T * np.sqrt(s)

    def from_factors(self, left: Array, right: Array) -> Any:
        u, s, v = linalg.svd(left, right)
        r = self.rank
        return _Point(u[:, :r], linalg.floored(s[:r]), v[:, :r].T)

    def embedding(self, point: Any, tangent_vector: Any) -> Vector:
        (u, s, vt), (up, m, vp) = point, tangent_vector
        return Vector(((u @ m / 2 + up) / np.sqrt(s), (vt.T @ m.T / 2 + vp) / np.sqrt(s)))

    def projection(self, point: Any, vector: Any) -> Vector:
        (u, s, vt), (d_left, d_right) = point, vector
        a, b = d_left * np.sqrt(s), d_right * np.sqrt(s)
        return Vector((reject(u, a), u.T @ a + (vt @ b).T, reject(vt.T, b)))

    def lower(self, point: Any, tangent_vector: Any) -> Vector:
        (u, s, vt), (up, m, vp) = point, tangent_vector
        return Vector(((u @ m + up) * np.sqrt(s), (vt.T @ m.T + vp) * np.sqrt(s)))

    def to_tangent_space(self, point: Any, vector: Any) -> Vector:
        return Vector((reject(point[0], vector[0]), vector[1], reject(point[2].T, vector[2])))

    def euclidean_to_riemannian_gradient(self, point: Any, euclidean_gradient: Any) -> Vector:
        if len(euclidean_gradient) == len(point):  # from pymanopt's automatic differentiation
            return _from_svd_gradient(point, *euclidean_gradient)
        root = np.sqrt(point[1])
        return _tangent(point, euclidean_gradient[0] / root, euclidean_gradient[1] / root)

    def euclidean_to_riemannian_hessian(
        self, point: Any, euclidean_gradient: Any, euclidean_hessian: Any, tangent_vector: Any
    ) -> Vector:
        # The factors' Hessian holds G @ dR. Its part G @ Vp / s is the manifold's curvature,
        # which belongs in Up alone; the rest is an artefact of moving the factors.
        (u, s, vt), (_, m, vp) = point, tangent_vector
        gv, gu, hv, hu = (x / np.sqrt(s) for x in (*euclidean_gradient, *euclidean_hessian))
        hv, hu = hv - gv @ m.T / (2 * s), hu - gu @ m / (2 * s)
        return Vector((reject(u, hv), u.T @ hv - gu.T @ vp / s, reject(vt.T, hu)))

    def retraction(self, point: Any, tangent_vector: Any) -> Any:
        (u, s, vt), (up, m, vp) = point, tangent_vector
        (left, a), (right, b) = linalg.qr(np.hstack([u, up])), linalg.qr(np.hstack([vt.T, vp]))
        r = self.rank
        # In these bases the matrix is a @ [[diag(s) + m, I], [I, 0]] @ b.T.
        core = (a[:, :r] @ (np.diag(s) + m) + a[:, r:]) @ b[:, :r].T + a[:, :r] @ b[:, r:].T
        p, values, qt = linalg.small_svd(core)
        return _Point(left @ p[:, :r], linalg.floored(values[:r]), qt[:r] @ right.T)

    def transport(self, point_a: Any, point_b: Any, tangent_vector_a: Any) -> Vector:
        (u, _, vt), (up, m, vp) = point_a, tangent_vector_a
        left, right = np.hstack([u @ m + up, u]), np.hstack([vt.T, vp])
        return _tangent(point_b, left @ (point_b[2] @ right).T, right @ (left.T @ point_b[0]))
