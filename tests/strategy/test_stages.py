"""`result.stages`: each stage is reached, and a named part is used."""

import logging

import numpy as np
import pymanopt
import pytest
import structured

import manilr
from manilr.datasets import make_low_rank
from manilr.solvers import Cut, Grow, VariationalBayes
from manilr.strategy import completion, declared, decomposition


def planted(rank=3, shape=(60, 50), **settings):
    return make_low_rank(shape, rank, random_state=0, **settings).data


NOISY, STRUCK = planted(observed=0.5, noise=0.1), planted(outliers=0.05, noise=0.05)
HALVES = np.where(np.arange(60)[:, None] % 2 == np.arange(50) % 2, planted(noise=0.1), np.nan)
THIN = planted(2, (200, 200), oversampling=1.8, condition=100)
BLOCK = structured.make(0, gaps="block", noise="none").data

# For each stage of each route, a call in which it is kept.
COMPLETE = {
    "exact": (planted(observed=0.5), {}),
    "at-bound": (np.random.default_rng(0).normal(size=(8, 5)), {"rank": 5}),
    "bayes": (NOISY, {}),
    "outliers": (planted(observed=0.7, noise=0.05, outliers=0.01, outlier_size=1), {}),
    "lower-rank": (structured.make(2, gaps="band", noise="none").data, {}),
    "cut": (np.random.default_rng(0).normal(size=(100, 60)), {}),
    "converge": (NOISY, {"tol": 1e-8}),
    "polish": (BLOCK, {}),
    "unlink": (HALVES, {}),
    "vanishing-path": (THIN, {"manifold": "fixed-rank", "rank": 2}),
    "held-out-path": (NOISY, {"manifold": "stiefel"}),
    "lower-exact-rank": (BLOCK, {"manifold": "stiefel"}),
    "plain": (planted(noise=0.1), {"penalty": None, "rank": 3}),
    "restarts": (planted(2, (30, 20), observed=0.4, noise=0.1), {"penalty": None, "rank": 2}),
    "solve": (NOISY, {"penalty": "nuclear", "rank": 3}),
    "rank-search": (NOISY, {"penalty": "nuclear"}),
}
DECOMPOSE = {
    "convex": (planted(outliers=0.05), {}),
    "unbiased": (STRUCK, {"loss": manilr.losses.L1(0.05)}),
    "restart": (structured.make(0, outliers="patch").data, {}),
    "inliers": (STRUCK, {"manifold": "fixed-rank"}),
    "own-loss": (STRUCK, {"loss": "cauchy"}),
}


# These belong to `solve`, and the tests of its solvers and of the elliptope reach them.
ELSEWHERE = {"regrow", "resume", "sufficient-rank"}


def test_every_stage_has_a_case():
    routes = completion.AUTOMATIC, completion.UNPENALISED, declared.ROUTE
    routes += decomposition.AUTOMATIC, decomposition.UNPENALISED, decomposition.OWN_LOSS
    assert {rule.name for route in routes for rule in route} == {*COMPLETE, *DECOMPOSE, *ELSEWHERE}


@pytest.mark.filterwarnings("ignore:The data cannot determine the cells between")
@pytest.mark.parametrize("name", [*COMPLETE, *DECOMPOSE])
def test_a_stage_is_reached(name):
    data, options = (COMPLETE | DECOMPOSE)[name]
    result = (manilr.complete if name in COMPLETE else manilr.decompose)(data, **options)
    assert name in [stage.name for stage in result.stages if stage.kept]
    assert sum(stage.steps for stage in result.stages) == result.history[-1].iteration
    assert result.converged and all(stage.reason for stage in result.stages)


def test_the_logger_speaks_before_a_stage_runs(caplog):
    heard = []
    with caplog.at_level(logging.INFO, "manilr"):
        result = manilr.complete(NOISY, callback=lambda step: heard.append((step, caplog.text)))
    assert all(f"{stage.name}, because {stage.reason}" in caplog.text for stage in result.stages)
    assert all(("Stage bayes" in text) == (step.stage == "bayes") for step, text in heard)


@pytest.mark.parametrize("offsets", [False, True])
@pytest.mark.parametrize(
    ("solver", "name"),
    [
        ("cg", "cg"),
        ("trust-regions", "trust-regions"),
        ("lbfgs", "lbfgs"),
        ("sor", "sor"),
        (pymanopt.optimizers.SteepestDescent(), "SteepestDescent"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_a_named_solver_costs_neither_accuracy_nor_error_bars(solver, name, offsets):
    default, named = (manilr.complete(NOISY, offsets=offsets, solver=x) for x in ("auto", solver))
    assert {stage.solver for stage in named.stages} == {name}
    assert sum(step.inner_iterations for step in named.history if step.stage == "bayes") > 0
    (mean, std), (found, bars) = (
        x.predict(*np.indices(NOISY.shape), True) for x in (default, named)
    )
    assert np.std(found - mean) < 0.05 * default.noise
    np.testing.assert_allclose(bars, std, rtol=0.05)  # a close choice of levels can go either way


@pytest.mark.parametrize("call", [manilr.complete, manilr.decompose])
def test_a_named_manifold_is_in_every_stage(call):
    stages = call(planted(2, (30, 25), noise=0.05), 3, manifold="grassmann").stages
    assert {(stage.manifold, stage.solver) for stage in stages} == {("grassmann", "cg")}


def test_the_bayes_loop_does_not_pass_over_a_manifold_or_a_penalty_in_silence():
    with pytest.warns(UserWarning, match="Stiefel manifold is not used"):
        result = manilr.complete(NOISY, solver=VariationalBayes(), manifold="stiefel")
    assert {stage.manifold for stage in result.stages} == {"factored"}
    with pytest.raises(ValueError, match="learns its own penalty"):
        manilr.complete(NOISY, solver=VariationalBayes(), penalty="nuclear")


@pytest.mark.parametrize("search", [Grow(), Cut(max_rank=6)], ids=repr)
def test_a_rank_search_keeps_the_automatic_penalty(search):
    result = manilr.complete(NOISY, search)
    assert result.stages[-1].penalty == "learned"
    np.testing.assert_allclose(result.matrix, manilr.complete(NOISY).matrix, atol=0.01)


def test_without_a_penalty_noisy_data_uses_the_whole_rank():
    data = planted(2, noise=0.1)
    u, s, vt = np.linalg.svd(data)
    found = manilr.complete(data, 5, penalty=None).matrix
    np.testing.assert_allclose(found, u[:, :5] * s[:5] @ vt[:5], atol=1e-3)


def test_a_stage_that_is_due_but_cannot_run_is_not_convergence():
    steps = manilr.complete(NOISY).stages[0].steps
    with pytest.warns(manilr.ConvergenceWarning, match="max_iter"):
        result = manilr.complete(NOISY, max_iter=steps)
    assert [stage.name for stage in result.stages] == ["exact"]
