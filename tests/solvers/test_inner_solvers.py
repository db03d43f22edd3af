import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt import optimizers
from references import label

import manilr
from manilr.datasets import make_low_rank
from manilr.solvers import ConjugateGradient, TrustRegions

STOCK = [optimizers.SteepestDescent(), optimizers.ConjugateGradient(), optimizers.TrustRegions()]
SOLVERS = ["cg", "trust-regions", "lbfgs", "gauss-newton", "gauss-seidel", "sor", *STOCK]


@pytest.fixture(scope="module")
def planted():
    return make_low_rank((70, 60), 3, observed=0.45, random_state=0)


@pytest.mark.parametrize("solver", SOLVERS, ids=label)
class TestEverySolver:
    @pytest.mark.parametrize("scale", [1e-8, 1e8])
    def test_at_any_scale_without_printing(self, planted, solver, scale, capsys):
        result = manilr.solve(manilr.Problem(scale * planted.data), 3, solver=solver)
        assert result.converged
        assert planted.error(result.matrix.toarray() / scale) < 1e-7
        assert capsys.readouterr().out == ""

    def test_a_warm_start_moves(self, planted, solver):
        problem = manilr.Problem(planted.data)
        rough = manilr.solve(problem, 3, tol=1e-5)
        refined = manilr.solve(problem, 3, solver=solver, init=rough, tol=1e-10)
        assert planted.error(refined) < 1e-3 * planted.error(rough)

    def test_an_optimal_start_converges_at_once(self, planted, solver):
        result = manilr.solve(manilr.Problem(planted.data), 3, solver=solver, init=planted.truth)
        assert result.converged
        assert result.history[-1].iteration <= 1

    @pytest.mark.parametrize("limit", [{"max_iter": 2}, {"max_time": 0.0}])
    def test_running_out_is_not_convergence(self, planted, solver, limit):
        with pytest.warns(manilr.ConvergenceWarning, match=next(iter(limit))):
            result = manilr.solve(manilr.Problem(planted.data), 3, solver=solver, **limit)
        assert not result.converged
        assert result.history[-1].iteration <= 2
        assert result.cost == pytest.approx(min(step.cost for step in result.history))

    def test_a_callback_sees_each_step_and_can_stop(self, planted, solver):
        seen = []

        def callback(step):
            seen.append(step)
            return step.iteration == 3

        result = manilr.solve(manilr.Problem(planted.data), 3, solver=solver, callback=callback)
        assert tuple(seen) == result.history
        assert seen[-1].iteration == 3
        assert not result.converged


@pytest.mark.parametrize("solver", STOCK, ids=label)
@pytest.mark.parametrize("manifold", ["fixed-rank", "stiefel", "grassmann"])
def test_stock_optimizers_on_the_other_manifolds(planted, manifold, solver):
    result = manilr.solve(
        manilr.Problem(planted.data), 3, manifold=manifold, solver=solver, tol=1e-4
    )
    assert result.converged
    assert planted.error(result) < 1e-3


@pytest.mark.parametrize("kind", [ConjugateGradient, TrustRegions])
@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_our_optimizers_solve_a_stock_problem(kind, scale):
    rng = np.random.default_rng(0)
    root, sphere = rng.standard_normal((20, 20)), pymanopt.manifolds.Sphere(20)
    matrix = scale * root @ root.T
    cost = pymanopt.function.autograd(sphere)(lambda x: -anp.dot(x, anp.dot(matrix, x)))
    outcome = kind().run(pymanopt.Problem(sphere, cost), initial_point=np.eye(20)[0])
    assert isinstance(kind(), optimizers.optimizer.Optimizer)
    assert outcome.converged
    assert -outcome.cost == pytest.approx(np.linalg.eigvalsh(matrix)[-1], rel=1e-9)


def test_over_relaxation_saves_sweeps():
    problem = manilr.Problem(make_low_rank((150, 150), 3, observed=0.25, random_state=0).data)
    plain, relaxed = (manilr.solve(problem, 3, solver=name) for name in ("gauss-seidel", "sor"))
    assert len(relaxed.history) < len(plain.history) / 2


def test_an_impossible_tolerance_is_not_met(planted):
    with pytest.warns(manilr.ConvergenceWarning):
        assert not manilr.solve(manilr.Problem(planted.data), 3, tol=1e-30).converged


@pytest.mark.parametrize("solver", ["gauss-seidel", "sor"])
def test_sweeps_refuse_other_smooth_losses(planted, solver):
    with pytest.raises(ValueError, match="least-squares"):
        manilr.solve(manilr.Problem(planted.data, loss="cauchy"), 3, solver=solver)


@pytest.mark.parametrize("rank", [5, "auto"])
def test_the_start_on_thin_data_fits_better_than_zero(rank):
    thin = make_low_rank((2000, 2000), 5, oversampling=3, random_state=0).data
    result = manilr.solve(manilr.Problem(thin), rank, callback=lambda step: True)
    assert result.history[0].cost < 0.95 * np.sum(thin.data**2) / 2


def test_a_large_thin_matrix_does_not_start_on_a_few_spikes():
    thin = make_low_rank((30_000, 30_000), 5, observed=40 / 30_000, random_state=0)
    result = manilr.solve(manilr.Problem(thin.data), 5, manifold="grassmann", max_iter=100)
    assert thin.error(result) < 1e-7


def test_auto_regrows_weak_components_that_began_as_noise():
    hidden = make_low_rank((300, 250), 5, oversampling=5, condition=1000, random_state=0)
    result = manilr.solve(manilr.Problem(hidden.data), 5)
    assert [stage.name for stage in result.stages][:2] == ["solve", "regrow"]
    assert result.converged
    assert hidden.error(result) < 1e-7


def test_a_slow_fit_that_regrowing_does_not_finish_is_resumed():
    noisy = make_low_rank((80, 60), 2, observed=0.7, noise=0.1, random_state=0)
    result = manilr.solve(manilr.Problem(noisy.data), 6)
    assert [stage.name for stage in result.stages] == ["solve", "regrow", "resume"]
    assert result.converged
    assert result.factors.left.shape == (80, 6)
    assert result.cost < min(step.cost for step in result.history[:100])
