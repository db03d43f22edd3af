"""Our manifolds under pymanopt's own autodiff, optimizers and derivative checks."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest

from manilr.manifolds import Factored, FixedRank, Stiefel
from manilr.solvers import TrustRegions

DATA = np.random.default_rng(0).standard_normal((9, 7)) * 0.6 ** np.arange(7)
LEAST = np.sum(np.linalg.svd(DATA)[1][2:] ** 2)
KINDS = [Factored, FixedRank, Stiefel]


def seed(number):
    np.random.seed(number)  # noqa: NPY002


def approximation(kind):
    manifold = kind(DATA.shape, 2)

    def of_factors(left, right):
        return anp.sum((left @ right.T - DATA) ** 2)

    def of_svd(u, s, vt):
        return of_factors(u * s, vt.T)

    cost = of_svd if kind is FixedRank else of_factors
    return pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))


@pytest.mark.parametrize("kind", KINDS)
def test_stock_and_our_optimizers_find_the_truncated_svd(kind):
    seed(0)
    optimizers = [pymanopt.optimizers.ConjugateGradient(verbosity=0), TrustRegions()]
    if kind is not FixedRank:  # as on pymanopt's own, autodiff gives no Hessian there
        optimizers.append(pymanopt.optimizers.TrustRegions(verbosity=0))
    for optimizer in optimizers:
        assert optimizer.run(approximation(kind)).cost == pytest.approx(LEAST)


@pytest.mark.parametrize("kind", KINDS)
def test_a_cost_may_take_the_point_whole_beside_one_that_unpacks_it(kind):
    seed(0)
    unpacked = approximation(kind)
    manifold = unpacked.manifold
    function = pymanopt.function.numpy(manifold)

    def error(point):
        left, right = manifold.factors(point)
        return left @ right.T - DATA

    def gradient(point):
        left, right = manifold.factors(point)
        return 2 * error(point) @ right, 2 * error(point).T @ left

    cost = function(lambda point: np.sum(error(point) ** 2))
    whole = pymanopt.Problem(manifold, cost, euclidean_gradient=function(gradient))
    for problem in whole, unpacked:
        found = pymanopt.optimizers.ConjugateGradient(verbosity=0).run(problem)
        assert found.cost == pytest.approx(LEAST)


def order(problem, second=False):
    """Of the error of a Taylor model, from the calls that pymanopt's derivative checks make."""
    manifold, steps = problem.manifold, np.array([1e-2, 1e-3])
    x = manifold.random_point()
    v = manifold.random_tangent_vector(x)
    slope = manifold.inner_product(x, problem.riemannian_gradient(x), v)
    curvature = manifold.inner_product(x, problem.riemannian_hessian(x, v), v) if second else 0
    costs = [problem.cost(manifold.retraction(x, step * v)) for step in steps]
    errors = costs - (problem.cost(x) + slope * steps + curvature * steps**2 / 2)
    return np.log10(abs(errors[0] / errors[1]))


@pytest.mark.parametrize("kind", KINDS)
def test_the_gradient_passes_the_stock_check(kind):
    seed(1)
    assert order(approximation(kind)) == pytest.approx(2, abs=0.1)


def test_the_hessian_passes_the_stock_check():
    seed(1)
    assert order(approximation(Stiefel), second=True) == pytest.approx(3, abs=0.1)


def test_a_cost_may_use_the_singular_vectors_and_values_apart():
    seed(2)
    manifold = FixedRank(DATA.shape, 2)
    cost = pymanopt.function.autograd(manifold)(
        lambda u, s, vt: anp.sum((DATA.T @ u[:, 0]) ** 2) + anp.sum(s**3) + vt[1, 0] ** 2
    )
    assert order(pymanopt.Problem(manifold, cost)) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("kind", KINDS)
def test_random_points_and_tangents_follow_numpys_seed(kind):
    def draw(number):
        seed(number)
        manifold = kind(DATA.shape, 2)
        point = manifold.random_point()
        return np.concatenate([*point, *manifold.random_tangent_vector(point)], axis=None)

    assert np.array_equal(draw(0), draw(0))
    assert not np.array_equal(draw(0), draw(1))
