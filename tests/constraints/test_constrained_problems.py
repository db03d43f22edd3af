import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.sparse
from autograd.tracer import getval
from references import label, nuclear_norm, relative_error, three_operator_splitting, with_gaps

import manilr
from manilr.constraints import AtMost, Bounds, Equal
from manilr.datasets import make_low_rank
from manilr.penalties import L1, FactorTerm, NonNegative, Nuclear, Smooth
from manilr.solvers import ALM

SHAPE = 24, 18
DATA = with_gaps(make_low_rank(SHAPE, 2, observed=0.7, noise=0.2, random_state=0))
FULL = make_low_rank(SHAPE, 2, noise=0.2, random_state=0).data


def squared_slope(x):
    return np.nan_to_num(x - DATA)


@pytest.fixture(scope="module")
def bounded():
    best = three_operator_splitting(squared_slope, 1, 2, SHAPE, lambda x: x.clip(-1, 1.5), 1000)
    assert np.mean((best == -1) | (best == 1.5)) > 0.03
    return best


@pytest.mark.parametrize(
    ("manifold", "solver", "scale"),
    [
        ("factored", "cg", 1e-6),
        ("factored", "trust-regions", 1e6),
        ("factored", "lbfgs", 1),
        ("factored", pymanopt.optimizers.TrustRegions(), 1),
        ("fixed-rank", "cg", 1),
        ("stiefel", "trust-regions", 1),
    ],
    ids=label,
)
def test_the_nuclear_norm_with_bounds_is_the_convex_optimum(bounded, manifold, solver, scale):
    bounds = Bounds(-scale, 1.5 * scale)
    problem = manilr.Problem(scale * DATA, penalty=Nuclear(2 * scale), constraints=[bounds])
    result = manilr.solve(problem, 8, manifold=manifold, solver=solver)
    cost = np.sum(squared_slope(bounded) ** 2) / 2 + 2 * nuclear_norm(bounded)
    assert result.converged
    assert result.cost / scale**2 == pytest.approx(cost, rel=1e-6)
    assert relative_error(result.matrix, scale * bounded) < 1e-5


@pytest.mark.parametrize("solver", ["auto", "trust-regions", "gauss-newton"])
def test_bounds_include_the_offsets(solver):
    """With full data and rank to spare, the answer is the data, clipped."""
    data, high = FULL[:6, :5] + 3, np.linspace(3, 4, 5)
    problem = manilr.Problem(data, offsets=True, constraints=Bounds(2.5, high))
    result = manilr.solve(problem, 4, solver=solver)
    np.testing.assert_allclose(result.matrix, data.clip(2.5, high), atol=1e-5)


def test_bounds_that_exclude_zero_overrule_a_strong_penalty():
    result = manilr.solve(manilr.Problem(DATA, penalty=Nuclear(500), constraints=Bounds(1)), 2)
    np.testing.assert_allclose(result.matrix, 1, atol=1e-5)


def test_bounds_with_a_split_loss():
    rng = np.random.default_rng(0)
    truth = rng.random((40, 2)) @ rng.random((2, 30))
    data = np.where(rng.random(truth.shape) < 0.05, 9, truth)
    result = manilr.solve(manilr.Problem(data, loss="l1", constraints=Bounds(0, truth.max())), 2)
    assert relative_error(result.matrix, truth) < 1e-5


def test_a_proximal_term_on_the_cells():
    best = three_operator_splitting(
        squared_slope, 1, 2, SHAPE, lambda x: x - x.clip(-0.2, 0.2), 1000
    )
    problem = manilr.Problem(DATA, penalty=[Nuclear(2), L1(0.2, factor="product")])
    assert relative_error(manilr.solve(problem, 8).matrix, best) < 1e-5


