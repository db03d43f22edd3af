"""A loss for each column: against the formulas written out, and a dense convex solver."""

import warnings

import numpy as np
import pytest
from scipy.special import expit

import manilr
from manilr.estimators.settings import decode, encode
from manilr.losses import L1, ByColumn, Huber
from manilr.penalties import Nuclear

pytestmark = pytest.mark.filterwarnings("error")


def table(rows=60, each=8, share=0.8):
    """Numbers, flags and counts."""
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(rows, 2)) @ rng.normal(size=(2, 3 * each)) / 2**0.5
    a, b, c = np.hsplit(truth, 3)
    parts = (
        a + 0.2 * rng.normal(size=a.shape),
        rng.random(b.shape) < expit(b),
        rng.poisson(np.exp(c)),
    )
    return np.where(rng.random(truth.shape) < share, np.hstack(parts), np.nan), truth


def kinds(first="squared", each=8):
    return ByColumn([first] * each + ["logistic"] * each + ["poisson"] * each)


def convex_optimum(data, value, slope, weight):
    """Accelerated proximal gradients on the dense matrix."""
    seen, y = ~np.isnan(data), np.hsplit(np.nan_to_num(data), 3)
    x = ahead = np.zeros(data.shape)
    for k in range(1500):
        a, b, c = np.hsplit(ahead, 3)
        gradient = seen * np.hstack([slope(a - y[0]), expit(b) - y[1], np.exp(c) - y[2]])
        u, s, vt = np.linalg.svd(ahead - gradient / 80, full_matrices=False)
        s = np.maximum(s - weight / 80, 0)
        x, ahead = u * s @ vt, u * s @ vt + k / (k + 3) * (u * s @ vt - x)
    a, b, c = np.hsplit(x, 3)
    losses = [value(a - y[0]), np.logaddexp(0, b) - y[1] * b, np.exp(c) - y[2] * c]
    return np.hstack(losses)[seen].sum() + weight * s.sum(), x


@pytest.mark.parametrize("share", [0.4, 0.8])
@pytest.mark.parametrize(
    ("first", "value", "slope"),
    [
        ("squared", lambda e: e**2 / 2, lambda e: e),
        (
            L1(0.5),
            lambda e: np.where(abs(e) < 0.5, e**2, abs(e) - 0.25),
            lambda e: np.clip(2 * e, -1, 1),
        ),
    ],
    ids=["smooth", "mixed"],
)
def test_three_kinds_of_column_reach_the_convex_optimum(first, value, slope, share):
    data = table(share=share)[0]
    cost, matrix = convex_optimum(data, value, slope, 6)
    result = manilr.solve(manilr.Problem(data, loss=kinds(first), penalty=Nuclear(6)), 10)
    assert result.converged
    assert result.cost == pytest.approx(cost, rel=1e-5)
    np.testing.assert_allclose(result.matrix, matrix, atol=0.02)


def test_predictions_are_on_each_columns_own_scale():
    result = manilr.solve(manilr.Problem(table()[0], loss=kinds(), penalty=Nuclear(3)), 2)
    a, b, c = np.hsplit(result.matrix.toarray(), 3)
    expected = np.hstack([a, expit(b), np.exp(c)])
    np.testing.assert_allclose(result.predict(*np.indices(expected.shape)), expected)
    np.testing.assert_allclose(
        result.predict([3, 3, 0], [20, 1, 9]), expected[[3, 3, 0], [20, 1, 9]]
    )
    np.testing.assert_allclose(result.loss.predict(result.matrix.toarray()), expected)


def test_only_columns_with_a_proximal_loss_have_outliers():
    data = table()[0]
    data[5, 2] = 50
    result = manilr.solve(manilr.Problem(data, loss=kinds(L1(1)), penalty=Nuclear(4)), 3)
    assert result.outliers[5, 2] > 40 and not result.outliers[:, 8:].any()


def test_a_gap_is_not_judged_by_another_columns_loss():
    data = np.array([[3.0, 1e4, 2e4], [1, np.nan, 2e4], [2, 1e4, 2e4]])
    problem = manilr.Problem(data, loss=ByColumn(["poisson", "squared", "squared"]))
    misfit = problem.observations.misfit(
        problem.loss, np.ones((3, 1)), np.array([[0], [1e4], [2e4]])
    )
    assert misfit.value == 3


