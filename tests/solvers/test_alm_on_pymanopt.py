"""`ALM.run` on stock problems, against optimality conditions written by hand, and against SLSQP."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.optimize
from pymanopt import manifolds
from references import label

import manilr
from manilr.constraints import AtMost, Bounds, Equal
from manilr.penalties import L1, Nuclear
from manilr.solvers import ALM

INNER = ["cg", "trust-regions", "lbfgs", pymanopt.optimizers.TrustRegions()]


def declared(manifold, cost):
    return pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))


def normal(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def covariance(size):
    return normal(2 * size, size).T @ normal(2 * size, size) / size


def unit_columns(x):
    return x / np.linalg.norm(x, axis=0)


def slsqp(cost, start, equal, **options):
    found = scipy.optimize.minimize(
        lambda x: cost(x.reshape(start.shape)),
        start.ravel(),
        method="SLSQP",
        constraints={"type": "eq", "fun": lambda x: equal(x.reshape(start.shape))},
        options={"ftol": 1e-13, "maxiter": 500},
        **options,
    )
    assert found.status in (0, 8)  # 8: rounding ended the line search before so small an ftol
    return found.x.reshape(start.shape)


def non_negative_pca(size, inner="cg", scale=1.0, constraint=None):
    a, start = scale * covariance(size), unit_columns(np.ones(size))
    problem = declared(manifolds.Sphere(size), lambda x: -x @ a @ x)
    return a, start, ALM(inner).run(problem, constraints=[constraint], initial_point=start)


@pytest.mark.parametrize("inner", INNER, ids=label)
def test_non_negative_pca_meets_its_optimality_conditions(inner):
    a, _, result = non_negative_pca(40, inner, constraint=AtMost(lambda x: -x))
    x, (multiplier,) = result.point, result.multipliers
    gradient = -2 * a @ x - multiplier
    assert result.converged
    assert np.linalg.norm(gradient - x * (x @ gradient)) < 1e-6
    assert min(x.min(), multiplier.min()) > -1e-8
    assert np.abs(x * multiplier).max() < 1e-8
    assert np.sum(multiplier > 0.01) > 5
    assert sum(step.inner_iterations for step in result.history) > result.iterations


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_non_negative_pca_matches_slsqp_at_any_scale(scale):
    a, start, result = non_negative_pca(8, scale=scale, constraint=Bounds(0))
    wanted = slsqp(lambda x: -x @ a @ x / scale, start, lambda x: x @ x - 1, bounds=[(0, 1)] * 8)
    np.testing.assert_allclose(result.point, wanted, atol=1e-6)


def sparse_pca(size, rank, inner="cg"):
    a = covariance(size)
    start = np.linalg.eigh(a)[1][:, -rank:]
    problem = declared(manifolds.Stiefel(size, rank), lambda x: -anp.sum(x * (a @ x)))
    return a, start, ALM(inner).run(problem, penalty=L1(0.5), initial_point=start)


@pytest.mark.parametrize("inner", INNER, ids=label)
def test_sparse_pca_meets_its_optimality_conditions(inner):
    a, _, result = sparse_pca(20, 3, inner)
    x, (subgradient,) = result.point, result.multipliers
    gradient, support = subgradient - 2 * a @ x, np.abs(x) > 1e-7
    assert result.converged
    assert np.linalg.norm(gradient - x @ (x.T @ gradient + gradient.T @ x) / 2) < 1e-6
    assert np.abs(subgradient).max() < 0.5 + 1e-9
    np.testing.assert_allclose(subgradient[support], 0.5 * np.sign(x[support]), atol=1e-9)
    assert 0.2 < support.mean() < 0.8


def test_sparse_pca_matches_slsqp_on_its_positive_and_negative_parts():
    a, start, result = sparse_pca(6, 2)

    def joined(parts):
        return parts[0] - parts[1]

    wanted = slsqp(
        lambda parts: parts.sum() / 2 - np.sum(joined(parts) * (a @ joined(parts))),
        np.maximum([start, -start], 0),
        lambda parts: (joined(parts).T @ joined(parts) - np.eye(2))[np.triu_indices(2)],
        bounds=[(0, 1)] * 24,
    )
    np.testing.assert_allclose(result.point, joined(wanted), atol=1e-6)


@pytest.mark.parametrize("inner", INNER, ids=label)
def test_equalities_on_the_oblique_manifold(inner):
    """Unit vectors near given ones, whose first pairs are at set angles and whose sum is zero."""
    target = unit_columns(normal(3, 8))

    def angles(x):
        return anp.sum(x[:, :3] * x[:, 3:6], axis=0) - 0.3

    def cost(x):
        return anp.sum((x - target) ** 2) / 2

    constraints = [Equal(angles), Equal(lambda x: anp.sum(x, axis=1))]
    problem = declared(manifolds.Oblique(3, 8), cost)
    result = ALM(inner).run(problem, constraints=constraints, initial_point=target)
    x, (on_angles, on_sum) = result.point, result.multipliers
    gradient = x - target + on_sum[:, None]
    gradient[:, :6] += np.tile(on_angles, 2) * x[:, [3, 4, 5, 0, 1, 2]]

    def violations(x):
        return np.concatenate([angles(x), x.sum(axis=1), np.sum(x**2, axis=0) - 1])

    assert result.converged
    assert np.linalg.norm(gradient - x * np.sum(x * gradient, axis=0)) < 1e-6
    assert np.abs(violations(x)).max() < 1e-7
    np.testing.assert_allclose(x, slsqp(cost, target, violations), atol=1e-6)


def test_a_constraint_and_a_term_together_far_from_the_start():
    """Basis pursuit, with equations of very different sizes."""
    a, wanted = normal(10, 30) * np.logspace(-4, 4, 10)[:, None], np.zeros(30)
    wanted[:2] = 1e5, -2e5
    space = manifolds.Euclidean(30)
    function = pymanopt.function.numpy(space)
    problem = pymanopt.Problem(
        space, function(lambda x: 0.0), euclidean_gradient=function(lambda x: 0 * x)
    )
    result = ALM("trust-regions").run(
        problem,
        constraints=Equal(lambda x: a @ (x - wanted)),
        penalty=L1(),
        initial_point=0 * wanted,
    )
    np.testing.assert_allclose(result.point, wanted, atol=0.01)


def test_bounds_on_the_fixed_rank_manifold_are_on_the_matrix():
    data = normal(8, 6) + 0.5
    u, s, vt = np.linalg.svd(data)
    problem = declared(
        manifolds.FixedRankEmbedded(8, 6, 2), lambda u, s, vt: anp.sum((u * s @ vt - data) ** 2) / 2
    )
    result = ALM().run(problem, constraints=Bounds(0), initial_point=(u[:, :2], s[:2], vt[:2]))
    wanted = manilr.solve(manilr.Problem(data, constraints=Bounds(0)), 2).matrix.toarray()
    u, s, vt = result.point
    np.testing.assert_allclose(u * s @ vt, wanted, atol=1e-5)


def test_a_product_of_manifolds_with_a_term_on_one():
    a, b = normal(6), normal(2, 4)[1]
    product = manifolds.Product([manifolds.Euclidean(6), manifolds.Sphere(4)])
    result = ALM().run(
        declared(product, lambda x, y: anp.sum((x - a) ** 2) / 2 - b @ y),
        constraints=Equal(lambda point: point[1][0]),
        penalty=L1(0.3, factor="left"),
        initial_point=[np.ones(6), np.ones(4) / 2],
    )
    np.testing.assert_allclose(result.point[0], a - np.clip(a, -0.3, 0.3), atol=1e-7)
    np.testing.assert_allclose(result.point[1], unit_columns(b * [0, 1, 1, 1]), atol=1e-7)


def test_a_metric_that_is_not_euclidean():
    """The likeliest precision matrix with a zero. Its inverse matches the sample elsewhere."""
    sample = 1e-4 * covariance(4)
    problem = declared(
        manifolds.SymmetricPositiveDefinite(4),
        lambda x: anp.sum(x * sample) - anp.linalg.slogdet(x)[1],
    )
    result = ALM().run(problem, constraints=Equal(lambda x: x[0, 1]), initial_point=np.eye(4))
    assert abs(result.point[0, 1]) < 1e-8 * result.point[0, 0]
    np.testing.assert_allclose(np.linalg.inv(result.point)[2:], sample[2:], rtol=1e-6)


def test_complex_points():
    """The unit numbers nearest to given ones, with a set sum."""
    target = np.exp(1j * normal(6))
    problem = declared(manifolds.ComplexCircle(6), lambda x: -anp.real(anp.conj(target) @ x))
    result = ALM().run(problem, constraints=Equal(lambda x: anp.sum(x) - 4j), initial_point=target)
    pulled = target - result.multipliers[0]
    np.testing.assert_allclose(result.point, pulled / np.abs(pulled), atol=1e-7)
    assert result.point.sum() == pytest.approx(4j)


@pytest.mark.parametrize(
    ("manifold", "message"),
    [(manifolds.Sphere(5), "could not be met"), (manifolds.Euclidean(5), "unbounded below")],
)
def test_a_problem_with_no_solution_says_why(manifold, message):
    problem, start = declared(manifold, lambda x: -anp.sum(x)), unit_columns(normal(5))
    with pytest.warns(manilr.ConvergenceWarning, match=message):
        result = ALM().run(problem, constraints=Bounds(0.6), initial_point=start)
    assert not result.converged


@pytest.mark.parametrize(
    ("inner", "options", "message"),
    [
        ("sor", {}, "SOR needs a low-rank problem"),
        ("cg", {"penalty": Nuclear()}, "needs value.* and prox"),
        ("cg", {"penalty": Bounds(0)}, "is a constraint"),
        ("cg", {"constraints": [lambda x: x]}, "Wrap a function in Equal or AtMost"),
        ("cg", {"constraints": AtMost(lambda x: x <= 0)}, "return a - b"),
        ("cg", {"constraints": Equal(lambda left, right: left)}, "fails when given a point"),
        ("cg", {"constraints": Bounds(np.zeros(4))}, "does not broadcast"),
    ],
)
def test_bad_input_is_named(inner, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ALM(inner).run(declared(manifolds.Sphere(3), lambda x: x[0]), **options)


def test_solve_points_a_pymanopt_problem_to_run():
    with pytest.raises(TypeError, match=r"this is a pymanopt\.Problem.*\.run\(problem"):
        manilr.solve(declared(manifolds.Sphere(3), lambda x: x[0]), 1)


def test_the_history_counts_the_hessian_products_of_trust_regions():
    sphere, a, products = manifolds.Sphere(20), covariance(20), []
    function = pymanopt.function.numpy(sphere)
    problem = pymanopt.Problem(
        sphere,
        function(lambda x: x @ a @ x / 2),
        euclidean_gradient=function(lambda x: a @ x),
        euclidean_hessian=function(lambda x, v: products.append(v) or a @ v),
    )
    result = manilr.solvers.TrustRegions(tol=1e-6).run(problem, initial_point=unit_columns(a[0]))
    assert sum(step.inner_iterations for step in result.history) == len(products) > 20