@pytest.mark.parametrize(
    ("manifold", "solver"), [("factored", "cg"), ("fixed-rank", "trust-regions")]
)
def test_rows_that_sum_to_zero_are_the_svd_of_the_centred_data(manifold, solver):
    def row_sums(left, right):
        return 1e6 * left @ anp.sum(right, axis=0)

    row_sums.invariant = True
    u, s, vt = np.linalg.svd(FULL - FULL.mean(axis=1, keepdims=True))
    problem = manilr.Problem(FULL, constraints=[Equal(row_sums)])
    result = manilr.solve(problem, 2, manifold=manifold, solver=solver)
    assert result.converged
    assert relative_error(result.matrix, u[:, :2] * s[:2] @ vt[:2]) < 1e-5


def test_a_limit_on_the_factors_is_a_ball_of_the_nuclear_norm():
    u, s, vt = np.linalg.svd(FULL)
    radius = s[:2].sum() - 6
    limit = AtMost(lambda left, right: (anp.sum(left**2) + anp.sum(right**2)) / 2 - radius)
    slack = AtMost(lambda left, right: left - 100)
    result = manilr.solve(manilr.Problem(FULL, constraints=[limit, slack]), 2)
    assert relative_error(result.matrix, u[:, :2] * (s[:2] - 3) @ vt[:2]) < 1e-5


@pytest.mark.parametrize("scale", [1, 1e5])
def test_a_semidefinite_program_with_its_diagonal_as_a_constraint(scale):
    """The relaxation of the largest cut of a pentagon, whose optimum is known."""
    edges = scale * np.roll(np.eye(5), 1, axis=1)
    diagonal = Equal(lambda left, right: anp.sum(left * right, axis=1) - 1)
    problem = manilr.Problem(edges + edges.T, loss=lambda p, w: w * p, constraints=diagonal)
    result = manilr.solve(problem, 3, manifold="psd")
    assert result.cost == pytest.approx(10 * scale * np.cos(0.8 * np.pi), rel=1e-5)


@pytest.mark.parametrize(("solver", "scale"), [("cg", 1e-5), ("auto", 1e5)])
def test_a_whole_cost_takes_a_gradient_penalties_and_constraints(bounded, solver, scale):
    def slope(left, right):
        return squared_slope(left @ right.T / scale)

    problem = manilr.Problem.from_cost(
        lambda left, right: np.sum(slope(left, right) ** 2) / 2,
        SHAPE,
        gradient=lambda a, b: (slope(a, b) @ b / scale, slope(a, b).T @ a / scale),
        penalty=Nuclear(2 / scale),
        constraints=[Bounds(-scale, 1.5 * scale)],
    )
    result = manilr.solve(problem, 8, solver=solver)
    assert result.converged
    assert relative_error(result.matrix, scale * bounded) < 1e-4


def mixtures():
    rng = np.random.default_rng(0)
    truth = rng.dirichlet([0.1] * 3, 40) @ np.maximum(rng.standard_normal((3, 20)), 0)
    noisy = truth + 0.01 * rng.standard_normal(truth.shape)
    return np.where(rng.random(truth.shape) < 0.8, noisy, np.nan), truth


def test_graph_regularised_nmf_with_gaps():
    data, truth = mixtures()
    distances = np.linalg.norm(truth[:, None] - truth, axis=2)
    graph = scipy.sparse.csr_array(distances < 0.4)
    problem = manilr.Problem(data, penalty=[NonNegative(), Smooth(0.05, graph=graph)])
    result = manilr.solve(problem, 3)

    left, right, x = result.factors.left, result.factors.right, result.matrix.toarray()
    slope = np.nan_to_num(x - data) + 0.05 * (np.diag(graph.sum(axis=1)) - graph) @ x
    assert result.converged
    assert relative_error(x, truth) < 0.03
    for factor, gradient in (left, slope @ right), (right, slope.T @ left):
        assert factor.min() >= 0
        assert np.abs(np.minimum(factor, gradient)).max() < 1e-4


class Simplex(FactorTerm):
    def value(self, x):
        return 0.0

    def prox(self, v, step):
        falling = -np.sort(-v, axis=1)
        levels = (falling.cumsum(axis=1) - 1) / np.arange(1, v.shape[1] + 1)
        return np.maximum(v - levels.max(axis=1, keepdims=True), 0)


