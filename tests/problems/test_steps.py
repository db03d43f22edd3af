"""The quick ways to take a step: the kernels for small problems, the quartic, single precision."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import manilr
from manilr.datasets import make_low_rank
from manilr.manifolds import Factored
from manilr.penalties import Frobenius, Nuclear, Ridge
from manilr.problems import precision
from manilr.problems.estimate import Estimate
from manilr.problems.objective import Objective
from manilr.problems.quartic import minimiser
from manilr.problems.small import SmallObjective, is_small
from manilr.solvers import ConjugateGradient


@pytest.mark.parametrize("offsets", [False, True])
@pytest.mark.parametrize("loss", ["squared", manilr.losses.Huber(0.7)])
@pytest.mark.parametrize("penalty", [None, Nuclear(2), Ridge(3, factor="left"), Frobenius(0.1)])
@pytest.mark.parametrize("seen", [0.3, 0.9])
def test_the_small_kernels_agree_with_numpy_and_the_general_form(offsets, loss, penalty, seen):
    rng = np.random.default_rng(0)
    data, weights = rng.standard_normal((17, 12)), rng.uniform(0.5, 2, (17, 12))
    weights *= rng.random(data.shape) < seen
    weights[3] = 0
    seen = manilr.observe(data, weights=weights)
    problem = manilr.Problem(seen, loss=loss, penalty=penalty, offsets=offsets)
    levels = (rng.standard_normal(17), rng.standard_normal(12)) if offsets else None
    start = Estimate(rng.standard_normal((17, 3)), rng.standard_normal((12, 3)), levels)
    assert is_small(problem, 3)
    small, general = (
        objective.at(objective.point(start))
        for objective in (SmallObjective(problem, 3), Objective(problem, Factored, start, True))
    )
    errors = start.whole[0] @ start.whole[1].T - data
    slopes = np.clip(errors, -problem.loss.cap, problem.loss.cap)
    cost = np.sum(weights * slopes * (errors - slopes / 2))
    assert small.cost == pytest.approx(cost + (problem.penalty(*start.pair) if penalty else 0))
    assert small.gradient_norm == pytest.approx(general.gradient_norm, rel=1e-5)
    steps = [x.step(-x.preconditioned_gradient, -(x.gradient_norm**2)) for x in (small, general)]
    assert steps[0] == pytest.approx(steps[1], rel=1e-5)


def test_a_solvers_subclass_still_gets_pairs_of_factors():
    shapes = set()

    class Watching(ConjugateGradient):
        def iterate(self, at, start, rounding):
            shapes.update(x.shape for x in start.point)
            yield from super().iterate(at, start, rounding)

    planted = make_low_rank((30, 20), 2, observed=0.6, random_state=0)
    assert planted.error(manilr.solve(manilr.Problem(planted.data), 2, solver=Watching())) < 1e-7
    assert shapes == {(30, 2), (20, 2)}


def test_the_quartics_lowest_minimum_is_found():
    rng = np.random.default_rng(0)
    for _ in range(2000):
        a, b, c = rng.standard_normal(3) * 10 ** rng.uniform(-4, 2, 3)
        cost = np.polynomial.Polynomial([0, -1, a, b, abs(c)])
        turning = [t.real for t in cost.deriv().roots() if t.real > 0]
        assert cost(minimiser(a, b, abs(c))) == pytest.approx(min(map(cost, turning)), rel=1e-8)


@pytest.fixture
def rounded(monkeypatch):
    """Single precision at any size. The list gets the first value of each copy that is made."""
    copies, stored = [], manilr.observations.stored.Stored
    make = stored.in_single
    monkeypatch.setattr(precision, "_WORTH_A_COPY", 0)
    monkeypatch.setattr(stored, "in_single", lambda x: copies.append(x.values[0]) or make(x))
    return copies


@pytest.mark.parametrize("scale", [1e-30, 1e-5, 1, 1e4, 1e30])
def test_single_precision_costs_no_digits(rounded, scale):
    planted = make_low_rank((150, 120), 4, observed=0.3, condition=3, random_state=0)
    result = manilr.solve(manilr.Problem(planted.data * scale), 4)
    assert bool(rounded) == (1e-6 < scale < 1e6)
    assert result.converged
    assert result.matrix.dtype == np.float64
    assert planted.error(result.matrix.toarray() / scale) < 1e-7
    assert [step.iteration for step in result.history] == list(range(len(result.history)))
    assert np.all(np.diff([step.cost for step in result.history]) < 0)


def test_limits_and_warm_starts_hold_in_single_precision(rounded):
    planted = make_low_rank((150, 120), 4, observed=0.3, random_state=0)
    problem = manilr.Problem(planted.data)
    with pytest.warns(Warning, match="max_iter=3"):
        short = manilr.solve(problem, 4, max_iter=3)
    assert len(short.history) == 4
    entries = planted.data.tocoo()
    errors = short.predict(entries.row, entries.col) - entries.data
    assert short.cost == pytest.approx(errors @ errors / 2, rel=1e-12)
    assert manilr.solve(problem, 4, init=planted.truth).history[-1].iteration == 0


@pytest.mark.parametrize("observed", [0.4, 1])
def test_a_split_that_begins_in_single_precision_ends_in_double(rounded, observed):
    settings = {"outliers": 0.05, "outlier_size": 1e3, "random_state": 0}
    planted = make_low_rank((150, 120), 3, observed=observed, **settings)
    result = manilr.decompose(planted.data, 3)
    assert rounded
    assert result.outliers.dtype == result.matrix.dtype == np.float64
    assert planted.error(result) < 1e-7


def test_thin_rows_get_blocks_of_their_own():
    planted = make_low_rank((6000, 400), 5, oversampling=4, random_state=0)
    result = manilr.solve(manilr.Problem(planted.data), 5)
    assert planted.error(result) < 1e-7
    assert len(result.history) < 80  # one block for all rows takes 150 steps


@pytest.mark.parametrize("penalty", [Nuclear(8), [Ridge(64, factor="left"), Ridge(factor="right")]])
def test_complete_stops_at_the_noise_and_solve_does_not(penalty):
    planted = make_low_rank((400, 300), 4, observed=0.2, noise=0.3, condition=5, random_state=0)
    quick = manilr.complete(planted.data, 10, penalty=penalty)
    asked = manilr.complete(planted.data, 10, penalty=penalty, tol=1e-7)
    solved = manilr.solve(manilr.Problem(planted.data, penalty=penalty), 10)
    assert quick.converged
    assert quick.rank == 4
    assert 2 * len(quick.history) < min(len(solved.history), len(asked.history))
    assert asked.history[-1].gradient_norm <= 1e-7
    assert_allclose(planted.error(quick), planted.error(solved), rtol=0.005)


def test_a_weak_penalty_on_exact_data_keeps_its_digits():
    planted = make_low_rank((400, 300), 4, observed=0.2, condition=30, random_state=0)
    assert planted.error(manilr.complete(planted.data, 4, penalty=Nuclear(1e-6))) < 1e-7
