"""The losses that learn parameters: against SciPy's distributions, and on planted data."""

import numpy as np
import pytest
import scipy.stats
from scipy.special import expit

import manilr
from manilr import losses
from manilr.estimators.settings import decode, encode
from manilr.observations import observe
from manilr.testing import check_loss

RNG = np.random.default_rng(0)
P = RNG.normal(size=200)
LEVELS, THRESHOLDS = np.array([1, 2, 2.5, 7]), np.array([-1.0, 0.2, 1.5])
LEARNED = [
    losses.StudentT(0.3, 2.5, 1e-6),
    losses.NegativeBinomial(0.2),
    losses.Ordinal(LEVELS, THRESHOLDS),
]


def name_of(loss):
    return type(loss).__name__


def test_student_t_is_scipys():
    y = RNG.standard_cauchy(200)
    np.testing.assert_allclose(LEARNED[0](P, y), -scipy.stats.t.logpdf(y, 2.5, P, 0.3))


@pytest.mark.parametrize("level", [0, 5, 13])
@pytest.mark.parametrize("dispersion", [5, 0.04, 0.03, 1e-4])
def test_the_negative_binomial_is_scipys(dispersion, level):
    counts = scipy.stats.nbinom(1 / dispersion, expit(-P - level - np.log(dispersion)))
    y, loss = counts.rvs(random_state=0).astype(float), losses.NegativeBinomial(dispersion)
    np.testing.assert_allclose(loss(P + level, y), -counts.logpmf(y), atol=1e-7)
    ahead, behind = (loss.with_parameters(loss.parameters + t) for t in (1e-3, -1e-3))
    rise = (ahead(P + level, y) - behind(P + level, y)).sum() / 2e-3
    assert loss.evaluate(P + level, y, None)[2] == pytest.approx(rise, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("level", [0, 13])
def test_the_negative_binomial_tends_to_poisson(level):
    mean, loss = np.exp(P + level), losses.NegativeBinomial(1e-13)
    y = RNG.poisson(mean).astype(float)
    values, _, gradient = loss.evaluate(P + level, y, None)
    np.testing.assert_allclose(values, -scipy.stats.poisson.logpmf(y, mean), atol=1e-5)
    score = -1e-13 * ((y - mean) ** 2 - y).sum() / 2  # of the test for overdispersion
    assert gradient == pytest.approx(score, rel=0.01, abs=1e-13 if not level else 1e-7)


def test_the_ordinal_loss_is_a_difference_of_logistic_functions():
    chances = np.diff(expit(np.r_[-np.inf, THRESHOLDS, np.inf] - P[:, None]))
    for k, level in enumerate(LEVELS):
        np.testing.assert_allclose(LEARNED[2](P, np.full(200, level)), -np.log(chances[:, k]))
    np.testing.assert_allclose(LEARNED[2].predict(P), chances @ LEVELS)


@pytest.mark.parametrize("loss", LEARNED, ids=name_of)
def test_derivatives_match_differences(loss):
    check_loss(loss, targets=RNG.choice(LEVELS, 300))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("loss", LEARNED, ids=name_of)
def test_everything_is_finite_for_any_prediction_and_parameters(loss, dtype):
    p = np.array([-1, -1e-20, 0, 1e-20, 1], dtype) * (np.finfo(dtype).max / 8)
    for shift in (0, -1e3, 1e3):
        moved = loss.with_parameters(loss.parameters + shift)
        for y in np.ones((2, 5), dtype) * np.array([[2], [7]], dtype):
            found = *moved.evaluate(p, y, None), moved.curvature(p, y), moved.predict(p)
            assert all(np.isfinite(part).all() for part in (*found, moved.parameters))
            assert found[1].dtype == found[3].dtype == dtype


@pytest.mark.parametrize("loss", LEARNED, ids=name_of)
def test_learned_values_outlast_a_file_and_new_data(loss):
    moved = loss.with_parameters(loss.parameters + 0.3)
    again = decode(encode(moved)).prepare(observe(LEVELS[None]).summary)
    np.testing.assert_allclose(again.parameters, loss.parameters + 0.3)


@pytest.mark.parametrize("solver", ["cg", "trust-regions"])
@pytest.mark.parametrize("name", ["student-t", "negative-binomial", "ordinal"])
def test_solve_learns_the_planted_parameters(name, solver):
    rng = np.random.default_rng(1)
    truth = rng.normal(size=(120, 1)) @ rng.normal(size=(1, 100)) * 0.7
    data, expected = {
        "student-t": (truth + 0.2 * rng.standard_t(3, truth.shape), [0.2, 3]),
        "negative-binomial": (rng.poisson(np.exp(truth) * rng.gamma(2, 0.5, truth.shape)), [0.5]),
        "ordinal": (
            np.digitize(truth + rng.logistic(size=truth.shape), [-1, 0.5, 2]),
            [-1, 0.5, 2],
        ),
    }[name]
    result = manilr.solve(manilr.Problem(data, loss=name), 1, solver=solver)
    fields = "scale", "degrees_of_freedom", "dispersion", "thresholds"
    found = np.hstack([getattr(result.loss, field, []) for field in fields])
    assert result.converged
    np.testing.assert_allclose(found, expected, rtol=0.15)


def test_student_t_takes_the_same_steps_at_any_scale():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 50)) + 0.01 * rng.standard_t(3, (60, 50))
    fits = [manilr.solve(manilr.Problem(s * data, loss="student-t"), 2) for s in (1e-6, 1e6)]
    assert all(fit.converged and len(fit.history) < 100 for fit in fits)
    assert fits[1].loss.scale == pytest.approx(1e12 * fits[0].loss.scale, rel=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_large_poisson_counts_end_with_no_dispersion(dtype):
    rng = np.random.default_rng(0)
    truth = 11 + rng.normal(size=(60, 2)) @ rng.normal(size=(2, 50)) / 2
    counts = rng.poisson(np.exp(truth)).astype(dtype)
    result = manilr.solve(manilr.Problem(counts, loss="negative-binomial", offsets=True), 2)
    assert result.converged and result.loss.dispersion < 1e-5
    assert np.std(result.matrix - truth) < 0.005
