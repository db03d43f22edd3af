"""What becomes of a plain function that is not an ordinary smooth loss."""

import autograd.numpy as anp
import numpy as np
import pytest
from autograd.scipy.stats import norm

import manilr
from manilr.losses.function import FunctionLoss, Kinked

pytestmark = pytest.mark.filterwarnings("error")

PLANTED = manilr.datasets.make_low_rank((60, 50), 2, observed=0.8, outliers=0.05, random_state=0)


@pytest.mark.parametrize("function", [lambda e: e**2, lambda p, y, z: p, abs, anp.abs])
def test_the_wrong_number_of_arguments_is_named(function):
    with pytest.raises(ValueError, match=r"\(prediction, target\)") as caught:
        manilr.Problem(np.eye(3), loss=function)
    assert "autograd" not in str(caught.value)


@pytest.mark.parametrize(
    ("function", "name", "factor"),
    [
        (lambda p, y: anp.abs(p - y), "l1", 1),
        (lambda p, y: 1e3 * abs(y - p), "l1", 1e3),
        (lambda p, y: anp.maximum(0.3 * (y - p), 0.7 * (p - y)), manilr.losses.Quantile(0.3), 1),
    ],
)
def test_a_convex_kink_is_solved_as_the_proximal_loss_is(function, name, factor):
    found, wanted = (
        manilr.solve(manilr.Problem(PLANTED.data, loss=x), 2) for x in (function, name)
    )
    assert found.converged and PLANTED.error(found) < 1e-5
    assert found.cost == pytest.approx(factor * wanted.cost, rel=1e-5)


@pytest.mark.parametrize(
    "function",
    [
        lambda p, y: anp.maximum(0, 1 - p * y),
        lambda p, y: anp.maximum(anp.abs(p - y) - 0.3, 0) + anp.exp(p),
    ],
)
def test_the_proximal_step_of_a_function_matches_a_search(function):
    rng = np.random.default_rng(0)
    y, v, grid = rng.normal(size=40), 3 * rng.normal(size=40), np.linspace(-12, 12, 24001)[:, None]
    best = grid[np.argmin(0.7 * function(y - grid, y) + (grid - v) ** 2 / 2, axis=0), 0]
    found = manilr.Problem(y[None], loss=function).loss.at_targets(y).prox(v, 0.7)
    np.testing.assert_allclose(found, best, atol=1e-3)


@pytest.mark.parametrize("factor", [1e-2, 1e2])
def test_the_automatic_fits_take_a_kink_of_any_steepness(factor, tmp_path):
    def loss(p, y):
        return factor * anp.abs(p - y)

    assert PLANTED.error(manilr.decompose(PLANTED.data, loss=loss)) < 1e-5
    noisy = manilr.datasets.make_low_rank((60, 50), 2, noise=0.1, random_state=0)
    result = manilr.complete(noisy.data, loss=loss)
    assert result.rank == 2 and noisy.error(result) < 1.2 * noisy.error(manilr.complete(noisy.data))
    model = manilr.LowRankImputer(loss=loss).fit(noisy.data)
    with pytest.warns(UserWarning, match="holds no code"):
        model.save(tmp_path / "model")
    again = manilr.load(tmp_path / "model").set_params(loss=loss)
    np.testing.assert_allclose(again.transform(noisy.data[:3]), model.transform(noisy.data[:3]))


def test_a_kink_that_cannot_be_split_off_points_to_the_remedy():
    with pytest.warns(UserWarning, match="kink.*ProximalLoss"):
        manilr.Problem(PLANTED.data, loss=lambda p, y: anp.log1p(anp.abs(p - y)))
    measured = manilr.observe_linear(np.eye(6), np.arange(6.0), (2, 3))
    with pytest.warns(UserWarning, match="kink.*ProximalLoss"):
        manilr.Problem(measured, loss=lambda p, y: anp.abs(p - y))


def cross_entropy(p, y):
    chance = anp.clip(1 / (1 + anp.exp(-5 * p)), 1e-7, 1 - 1e-7)
    return -anp.where(y > 0, anp.log(chance), anp.log(1 - chance))


@pytest.mark.parametrize("scale", [1e-3, 1, 30])
@pytest.mark.parametrize(
    "function",
    [
        lambda p, y: anp.where(anp.abs(p - y) < 0.01, (p - y) ** 2 / 0.02, anp.abs(p - y) - 0.005),
        lambda p, y: anp.sqrt(1e-4 + (p - y) ** 2),
        lambda p, y: anp.where(y > 0, (p - y) ** 2 / 2, -norm.logcdf(-p)),
        lambda p, y: -norm.logcdf(anp.sign(y) * p),
        lambda p, y: anp.maximum(0, 1 - p * anp.sign(y)) ** 2,
        lambda p, y: anp.minimum((p - y) ** 2, 4),
        lambda p, y: anp.abs(y) * anp.exp(-p) + p,
        cross_entropy,
    ],
)
def test_a_function_without_a_convex_kink_stays_smooth(function, scale):
    assert manilr.Problem(scale * PLANTED.data, loss=function).loss == FunctionLoss(function)


@pytest.mark.parametrize("step", [0.01, 0.3, 10])
def test_a_kink_away_from_zero_takes_few_calls(step):
    calls = []

    def insensitive(prediction, target):
        calls.append(None)
        return anp.maximum(anp.abs(prediction - target) - 0.1, 0)

    target, v = np.random.default_rng(0).standard_normal((2, 500))
    found = Kinked(insensitive).at_targets(target).prox(v, step)
    np.testing.assert_allclose(found, v - np.sign(v) * np.clip(abs(v) - 0.1, 0, step), atol=1e-10)
    assert len(calls) < 15


def test_a_kinked_function_is_exported_as_written():
    problem = manilr.Problem(PLANTED.data, loss=lambda p, y: anp.abs(p - y))
    assert problem.loss(np.array([1.0]), np.array([4.0])) == 3
    with pytest.warns(UserWarning, match="has a kink"):
        exported = problem.to_pymanopt(2)
    left, right = np.ones((60, 2)), np.ones((50, 2))
    cost = exported.cost(exported.manifold.from_factors(left, right))
    assert cost == pytest.approx(np.abs(2 - PLANTED.data.data).sum())
