import pickle

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from references import nuclear_norm, relative_error, three_operator_splitting
from scipy.sparse.csgraph import laplacian

import manilr
from manilr import penalties
from manilr.penalties import L1, FactorTerm, Frobenius, NonNegative, Nuclear, Penalty, Ridge, Smooth

SHAPE = 30, 20


def ring(size):
    """Each node is joined to the next two, with weights 1 and 1/2."""
    nodes = np.eye(size)
    edges = np.roll(nodes, 1, axis=1) + np.roll(nodes, 2, axis=1) / 2
    return scipy.sparse.csr_array(edges + edges.T)


def waves(shape=SHAPE, observed=0.6):
    rng, angles = np.random.default_rng(0), np.linspace(0, 2 * np.pi, shape[0], endpoint=False)
    truth = np.column_stack([1 + np.sin(angles), 1 + np.cos(angles)]) @ rng.random((2, shape[1]))
    noisy = truth + 0.1 * rng.standard_normal(shape)
    return np.where(rng.random(shape) < observed, noisy, np.nan), truth


@pytest.fixture(scope="module")
def convex():
    """The data, and the optimum of the nuclear norm with smoothness on a graph."""
    data, graph = waves()[0], laplacian(ring(30).toarray())
    best = three_operator_splitting(
        lambda x: np.nan_to_num(x - data) + 2 * graph @ x, 13, 2.0, SHAPE, steps=1500
    )
    cost = np.nansum((best - data) ** 2) / 2 + np.trace(best.T @ graph @ best)
    cost += 2 * nuclear_norm(best)
    return data, best, cost


@pytest.mark.parametrize("solver", ["cg", "trust-regions"])
@pytest.mark.parametrize("manifold", ["factored", "fixed-rank", "stiefel", "grassmann"])
def test_the_nuclear_norm_with_a_graph_is_the_convex_optimum(convex, manifold, solver):
    data, best, cost = convex
    problem = manilr.Problem(data, penalty=[Nuclear(2), Smooth(2, graph=ring(30))])
    result = manilr.solve(problem, 4, manifold=manifold, solver=solver)
    assert result.converged
    assert result.cost == pytest.approx(cost, rel=1e-9)
    assert relative_error(result.matrix, best) < 1e-5


@pytest.mark.parametrize("solver", ["cg", "trust-regions"])
def test_a_function_with_a_sparse_product_reaches_it_too(convex, solver):
    data, _, cost = convex
    graph = laplacian(ring(30))

    def roughness(left, right):
        return anp.sum((left.T @ (graph @ left)) * (right.T @ right))

    roughness.invariant = True
    result = manilr.solve(manilr.Problem(data, penalty=[Nuclear(2), roughness]), 2, solver=solver)
    assert result.cost == pytest.approx(cost, rel=1e-8)


@pytest.mark.parametrize(
    "kind", ["csr_array", "coo_array", "dia_array", "csc_matrix", "lil_matrix"]
)
def test_sparse_products_have_the_derivatives_of_dense_ones(kind):
    rng = np.random.default_rng(0)
    dense = rng.standard_normal((6, 5)) * (rng.random((6, 5)) < 0.5)
    sparse = getattr(scipy.sparse, kind)(dense)
    pair, move = ((rng.standard_normal((5, 2)), rng.standard_normal((6, 2))) for _ in range(2))
    before = dict(vars(type(sparse)))

    def derivatives(a, dot):
        term = penalties.resolve(
            lambda x, y: anp.sum((a @ x) ** 2 * y) + anp.sum(anp.sin(y.T @ a)) + dot(a, x[:, 0])[1]
        )
        return np.vstack([*term.gradient(*pair), *term.hessian(*pair, move)])

    np.testing.assert_allclose(derivatives(sparse, type(sparse).dot), derivatives(dense, anp.dot))
    assert vars(type(sparse)).keys() == before.keys()


@pytest.mark.parametrize("order", [1, 2, 3])
def test_smooth_is_the_sum_of_squared_differences(order):
    rng = np.random.default_rng(0)
    left, right = (rng.standard_normal((size, 3)) for size in SHAPE)
    x, power = left @ right.T, np.linalg.matrix_power(laplacian(ring(20).toarray()), order)
    down, across = (np.sum(np.diff(x, order, axis) ** 2) for axis in (0, 1))
    assert Smooth(2, order=order).value(left, right) == pytest.approx(down)
    assert Smooth(2, factor="both", order=order).value(left, right) == pytest.approx(down + across)
    for graph in ring(20), ring(20).toarray(), laplacian(ring(20)), 2 * scipy.sparse.triu(ring(20)):
        term = Smooth(2, factor="right", graph=graph, order=order)
        assert term.value(left, right) == pytest.approx(np.trace(x @ power @ x.T))


def test_a_stiff_smoothness_takes_few_steps_and_bridges_a_blackout():
    data, truth = waves((600, 20), observed=0.3)
    data[200:240] = np.nan
    result = manilr.solve(manilr.Problem(data, penalty=Smooth(1e4, order=2)), 2)
    assert result.converged
    assert result.history[-1].iteration < 30
    assert relative_error(result.matrix.toarray()[200:240], truth[200:240]) < 0.03
    assert pickle.loads(pickle.dumps(result)).penalty.weight == 1e4


