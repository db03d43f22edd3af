"""Our optimizers on pymanopt's problems, through `run`."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt import manifolds

from manilr.constraints import Bounds
from manilr.solvers import ALM, LBFGS, ConjugateGradient, GaussNewton, TrustRegions

pytestmark = pytest.mark.parametrize("kind", [ConjugateGradient, TrustRegions, LBFGS, GaussNewton])

DATA = np.random.default_rng(0).standard_normal((8, 6))
VALUES, SQUARE = np.linalg.svd(DATA)[1], DATA.T @ DATA
KNOWN = {
    "grassmann": (
        manifolds.Grassmann(6, 2),
        lambda x: -anp.trace(x.T @ SQUARE @ x),
        -np.sum(VALUES[:2] ** 2),
    ),
    "stiefel": (manifolds.Stiefel(8, 6), lambda x: -anp.sum(x * DATA), -VALUES.sum()),
    "product": (
        manifolds.Product([manifolds.Sphere(8), manifolds.Sphere(6)]),
        lambda u, v: -u @ DATA @ v,
        -VALUES[0],
    ),
    "fixed-rank": (
        manifolds.FixedRankEmbedded(8, 6, 2),
        lambda u, s, vt: anp.sum((u * s @ vt - DATA) ** 2),
        np.sum(VALUES[2:] ** 2),
    ),
    "positive-definite": (
        manifolds.SymmetricPositiveDefinite(6),
        lambda x: anp.sum(x * SQUARE) - anp.linalg.slogdet(x)[1],
        6 + np.log(VALUES**2).sum(),
    ),
    "zero": (manifolds.Euclidean(6), lambda x: x @ SQUARE @ x, 0.0),
}


def solved(kind, manifold, cost, **options):
    np.random.seed(0)  # noqa: NPY002
    problem = pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))
    return kind(**options).run(problem)


@pytest.mark.filterwarnings("ignore:Output seems independent")  # the Hessian of a linear cost
@pytest.mark.parametrize("name", KNOWN)
def test_it_reaches_a_minimum_that_is_known_in_closed_form(kind, name):
    manifold, cost, least = KNOWN[name]
    outcome = solved(kind, manifold, cost)
    assert outcome.converged
    assert outcome.cost == pytest.approx(least, rel=1e-9)


@pytest.mark.parametrize("size", [1e-3, 1e-5, 1e3])
def test_phase_retrieval_from_a_start_of_another_size(kind, size):
    rng = np.random.default_rng(0)
    signal, probes = size * rng.standard_normal((10, 1)), rng.standard_normal((100, 10))
    seen = (probes @ signal) ** 2
    outcome = solved(
        kind, manifolds.PSDFixedRank(10, 1), lambda y: anp.sum(((probes @ y) ** 2 - seen) ** 2)
    )
    assert outcome.converged
    assert min(np.linalg.norm(outcome.point - s * signal) for s in (1, -1)) < 1e-5 * size


def test_a_given_tolerance_is_relative_to_the_first_gradient(kind):
    outcome = solved(kind, *KNOWN["grassmann"][:2], tol=1e-2)
    assert [step.gradient_norm <= 1e-2 for step in outcome.history[-2:]] == [False, True]


def test_a_start_off_the_manifold_is_put_on_it(kind):
    sphere = manifolds.Sphere(6)
    cost = pymanopt.function.autograd(sphere)(lambda x: -x @ SQUARE @ x)
    problem, start = pymanopt.Problem(sphere, cost), np.full(6, 3.0)
    for solver in kind(), ALM(inner=kind()):
        bounds = {"constraints": [Bounds(-5, 5)]} if isinstance(solver, ALM) else {}
        result = solver.run(problem, initial_point=start, **bounds)
        assert result.converged
        assert result.cost == pytest.approx(-(VALUES[0] ** 2))
