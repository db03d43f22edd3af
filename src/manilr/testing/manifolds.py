"""`check_manifold`: each map of a manifold against the matrices that its points stand for."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from pymanopt.manifolds.manifold import Manifold

from manilr import manifolds
from manilr.support.types import Array, Shape, Vector, dot
from manilr.testing.verdict import Verdict, expect, expect_close, flat

_STEP = 1e-4


def check_manifold(manifold: Any, *, shape: Shape = (9, 7), rank: int = 3) -> None:
    """Check a manifold's points, tangent spaces, metric, retraction, gradient and Hessian.

    The Hessian is checked if the class defines one.

    Parameters
    ----------
    manifold : str or subclass of `manilr.manifolds.LowRankManifold`
    shape : (int, int), default (9, 7)
        Give a square one if the manifold needs that. With `equal_factors`, the first size serves.
        Keep it small: the checks are dense.
    rank : int, default 3

    Raises
    ------
    AssertionError
        With one line for each property that fails.

    Examples
    --------
    >>> check_manifold("stiefel", shape=(6, 6), rank=2)
    """
    kind, verdict = manifolds.resolve(manifold), Verdict(manifold)
    shape = (shape[0], shape[0]) if kind.equal_factors else shape
    for invariant in (True,) if kind.needs_invariance else (True, False):
        with verdict.that(f"it has a point of shape {shape} and rank {rank}"):
            probe = _Probe(kind(shape, rank, invariant=invariant))
        verdict.deliver()
        if not probe.manifold.dim:  # its points are isolated, as the elliptope's are at rank 1
            continue
        for stage in (_check_tangents, _check_retraction, _check_gradient, _check_hessian):
            stage(probe, verdict)
            verdict.deliver()


class _Probe:
    """A point, and two tangent vectors. A lone factor U stands for the projector U @ U.T."""

    def __init__(self, manifold: Any) -> None:
        self.manifold, self.rng = manifold, np.random.default_rng(0)
        pair = [self.rng.standard_normal((size, manifold.rank)) for size in manifold.shape]
        if manifold.shape[0] == manifold.shape[1]:  # near enough to suit a symmetric manifold too
            pair[1] = pair[0] + pair[1] / 2
        manifold.adapt(*pair)
        self.point = manifold.from_factors(*pair)
        self.factors = manifold.factors(self.point)
        shapes, wanted = [x.shape for x in self.factors], [x.shape for x in pair]
        lone = len(shapes) == 1 and hasattr(manifold, "kept_side")
        expect(lone or shapes == wanted, f"factors gives the shapes {shapes}, not {wanted}")
        expect(np.isfinite(flat(self.factors)).all(), "its factors are not finite")
        self.matrix = self.matrix_at(self.point)

    def matrix_at(self, point: Any) -> Array:
        factors = self.manifold.factors(point)
        return factors[0] @ factors[-1].T

    def ambient(self) -> Vector:
        return Vector(self.rng.standard_normal(x.shape) for x in self.factors)

    def tangent(self) -> Any:
        vector = self.manifold.projection(self.point, self.ambient())
        return vector / float(
            np.linalg.norm(flat(self.manifold.factor_velocity(self.point, vector)))
        )

    def inner(self, first: Any, second: Any) -> float:
        return self.manifold.inner_product(self.point, first, second)

    def moved(self, vector: Any) -> Any:
        return self.manifold.retraction(self.point, vector)

    def velocity(self, vector: Any) -> Array:
        """Of the matrix."""
        move = self.manifold.factor_velocity(self.point, vector)
        return move[0] @ self.factors[-1].T + self.factors[0] @ move[-1].T

    def pulled_back(self, gradient: Array, factors: Any = None) -> Vector:
        """A gradient in the matrix, as one in the factors."""
        factors = self.factors if factors is None else factors
        left, right = gradient @ factors[-1], gradient.T @ factors[0]
        return Vector((left, right) if len(factors) == 2 else (left + right,))

    def hessian(self, gradient: Array, vector: Any) -> Any:
        """Of |X - A|**2 / 2, where X - A is `gradient`."""
        move = self.manifold.factor_velocity(self.point, vector)
        change = self.pulled_back(self.velocity(vector)) + self.pulled_back(gradient, move)
        return self.manifold.euclidean_to_riemannian_hessian(
            self.point, self.pulled_back(gradient), change, vector
        )

    def normal_part(self, numbers: Array, image: Callable[[Any], Any]) -> Array:
        """The part of `numbers` that is orthogonal to the `image` of every tangent vector."""
        moves = [flat(image(self.tangent())) for _ in flat(self.factors)]
        basis = scipy.linalg.orth(np.transpose(moves), 1e-9)
        return numbers - basis @ (numbers @ basis)

    def expect_on_manifold(self, point: Any) -> None:
        factors = self.manifold.factors(point)
        again = self.manifold.from_factors(factors[0], factors[-1])
        expect_close(self.matrix_at(again), self.matrix_at(point))
        if not self.manifold.needs_invariance:
            expect_close(self.manifold.factors(again), factors)

    def expect_tangent(self, point: Any, vector: Any) -> None:
        expect_close(
            self.manifold.projection(point, self.manifold.factor_velocity(point, vector)), vector
        )


def _check_tangents(probe: _Probe, verdict: Verdict) -> None:
    manifold, point = probe.manifold, probe.point
    with verdict.that("from_factors(*factors(point)) is that point"):
        probe.expect_on_manifold(point)
    with verdict.that("projection gives vectors that add and scale, such as a Vector"):
        v, w = probe.tangent(), probe.tangent()
        expect_close(np.float64(2) * v + (-w) - w, 2 * (flat(v) - flat(w)))
    verdict.deliver()
    with verdict.that("projection leaves a tangent vector as it is"):
        probe.expect_tangent(point, v)
        expect_close(manifold.to_tangent_space(point, v), v)
    with verdict.that("inner_product is symmetric and positive"):
        expect(probe.inner(v, v) > 0, f"a vector has the squared length {probe.inner(v, v):.4g}")
        expect_close(probe.inner(v, w), probe.inner(w, v), scale=probe.inner(v, v))
    with verdict.that("lower is the adjoint of lift"):
        ambient = probe.ambient()
        lifted = probe.inner(manifold.lift(point, ambient), v)
        expect_close(dot(ambient, manifold.lower(point, v)), lifted)


def _check_retraction(probe: _Probe, verdict: Verdict) -> None:
    manifold, v, before = probe.manifold, probe.tangent(), flat(probe.point).copy()
    with verdict.that("retraction(point, 0) is that point"):
        expect_close(probe.matrix_at(probe.moved(0.0 * v)), probe.matrix)
    with verdict.that("retraction sets off along the tangent vector"):
        ahead, behind = (probe.matrix_at(probe.moved(t * v)) for t in (_STEP, -_STEP))
        expect_close((ahead - behind) / (2 * _STEP), probe.velocity(v), 1e-5)
    with verdict.that("retraction stays on the manifold"):
        probe.expect_on_manifold(probe.moved(0.5 * v))
    with verdict.that("retraction leaves its point as it was"):
        expect(np.array_equal(flat(probe.point), before), "it writes to it")
    verdict.deliver()
    with verdict.that("transport gives a tangent vector at the new point"):
        there = probe.moved(0.5 * v)
        probe.expect_tangent(there, manifold.transport(probe.point, there, probe.tangent()))
    with verdict.that("transport to the same point changes nothing"):
        expect_close(manifold.transport(probe.point, probe.point, v), v)


def _check_gradient(probe: _Probe, verdict: Verdict) -> None:
    gradient, v = probe.rng.standard_normal(probe.matrix.shape), probe.tangent()
    with verdict.that("the Riemannian gradient gives the slope of the cost"):
        euclidean = probe.pulled_back(gradient)
        found = probe.manifold.euclidean_to_riemannian_gradient(probe.point, euclidean)
        expect_close(probe.inner(found, v), dot(gradient, probe.velocity(v)))
    verdict.deliver()
    with verdict.that("the Riemannian gradient is a tangent vector"):
        probe.expect_tangent(probe.point, found)


def _check_hessian(probe: _Probe, verdict: Verdict) -> None:
    own = type(probe.manifold).euclidean_to_riemannian_hessian
    if own is Manifold.euclidean_to_riemannian_hessian:
        return
    gradient, v, w = probe.rng.standard_normal(probe.matrix.shape), probe.tangent(), probe.tangent()
    with verdict.that("the Riemannian Hessian gives tangent vectors"):
        probe.expect_tangent(probe.point, probe.hessian(gradient, v))
    with verdict.that("the Riemannian Hessian is symmetric"):
        first, second = probe.hessian(gradient, v), probe.hessian(gradient, w)
        expect_close(probe.inner(first, w), probe.inner(second, v), scale=1.0)
    # At a critical point, every retraction sees the same curvature.
    with verdict.that("the Riemannian Hessian gives the curvature of the cost"):
        normal = probe.normal_part(gradient.ravel(), probe.velocity).reshape(gradient.shape)
        changes = [probe.matrix_at(probe.moved(t * v)) - probe.matrix for t in (_STEP, -_STEP)]
        curvature = sum(dot(x, x) / 2 + dot(x, normal) for x in changes) / _STEP**2
        expect_close(probe.inner(probe.hessian(normal, v), v), curvature, 1e-5)
    if not probe.manifold.invariant:
        with verdict.that("the Riemannian Hessian includes the manifold's own curvature"):
            _expect_bending(probe, v)


def _expect_bending(probe: _Probe, v: Any) -> None:
    """A cost that is linear in the factors has no curvature but the manifold's."""
    manifold, (left, right) = probe.manifold, probe.factors
    normal = probe.normal_part(
        flat(probe.ambient()), partial(manifold.factor_velocity, probe.point)
    )
    pull = Vector(
        (normal[: left.size].reshape(left.shape), normal[left.size :].reshape(right.shape))
    )
    found = manifold.euclidean_to_riemannian_hessian(probe.point, pull, 0 * pull, v)
    ahead, here, behind = (
        dot(manifold.factors(probe.moved(t * v)), pull) for t in (1e-3, 0, -1e-3)
    )
    expect_close(probe.inner(found, v), (ahead - 2 * here + behind) / 1e-6, 1e-4, scale=0.01)