def test_a_graph_that_would_fill_in_is_still_solved():
    graph = scipy.sparse.random_array((1500, 1500), density=0.004, random_state=0)
    data = waves((1500, 10), observed=1)[0]
    result = manilr.solve(manilr.Problem(data, penalty=Smooth(3, graph=graph)), 2)
    left, right = result.factors.left, result.factors.right
    pull = 3 * laplacian((graph + graph.T) / 2) @ left @ right.T + left @ right.T - data
    assert np.linalg.norm(pull @ right) < 1e-5 * np.linalg.norm(data @ right)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"graph": ring(20)}, r"shape \(30, 30\).*rows"),
        ({"graph": -ring(30)}, "non-negative weights"),
        ({"graph": np.full((30, 30), np.nan)}, "finite"),
        ({"factor": "rows"}, "factor must be"),
        ({"order": 0}, "order must be"),
    ],
)
def test_smooth_refuses_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        manilr.solve(manilr.Problem(waves()[0], penalty=Smooth(**options)), 2)


def test_two_spectral_penalties_have_their_closed_form():
    data = waves(observed=1)[0]
    u, values, vt = np.linalg.svd(data, full_matrices=False)
    result = manilr.solve(manilr.Problem(data, penalty=[Nuclear(2), Frobenius(0.5)]), 2)
    assert relative_error(result.matrix, u * np.maximum(values - 2, 0) / 1.5 @ vt) < 1e-5


def test_a_strong_nuclear_norm_does_not_hide_a_term_that_pulls_away_from_zero():
    data, truth = waves(observed=1)
    terms = [Nuclear(100), lambda left, right: 50 * anp.sum((left @ right.T - truth) ** 2)]
    u, values, vt = np.linalg.svd((data + 100 * truth) / 101, full_matrices=False)
    result = manilr.solve(manilr.Problem(data, penalty=terms), 2, solver="trust-regions")
    assert relative_error(result.matrix, u * np.maximum(values - 100 / 101, 0) @ vt) < 1e-5


class Box(FactorTerm):
    def value(self, x):
        return 0.0

    def prox(self, v, step):
        return np.clip(v, -1, 1)


class Ball(FactorTerm):
    def value(self, x):
        return 0.0

    def prox(self, v, step):
        return v / max(np.linalg.norm(v) / 1.5, 1)


def test_terms_on_one_factor_have_the_proximal_operator_of_their_sum():
    v = np.array([[9.0], [3.0], [-2.5], [0.2]])
    found = penalties.resolve([Ball(), Box(), Ridge(2)]).prox(0, v, 0.5)
    wanted = scipy.optimize.minimize(
        lambda x: x @ x / 2 + np.sum((x - v[:, 0]) ** 2) / 2,
        np.zeros(4),
        method="SLSQP",
        bounds=[(-1, 1)] * 4,
        constraints={"type": "ineq", "fun": lambda x: 1.5**2 - x @ x},
        tol=1e-12,
    )
    np.testing.assert_allclose(found[:, 0], wanted.x, atol=1e-5)


class Halved(Penalty):
    """A ridge on the left factor, with half of its gradient."""

    def value(self, left, right):
        return np.sum(left**2)

    def gradient(self, left, right):
        return left, 0 * right

    def hessian(self, left, right, direction):
        return self.gradient(*direction)


class Overclaiming(Halved):
    invariant = True

    def gradient(self, left, right):
        return 2 * left, 0 * right


def overclaiming(left, right):
    return anp.sum(left**2)


overclaiming.invariant = True


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (Halved(), "The gradient of Halved is wrong"),
        ([Nuclear(), Halved(), L1()], "The gradient of Halved is wrong"),
        (Overclaiming(), "Overclaiming has invariant = True, but"),
        (overclaiming, "overclaiming has invariant = True, but"),
        ([NonNegative(factor="top")], 'factor must be "left", "right", "both" or "product"'),
    ],
)
def test_a_false_claim_is_named(penalty, message):
    with pytest.raises(ValueError, match=message):
        manilr.solve(manilr.Problem(waves()[0], penalty=penalty), 2)


def test_rows_come_back_from_folding_in_under_a_sum():
    data = waves()[0]
    result = manilr.solve(manilr.Problem(data, penalty=[NonNegative(), Smooth(factor="right")]), 2)
    assert relative_error(manilr.fold_in(result, data).matrix, result.matrix.toarray()) < 1e-4


@pytest.mark.parametrize("penalty", [[Nuclear(), Smooth()], L1(factor="product")], ids=repr)
def test_folding_in_is_refused_where_rows_are_not_on_their_own(penalty):
    data = waves()[0]
    with pytest.raises(ValueError, match="cannot be folded in"):
        manilr.fold_in(manilr.solve(manilr.Problem(data, penalty=penalty), 2), data)


def test_only_an_empty_row_without_neighbours_is_called_undetermined():
    data, graph = waves()[0], ring(30).toarray()
    data[[3, 7]], graph[7], graph[:, 7] = np.nan, 0, 0
    with pytest.warns(UserWarning, match="any cell of row 7,"):
        manilr.solve(manilr.Problem(data, penalty=Smooth(graph=graph)), 2)


def test_a_saved_model_keeps_its_graph(tmp_path):
    data = waves()[0]
    imputer = manilr.LowRankImputer(2, penalty=[Nuclear(), Smooth(factor="right", graph=ring(20))])
    imputer.fit(data).save(tmp_path / "model")
    np.testing.assert_allclose(
        manilr.load(tmp_path / "model").transform(data), imputer.transform(data)
    )