@pytest.mark.parametrize("scale", [1e-3, 1, 100, 1e3])
def test_simplex_rows_at_any_scale(scale):
    data, truth = mixtures()
    terms = [Simplex(factor="left"), NonNegative(factor="right")]
    result = manilr.solve(manilr.Problem(scale * data, penalty=terms), 3)
    assert result.converged
    assert relative_error(result.matrix, scale * truth) < 0.015
    np.testing.assert_allclose(result.factors.left.sum(axis=1), 1)
    assert result.history[-1].cost == pytest.approx(result.cost, rel=1e-4)


@pytest.mark.parametrize(
    "solver", ["cg", "trust-regions", pymanopt.optimizers.ConjugateGradient()], ids=label
)
@pytest.mark.parametrize(
    "problem",
    [
        manilr.Problem.from_cost(lambda left, right: -anp.sum((left @ right.T) ** 2), SHAPE),
        manilr.Problem(FULL, penalty=lambda left, right: -anp.sum(left**2)),
    ],
    ids=["cost", "penalty"],
)
def test_an_unbounded_cost_is_named(problem, solver):
    with pytest.warns(manilr.ConvergenceWarning, match="unbounded below"):
        assert np.isfinite(manilr.solve(problem, 2, solver=solver).cost)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: Bounds(2, 1), "above its high"),
        (lambda: Bounds(np.nan), "holds NaN"),
        (lambda: Equal(0), "takes a function"),
        (lambda: manilr.Problem(DATA, constraints=Bounds(np.zeros(24))), r"\(rows, 1\)"),
        (lambda: manilr.Problem(DATA, constraints=NonNegative()), "goes in penalty"),
        (lambda: manilr.Problem(DATA, constraints=Equal(lambda x: x)), r"given \(left, right\)"),
        (lambda: manilr.Problem(DATA, constraints=Bounds(0)).to_pymanopt(2), "has a constraint"),
        (
            lambda: manilr.Problem(DATA, constraints=Equal(lambda a, b: a + getval(a))),
            "wrong derivative under autograd",
        ),
        (
            lambda: manilr.Problem.from_cost(
                lambda a, b: np.sum(a**2), SHAPE, gradient=lambda a, b: (a, 0 * b)
            ),
            "The gradient given for <lambda> is wrong",
        ),
        (
            lambda: manilr.Problem.from_cost(
                lambda a, b: np.sum(a), SHAPE, gradient=lambda a, b: a
            ),
            "must be two arrays",
        ),
    ],
)
def test_bad_declarations_are_named(declare, message):
    with pytest.raises((TypeError, ValueError), match=message):
        manilr.solve(declare(), 2)


@pytest.mark.parametrize(
    "loop",
    [ALM(exact=True), ALM(schedule="feasibility", mu=30), ALM(dual_step=0.5), ALM(inner_steps=5)],
    ids=["exact", "feasibility", "dual-step", "inner-steps"],
)
def test_the_options_of_the_loop_apply_to_constraints(bounded, loop):
    problem = manilr.Problem(DATA, penalty=Nuclear(2), constraints=Bounds(-1, 1.5))
    result = manilr.solve(problem, 8, solver=loop)
    assert result.converged
    assert relative_error(result.matrix, bounded) < 1e-5


@pytest.mark.parametrize("others", [[], [Nuclear(1), Smooth(5)]], ids=["alone", "in a sum"])
def test_factors_do_not_escape_a_constraint_by_trading_scale(others):
    """On signed data non-negativity binds hard. The alternating loop has no way to escape."""
    problem = manilr.Problem(DATA, penalty=[*others, NonNegative()])
    result, alternating = (manilr.solve(problem, 2, solver=s) for s in ("auto", ALM(inner_steps=3)))
    assert result.converged
    assert result.cost == pytest.approx(alternating.cost, rel=1e-6)