@pytest.mark.parametrize("first", ["squared", L1(0.5)])
def test_a_fitted_row_is_folded_in_as_it_was(first):
    data = table()[0]
    result = manilr.solve(manilr.Problem(data, loss=kinds(first), penalty=Nuclear(4)), 2)
    folded = manilr.fold_in(result, data[:3]).matrix.toarray()
    np.testing.assert_allclose(folded, result.matrix.toarray()[:3], atol=5e-3)


@pytest.mark.parametrize("solver", ["cg", "trust-regions"])
def test_each_column_has_its_own_settings_and_parameters(solver):
    rng = np.random.default_rng(0)
    scores = np.outer(rng.normal(size=1500), np.ones(8))
    data, cuts = scores + 0.1 * rng.normal(size=scores.shape), ([-1, 1], [-2, 0, 0.5])
    data[:, 2] *= 10
    for column in (0, 1):
        data[:, column] = np.digitize(scores[:, 0] + rng.logistic(size=1500), cuts[column])
    loss = ByColumn(["ordinal"] * 2 + ["huber"] * 6)
    result = manilr.solve(manilr.Problem(data, loss=loss), 1, solver=solver)
    learned = decode(encode(result.loss)).losses
    for column in (0, 1):
        np.testing.assert_allclose(learned[column].thresholds, cuts[column], atol=0.2)
    assert learned[2].width / learned[3].width == pytest.approx(10, rel=0.1)


def test_it_passes_the_checks_of_a_loss():
    loss = ByColumn(["student-t"] * 8 + ["ordinal"] * 8 + ["negative-binomial"] * 8)
    manilr.testing.check_loss(loss, targets=table()[0])


@pytest.mark.parametrize(
    ("losses", "error", "message"),
    [
        ("squared", TypeError, "takes a list"),
        (["squared"] * 3, ValueError, "3 losses"),
        (["l21"] * 24, ValueError, "single entries"),
        ([Huber(1)] * 16 + ["logistic"] * 8, ValueError, "In column 16: The logistic loss"),
        (["l1"] * 8 + ["ordinal"] * 16, ValueError, "Ordinal learns parameters"),
    ],
)
def test_a_list_that_cannot_work_is_refused(losses, error, message):
    with pytest.raises(error, match=message):
        manilr.Problem(table()[0], loss=ByColumn(losses))


def test_the_automatic_fit_learns_each_columns_noise_and_has_honest_error_bars():
    data, truth = table(300, 15, 0.6)
    noise = np.hypot(0.2, np.linspace(0, 1, 15))
    rng = np.random.default_rng(1)
    data[:, :15] += np.linspace(0, 1, 15) * rng.normal(size=(300, 15))
    result = manilr.complete(data, loss=kinds(each=15))
    assert (result.rank, result.converged) == (2, True)
    np.testing.assert_allclose(result.noise[:15], noise, atol=0.15)
    a, b, c = np.hsplit(truth, 3)
    wanted = np.hstack([a + noise * rng.normal(size=a.shape), expit(b), np.exp(c)])
    found, std = result.predict(*np.indices(data.shape), return_std=True)
    for covered in np.hsplit(np.abs(found - wanted) < 1.645 * std, 3):
        assert 0.82 < covered.mean() < 0.96
    folded = manilr.fold_in(result, data[:5]).matrix.toarray()
    np.testing.assert_allclose(folded, result.matrix.toarray()[:5], atol=0.02)


@pytest.mark.parametrize("first", ["l1", "quantile", "student-t"])
def test_the_automatic_fit_takes_kinks_and_parameters_together(first):
    data, truth = table(200, 12)
    data[::20, 0] = 30
    loss = ByColumn([first] * 12 + ["ordinal"] * 12 + ["poisson"] * 12)
    result = manilr.decompose(data, loss=loss)
    assert result.rank == 2 and np.std(result.matrix - truth) < 0.3
    assert result.outliers[::20, 0].min() > 20 and not result.outliers[:, 12:].any()


def test_a_named_manifold_takes_the_held_out_path_without_overflow():
    data, truth = table(200, 12)
    result = manilr.complete(data, 4, loss=kinds(each=12), manifold="fixed-rank")
    assert np.std(result.matrix - truth) < 0.45


def test_an_imputer_with_a_loss_for_each_column_is_saved(tmp_path):
    data = table(150)[0]
    with warnings.catch_warnings(action="ignore"):  # that low rank says little of some flags
        model = manilr.LowRankImputer(loss=kinds("l1")).fit(data)
    model.save(tmp_path / "model")
    filled = manilr.load(tmp_path / "model").transform(data)
    np.testing.assert_allclose(filled, model.transform(data))
    assert filled[:, 8:].min() >= 0 and filled[:, 8:16].max() <= 1
