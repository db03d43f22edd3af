"""Every manifold and solver reaches the convex optimum of a noisy, penalised problem."""

import functools
import time

import numpy as np
import pymanopt
import pytest
from references import label, nuclear_norm, soft_impute, with_gaps

import manilr
from manilr.datasets import make_low_rank
from manilr.penalties import Nuclear

MANIFOLDS = ["factored", "fixed-rank", "stiefel", "grassmann"]
SOLVERS = ["cg", "trust-regions", "lbfgs", "gauss-newton"]


def least_cost(data, weight):
    convex = soft_impute(data, weight, steps=600)
    return np.nansum((convex - data) ** 2) / 2 + weight * nuclear_norm(convex)


@functools.cache
def noisy(shape, observed, weight):
    planted = make_low_rank(shape, 4, observed=observed, noise=0.3, condition=10, random_state=0)
    data = with_gaps(planted)
    return data, least_cost(data, weight)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize(
    ("manifold", "solver"),
    [(m, s) for m in MANIFOLDS for s in SOLVERS]
    + [("factored", "gauss-seidel"), ("stiefel", "sor")]
    + [("fixed-rank", pymanopt.optimizers.TrustRegions())],
    ids=label,
)
def test_with_spare_rank_at_any_scale(manifold, solver, scale):
    data, least = noisy((36, 30), 0.5, 3.0)
    problem = manilr.Problem(scale * data, penalty=Nuclear(scale * 3.0))
    result = manilr.solve(problem, 7, manifold=manifold, solver=solver)
    assert result.converged
    assert result.cost / scale**2 == pytest.approx(least, rel=1e-8)
    assert result.factors.left.shape == (36, 7)
    assert result.cost / scale**2 - least <= result.gap / scale**2 < 1e-3 * least


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("manifold", MANIFOLDS)
def test_a_run_that_is_cut_short_says_so_and_its_gap_bounds_the_rest(manifold, solver):
    data, least = noisy((36, 30), 0.5, 3.0)
    problem = manilr.Problem(data, penalty=Nuclear(3.0))
    with pytest.warns(manilr.ConvergenceWarning):
        result = manilr.solve(problem, 7, manifold=manifold, solver=solver, max_iter=2)
    assert 1e-6 * least < result.cost - least <= result.gap


@pytest.mark.parametrize("rank", [4, 8])
@pytest.mark.parametrize("manifold", MANIFOLDS[1:])
def test_a_component_near_zero_neither_stalls_nor_deceives_trust_regions(manifold, rank):
    data = make_low_rank((150, 120), 4, observed=0.25, noise=0.3, condition=10, random_state=0).data
    problem = manilr.Problem(data, penalty=Nuclear(8))
    free, result = (
        manilr.solve(problem, rank, manifold=name, solver="trust-regions")
        for name in ("factored", manifold)
    )
    assert result.converged
    assert result.cost == pytest.approx(free.cost, rel=1e-9)
    assert result.cost == pytest.approx(1619.03, abs=0.005)
    assert len(result.history) <= 2 * len(free.history)


@pytest.mark.parametrize("manifold", MANIFOLDS[1:])
def test_components_that_were_removed_come_back(manifold):
    data, least = noisy((36, 30), 0.5, 3.0)
    wrong = np.random.default_rng(0).standard_normal((66, 7)) * np.geomspace(1, 1e-6, 7)
    init = manilr.LowRank(wrong[:36], wrong[36:])
    result = manilr.solve(manilr.Problem(data, penalty=Nuclear(3)), 7, manifold=manifold, init=init)
    ranks = [step.rank for step in result.history]
    assert min(ranks) < ranks[-1]
    assert result.cost == pytest.approx(least, rel=1e-8)


@pytest.mark.parametrize("manifold", ["fixed-rank", "stiefel"])
def test_components_that_stay_zero_do_not_mislead_the_alm_loop(manifold):
    planted = make_low_rank((60, 50), 2, observed=0.7, outliers=0.05, random_state=0)
    problem = manilr.Problem(planted.data, loss="l1", penalty=Nuclear(6.5))
    result = manilr.solve(problem, 5, manifold=manifold, max_iter=200)
    assert result.converged
    assert planted.error(result) < 1e-5


@pytest.mark.parametrize(
    ("manifold", "solver"),
    [("factored", "trust-regions"), ("grassmann", "cg"), ("stiefel", "gauss-newton")],
)
def test_max_time_ends_a_costly_step(manifold, solver, monkeypatch):
    """On a clock where each Hessian product or gradient of the penalty takes a second."""
    clock = [0.0]

    class Costly(manilr.penalties.Frobenius):
        def gradient(self, *arguments):
            clock[0] += 1
            return super().gradient(*arguments)

        def hessian(self, *arguments):
            clock[0] += 1
            return super().hessian(*arguments)

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    data = make_low_rank((60, 50), 4, oversampling=1.5, condition=100, random_state=0).data
    problem = manilr.Problem(data, penalty=Costly(1e-6))
    for limit in (40, 60):
        began = clock[0]
        with pytest.warns(manilr.ConvergenceWarning, match="max_time"):
            result = manilr.solve(problem, 4, manifold=manifold, solver=solver, max_time=limit)
        assert clock[0] - began <= limit + 1
        assert result.cost == result.history[-1].cost < result.history[0].cost
