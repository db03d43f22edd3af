"""Every smooth loss on every manifold with every inner solver: derivatives, and a planted fit."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from references import nuclear_norm, relative_error, soft_impute, with_gaps
from scipy.special import expit

import manilr
from manilr.penalties import Frobenius, Nuclear, Ridge
from manilr.problems.estimate import Estimate
from manilr.problems.objective import Objective
from manilr.support.types import Vector

MANIFOLDS = ["factored", "fixed-rank", "stiefel", "grassmann"]
SHAPE, RANK = (44, 36), 2


def log_cosh(prediction, target):
    return anp.logaddexp(prediction - target, target - prediction) - anp.log(2)


def plant(loss):
    """Data that the planted matrix fits best, and what a fit should predict."""
    rng = np.random.default_rng(0)
    truth = 0.6 * rng.standard_normal((SHAPE[0], RANK)) @ rng.standard_normal((RANK, SHAPE[1]))
    links = {
        "logistic": expit,
        "poisson": np.exp,
        "ordinal-hinge": lambda x: np.digitize(x, [-0.4, 0.4]),
    }
    values = links.get(loss, np.array)(truth).astype(float)
    return np.where(rng.random(SHAPE) < 0.7, values, np.nan), values


def check_derivatives(objective, point, second_order):
    manifold, rng = objective.manifold, np.random.default_rng(1)

    def tangent():
        noise = Vector(rng.standard_normal(x.shape) for x in manifold.factors(point))
        vector = manifold.projection(point, noise)
        return vector / manifold.norm(point, vector)

    here, v, w, h = objective.at(point), tangent(), tangent(), 1e-4
    ahead, behind = (objective.at(manifold.retraction(point, t * v)).cost for t in (h, -h))
    curvature = here.inner(here.hessian(v), v)
    slope = here.inner(here.gradient, v)
    assert (ahead - behind) / (2 * h) == pytest.approx(slope, rel=1e-4, abs=1e-5)
    if second_order:
        assert (ahead - 2 * here.cost + behind) / h**2 == pytest.approx(
            curvature, rel=5e-3, abs=1e-3
        )
    for operator in (here.hessian, here.precondition):
        assert here.inner(operator(v), w) == pytest.approx(here.inner(operator(w), v), abs=1e-5)
    assert here.inner(here.precondition(v), v) > 0


def check_at(problem, manifold, result):
    """At the result, which is critical, and at a point nearby, which is not."""
    kind, rng = manilr.manifolds.resolve(manifold), np.random.default_rng(2)
    offsets = result.offsets and (result.offsets.rows + result.offsets.mean, result.offsets.columns)
    found = Estimate(result.factors.left, result.factors.right, offsets, result.loss.parameters)
    nearby = found.with_factors(
        *(x + 0.1 * x.std() * rng.standard_normal(x.shape) for x in found.pair)
    )
    # Adding to the factors is only a first-order retraction for their scaled metric.
    for estimate, second_order in ((found, True), (nearby, manifold != "factored")):
        objective = Objective(problem, kind, estimate)
        check_derivatives(objective, objective.point(estimate), second_order)


@pytest.mark.parametrize("solver", ["cg", "trust-regions"])
@pytest.mark.parametrize("manifold", MANIFOLDS)
@pytest.mark.parametrize(
    "loss", ["squared", "huber", "cauchy", "logistic", "poisson", "ordinal-hinge", log_cosh]
)
def test_every_loss_manifold_and_solver(loss, manifold, solver):
    data, values = plant(loss)
    ordinal = loss == "ordinal-hinge"  # separable levels have no minimum without a penalty
    problem = manilr.Problem(data, loss=loss, penalty=Frobenius(0.02) if ordinal else None)
    result = manilr.solve(problem, RANK, manifold=manifold, solver=solver)
    assert result.converged
    predicted = result.predict(*np.indices(SHAPE))
    if ordinal:
        assert np.mean(predicted == values) > 0.88
        assert np.all(np.diff(result.thresholds) > 0)
    else:
        assert relative_error(predicted, values) < 1e-4
    check_at(problem, manifold, result)


@pytest.mark.parametrize("solver", ["cg", "trust-regions"])
@pytest.mark.parametrize("manifold", MANIFOLDS)
@pytest.mark.parametrize("penalty", [None, Nuclear(1.0), Frobenius(0.1, 2.0)], ids=repr)
def test_offsets_and_penalties_reach_one_minimum(penalty, manifold, solver):
    rng = np.random.default_rng(3)
    data = plant("squared")[0] + rng.normal(5, 1, (SHAPE[0], 1)) + rng.normal(0, 1, SHAPE[1])
    data += 0.1 * rng.standard_normal(SHAPE)
    problem = manilr.Problem(data, penalty=penalty, offsets=True)
    result = manilr.solve(problem, RANK, manifold=manifold, solver=solver)
    assert result.converged
    sweeps = manilr.solve(problem, RANK, solver="gauss-seidel")
    assert relative_error(result.matrix, sweeps.matrix.toarray()) < 1e-5
    check_at(problem, manifold, result)


@pytest.mark.parametrize(
    ("manifold", "solver"),
    [(m, s) for m in MANIFOLDS for s in ("cg", "trust-regions")]
    + [("auto", "gauss-seidel"), ("auto", "sor")],
)
def test_the_nuclear_penalty_reaches_the_convex_optimum_from_too_high_a_rank(manifold, solver):
    data = with_gaps(
        manilr.datasets.make_low_rank((30, 24), 2, observed=0.6, noise=0.2, random_state=0)
    )
    convex = soft_impute(data, 4.0, steps=400)
    cost = np.nansum((convex - data) ** 2) / 2 + 4.0 * nuclear_norm(convex)
    problem = manilr.Problem(data, penalty=Nuclear(4.0))
    result = manilr.solve(problem, 4, manifold=manifold, solver=solver)
    assert result.converged
    assert result.cost == pytest.approx(cost, rel=1e-7)
    assert relative_error(result.matrix, convex) < 1e-3


def test_a_ridge_a_function_and_the_nuclear_norm_agree():
    data = plant("squared")[0]
    penalties = Nuclear(2.0), Ridge(2.0), lambda left, right: anp.sum(left**2) + anp.sum(right**2)
    costs = [manilr.solve(manilr.Problem(data, penalty=p), RANK).cost for p in penalties]
    assert costs[1:] == pytest.approx([costs[0]] * 2, rel=1e-7)


@pytest.mark.parametrize("solver", ["cg", "trust-regions"])
@pytest.mark.parametrize("manifold", ["factored", "stiefel"])
def test_a_whole_cost_finds_the_truncated_svd(manifold, solver):
    data = np.random.default_rng(0).standard_normal((12, 9)) * 0.6 ** np.arange(9)
    problem = manilr.Problem.from_cost(lambda a, b: anp.sum((a @ b.T - data) ** 2), shape=(12, 9))
    result = manilr.solve(problem, rank=2, manifold=manifold, solver=solver)
    assert result.converged
    assert result.cost == pytest.approx(np.sum(np.linalg.svd(data)[1][2:] ** 2))


@pytest.mark.parametrize("manifold", ["fixed-rank", "grassmann"])
@pytest.mark.parametrize("penalty", ["l1", "ridge", lambda left, right: anp.sum(left**2)])
def test_a_penalty_on_a_factor_is_refused_where_only_the_product_is_fixed(manifold, penalty):
    with pytest.raises(ValueError, match="depends on the factors"):
        manilr.solve(manilr.Problem(plant("squared")[0], penalty=penalty), 2, manifold=manifold)


@pytest.mark.parametrize("offsets", [False, True])
@pytest.mark.parametrize("manifold", MANIFOLDS)
def test_stock_pymanopt_solves_the_exported_problem(manifold, offsets):
    data, values = plant("squared")
    exported = manilr.Problem(data, offsets=offsets).to_pymanopt(rank=RANK, manifold=manifold)
    assert isinstance(exported, pymanopt.Problem)
    rng, base = np.random.default_rng(0), exported.manifold
    u, s, vt = np.linalg.svd(values + 0.2 * rng.standard_normal(SHAPE))
    point = base.from_factors(u[:, :RANK] * s[:RANK] ** 0.5, vt[:RANK].T * s[:RANK] ** 0.5)
    outcome = pymanopt.optimizers.TrustRegions(verbosity=0).run(exported, initial_point=point)
    assert outcome.cost < 1e-10
    assert np.isfinite(exported.cost(exported.manifold.random_point()))


@pytest.mark.parametrize("manifold", MANIFOLDS)
def test_the_gauss_newton_matrix_is_the_squared_jacobian(manifold):
    data, rng = plant("squared")[0], np.random.default_rng(0)
    estimate = Estimate(*(rng.standard_normal((size, RANK)) for size in SHAPE))
    objective = Objective(manilr.Problem(data), manilr.manifolds.resolve(manifold), estimate)
    here, space = objective.at(objective.point(estimate)), objective.manifold
    noise = Vector(rng.standard_normal(x.shape) for x in space.factors(here.point))
    v, seen = space.projection(here.point, noise), ~np.isnan(data)
    if manifold == "grassmann":  # the solved factor takes up what it can of each row's change
        left, right = here.evaluation.estimate.pair
        rows = zip(left @ v.T, seen, strict=True)
        wanted = sum(np.linalg.lstsq(right[mask], row[mask])[1][0] for row, mask in rows)
    else:
        ends = (space.factors(space.retraction(here.point, t * v)) for t in (1e-6, -1e-6))
        ahead, behind = (left @ right.T for left, right in ends)
        wanted = np.sum(((ahead - behind) / 2e-6)[seen] ** 2)
    assert here.inner(here.gauss_newton(v), v) == pytest.approx(wanted, rel=1e-6)
