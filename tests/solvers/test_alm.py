import numpy as np
import pymanopt
import pytest
from references import label, nuclear_norm, principal_component_pursuit, relative_error, with_gaps

import manilr
from manilr.datasets import make_low_rank
from manilr.penalties import L1, NonNegative, Nuclear, Ridge
from manilr.solvers import ALM

MANIFOLDS = ["factored", "fixed-rank", "stiefel", "grassmann"]
STOCK = [
    kind() for kind in (pymanopt.optimizers.ConjugateGradient, pymanopt.optimizers.TrustRegions)
]


@pytest.fixture(scope="module")
def planted():
    return make_low_rank((90, 70), 2, observed=0.6, outliers=0.08, random_state=0)


@pytest.mark.parametrize(
    "solver", ["cg", "trust-regions", "gauss-seidel", "sor", *STOCK], ids=label
)
@pytest.mark.parametrize("manifold", MANIFOLDS)
@pytest.mark.filterwarnings("ignore:.*manifold is not used")
def test_robust_completion_on_every_manifold_with_every_solver(planted, manifold, solver):
    problem = manilr.Problem(planted.data, loss="l1")
    result = manilr.solve(problem, 2, manifold=manifold, solver=solver)
    assert result.converged
    assert planted.error(result) < 1e-6
    assert abs(result.outliers - planted.outliers).max() < 1e-4


@pytest.mark.parametrize(
    "solver",
    [
        ALM(exact=True),
        ALM(schedule="feasibility"),
        ALM(schedule="geometric", growth=1.2),
        ALM(dual_step=1.5),
        ALM(dual_step=0, growth=1.3, inner_steps=5),
    ],
    ids=["exact", "feasibility", "geometric", "dual-step", "penalty-method"],
)
def test_every_variant_of_the_loop(planted, solver):
    result = manilr.solve(manilr.Problem(planted.data, loss="l1"), 2, solver=solver)
    assert result.converged
    assert planted.error(result) < 1e-5


@pytest.mark.parametrize("solver", ["auto", "cg"])
@pytest.mark.parametrize("observed", [None, 0.7, 0.45])
def test_with_enough_rank_it_is_the_convex_optimum(observed, solver):
    planted = make_low_rank(
        (40, 30), 3, observed=observed, outliers=0.2, noise=0.05, random_state=1
    )
    data, weight = with_gaps(planted), (40 * (observed or 1)) ** 0.5
    convex = principal_component_pursuit(data, weight)
    cost = np.nansum(np.abs(data - convex)) + weight * nuclear_norm(convex)
    result = manilr.solve(
        manilr.Problem(data, loss="l1", penalty=Nuclear(weight)), 25, solver=solver
    )
    assert result.converged
    assert result.cost == pytest.approx(cost, rel=1e-5)


def test_a_penalty_that_grows_too_fast_is_not_convergence(planted):
    problem = manilr.Problem(planted.data, loss="l1")
    with pytest.warns(manilr.ConvergenceWarning):
        result = manilr.solve(problem, 2, solver=ALM(schedule="geometric", growth=100), max_iter=80)
    assert result.history[-1].feasibility < 1e-6
    assert planted.error(result) > 1e-3
    assert not result.converged


def test_equality_with_the_nuclear_norm_completes_exactly():
    planted = make_low_rank((60, 50), 2, observed=0.45, random_state=0)
    result = manilr.solve(manilr.Problem(planted.data, loss="equality", penalty="nuclear"), 6)
    assert result.converged
    assert planted.error(result) < 1e-5


def test_the_quantile_loss_leaves_its_share_below():
    data = 5 + np.random.default_rng(0).standard_normal((200, 150))
    result = manilr.solve(manilr.Problem(data, loss=manilr.losses.Quantile(0.8)), 1, tol=1e-4)
    assert np.mean(data < result.matrix.toarray()) == pytest.approx(0.8, abs=0.015)


@pytest.mark.parametrize("groups", ["rows", "columns"])
def test_l21_finds_whole_samples_that_are_wrong(groups):
    truth = make_low_rank((120, 40), 2, random_state=0).data
    data = truth.copy()
    data[:10] = np.random.default_rng(0).standard_normal((10, 40))
    turn = np.transpose if groups == "columns" else np.asarray
    result = manilr.decompose(turn(data), loss=manilr.losses.L21(groups))
    assert np.flatnonzero(np.linalg.norm(turn(result.outliers), axis=1) > 1e-3).tolist() == [
        *range(10)
    ]
    assert relative_error(turn(result.matrix.toarray())[10:], truth[10:]) < 1e-5


def test_a_term_is_its_value_and_its_prox(planted):
    class Absolute:
        def value(self, residual):
            return np.abs(residual)

        def prox(self, v, step):
            return np.sign(v) * np.maximum(np.abs(v) - step, 0)

    assert planted.error(manilr.solve(manilr.Problem(planted.data, loss=Absolute()), 2)) < 1e-6


def test_l1_with_noise_is_the_huber_fit():
    data = make_low_rank((60, 50), 2, outliers=0.1, noise=0.1, random_state=0).data
    split = manilr.solve(manilr.Problem(data, loss=manilr.losses.L1(noise=0.3)), 2)
    smooth = manilr.solve(manilr.Problem(data, loss=manilr.losses.Huber(0.3)), 2)
    assert split.cost * 0.3 == pytest.approx(smooth.cost, rel=1e-7)
    assert np.abs(data - split.matrix.toarray() - split.outliers).max() < 0.301


@pytest.mark.parametrize("loss", ["squared", "l1"])
@pytest.mark.parametrize("solver", ["cg", "trust-regions", "gauss-seidel"])
def test_non_negative_factors(solver, loss):
    rng = np.random.default_rng(0)
    left, right = (np.maximum(rng.standard_normal((size, 3)), 0) for size in (50, 40))
    problem = manilr.Problem(left @ right.T, loss=loss, penalty=NonNegative())
    result = manilr.solve(problem, 3, solver=solver)
    assert result.converged
    assert min(result.matrix.left.min(), result.matrix.right.min()) >= 0
    assert relative_error(result.matrix, left @ right.T) < 1e-4


@pytest.mark.parametrize("solver", ["cg", "gauss-seidel"])
@pytest.mark.parametrize(
    ("manifold", "penalty"),
    [
        ("stiefel", L1(2.0, factor="right")),
        ("factored", [Ridge(2.0, factor="left"), L1(2.0, factor="right")]),
    ],
)
def test_l1_on_a_factor_meets_its_optimality_conditions(manifold, penalty, solver):
    rng = np.random.default_rng(0)
    sparse = rng.standard_normal((40, 2)) * (rng.random((40, 2)) < 0.4)
    data = rng.standard_normal((50, 2)) @ sparse.T + 0.05 * rng.standard_normal((50, 40))
    result = manilr.solve(
        manilr.Problem(data, penalty=penalty), 2, manifold=manifold, solver=solver
    )
    left, right = result.matrix.left, result.matrix.right
    pull = (data - left @ right.T).T @ left
    assert np.mean(right == 0) > 0.3
    assert np.abs(pull).max() < 2.02
    np.testing.assert_allclose(pull[right != 0], 2 * np.sign(right[right != 0]), atol=0.02)


def test_an_l1_penalty_that_removes_both_factors_converges():
    data = make_low_rank((30, 20), 2, noise=0.1, random_state=0).data
    result = manilr.solve(manilr.Problem(data, penalty=L1(1000)), 2)
    assert result.converged
    assert not result.matrix.toarray().any()
