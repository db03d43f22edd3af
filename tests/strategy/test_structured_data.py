"""The defaults on uneven data, and how sure they say that they are."""

import warnings

import numpy as np
import pytest
import structured
from references import relative_error

import manilr
from manilr.datasets import make_low_rank

pytestmark = pytest.mark.filterwarnings("error")


def coverage(result, values, cells, z=1.645):
    mean, std = result.predict(*np.nonzero(cells), return_std=True)
    return np.mean(np.abs(values[cells] - mean) < z * std)


@pytest.mark.parametrize(
    ("job", "setting"),
    [
        ("complete", {"gaps": "scattered", "noise": "by-row"}),
        ("complete", {"gaps": "staircase", "noise": "heavy"}),
        ("complete", {"gaps": "band", "noise": "none"}),
        ("complete", {"gaps": "block", "noise": "even"}),
        ("complete", {"gaps": "power-law", "factors": "heavy"}),
        ("decompose", {"outliers": "bursts"}),
        ("decompose", {"outliers": "patch"}),
        ("decompose", {"outliers": "patch", "noise": "none"}),
        ("decompose", {"outliers": "scattered", "gaps": "band"}),
        ("decompose", {"outliers": "scattered", "factors": "uneven"}),
        ("decompose", {"factors": "heavy"}),
    ],
    ids=str,
)
def test_they_are_near_an_informed_fit_however_the_data_is_arranged(job, setting):
    case, call = structured.make(0, **setting), getattr(manilr, job)
    found = call(case.data).matrix.toarray()
    assert case.error(found) < structured.ALLOWED[job] * case.informed_error()
    rows, columns = map(np.random.default_rng(0).permutation, case.data.shape)
    turned = call(case.data[rows][:, columns].T).matrix.toarray().T
    assert np.std(turned - found[rows][:, columns]) < max(case.error(found), 1e-6)


@pytest.mark.parametrize("options", [{}, {"penalty": None}, {"manifold": "fixed-rank"}], ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_a_missing_block_is_not_filled_by_spare_components(seed, options):
    truth = make_low_rank((200, 150), 5, random_state=seed).data
    data = truth.copy()
    data[60:, 45:] = np.nan
    result = manilr.complete(data, **options)
    assert result.rank == 5 and relative_error(result.matrix, truth) < 1e-6


def test_an_exact_fit_is_certain_only_where_the_entries_determine_it():
    truth = make_low_rank((200, 40), 4, random_state=0).data
    data = np.where(np.random.default_rng(0).random(truth.shape) < 0.6, truth, np.nan)
    data[:50, :3], data[:50, 3:] = truth[:50, :3], np.nan
    result, cells = manilr.complete(data), np.isnan(data)
    mean, std = result.predict(*np.indices(truth.shape), return_std=True)
    assert np.abs(mean - truth)[50:].max() < 1e-6 and std[50:].max() < 1e-4
    cells[50:] = False
    assert 0.8 < coverage(result, truth, cells) < 0.97


def test_a_noise_level_for_each_row_gives_the_rank_and_honest_bars():
    rng = np.random.default_rng(0)
    truth = make_low_rank((200, 150), 5, random_state=0).data
    levels = 0.1 * rng.lognormal(0, 1.2, (200, 1))
    values, seen = rng.normal(truth, levels), rng.random(truth.shape) < 0.35
    result = manilr.complete(manilr.observe(values, seen))
    assert result.rank == 5
    assert 0.87 < coverage(result, values, ~seen) < 0.94
    for half in (levels < np.median(levels), levels > np.median(levels)):
        assert 0.85 < coverage(result, values, ~seen & half) < 0.97


def test_noisy_decompose_has_error_bars_and_reports_what_it_minimised():
    planted = make_low_rank((150, 120), 3, outliers=0.1, noise=0.1, random_state=0)
    seen = np.random.default_rng(0).random(planted.data.shape) < 0.5
    result = manilr.decompose(manilr.observe(planted.data, seen))
    assert 0.87 < coverage(result, planted.data - planted.outliers, ~seen) < 0.93
    losses = result.loss.value(result.matrix.toarray()[seen], planted.data[seen])
    assert result.cost == pytest.approx(losses.sum())
    assert result.loss.share == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize("offsets", [False, True])
def test_single_precision_with_a_large_mean_converges_at_once(offsets):
    rng, truth = np.random.default_rng(0), make_low_rank((150, 120), 2, random_state=0).data + 1000
    data = np.where(rng.random(truth.shape) < 0.5, rng.normal(truth, 0.1), np.nan)
    result = manilr.complete(np.float32(data), offsets=offsets)
    assert result.converged and len(result.history) < 100 and result.rank == 3 - offsets
    assert np.std(result.matrix - truth) < 0.04


@pytest.mark.parametrize("observed", [0.6, 1])
@pytest.mark.parametrize("axis", [0, 1])
def test_lines_repeated_with_their_noise_add_no_components(observed, axis):
    rng, truth = np.random.default_rng(0), make_low_rank((50, 60), 2, random_state=0).data
    data = np.where(rng.random(truth.shape) < observed, rng.normal(truth, 0.1), np.nan)
    result = manilr.complete(np.repeat(data, 5, axis))
    assert result.converged and result.rank == 2
    assert relative_error(result.matrix, np.repeat(manilr.complete(data).matrix, 5, axis)) < 1e-3


def test_copies_of_unrelated_rows_are_exactly_low_rank():
    data = np.repeat(np.random.default_rng(0).normal(size=(12, 60)), 10, axis=0)
    assert relative_error(manilr.complete(data).matrix, data) < 1e-8


def in_sets(noise, shared, sets=2):
    """Each set of rows sees its own 20 columns, and all see the `shared` ones, which come last."""
    rng = np.random.default_rng(0)
    loadings = np.hstack([rng.normal(size=(3, 20 * sets)), shared])
    values = rng.normal(size=(300, 3)) @ loadings + 2 * loadings.any(axis=0)
    values += rng.normal(0, np.where(loadings.any(axis=0), noise, 1), values.shape)
    columns = np.arange(values.shape[1])
    return values, (np.arange(300)[:, None] % sets == columns // 20) | (columns >= 20 * sets)


@pytest.mark.parametrize("offsets", [False, True])
@pytest.mark.parametrize(
    ("noise", "shared", "sets"), [(0.3, 0, 2), (0.3, 1, 2), (0, 0, 2), (0.1, 1, 3)], ids=str
)
def test_columns_that_are_never_seen_together_are_filled_with_their_mean(
    noise, shared, sets, offsets
):
    values, seen = in_sets(noise, np.zeros((3, shared)), sets)
    with pytest.warns(UserWarning, match="cannot determine the cells between"):
        result = manilr.complete(manilr.observe(values, seen), offsets=offsets)
    gaps = (result.matrix - values.mean(axis=0)) / values.std(axis=0)
    assert np.sqrt(np.mean(gaps[~seen] ** 2)) < (
        0.45 if offsets else 0.15
    )  # rows keep their offsets
    assert 0.88 < coverage(result, values, ~seen, z=1.96) < 0.99
    assert np.std((result.matrix - values)[:, :20][seen[:, :20]]) < noise + 1e-6


def test_shared_columns_link_what_they_span():
    values, seen = in_sets(0.05, np.eye(3)[:, :2])
    with pytest.warns(UserWarning, match="share too few entries"):
        result = manilr.complete(manilr.observe(values, seen))
    assert 0.4 < np.std((result.matrix - values)[~seen]) / values.std() < 0.7  # a third is unknown
    assert 0.88 < coverage(result, values, ~seen, z=1.96) < 0.99
    values, seen = in_sets(0.05, np.random.default_rng(1).normal(size=(3, 6)))
    result = manilr.complete(manilr.observe(values, seen))
    assert np.std((result.matrix - values)[~seen]) < 0.1


def test_a_common_value_is_not_taken_for_noiseless_data():
    rng, odds = np.random.default_rng(0), make_low_rank((200, 150), 2, random_state=0).data - 2.5
    chances = 1 / (1 + np.exp(-odds))
    ones = 1.0 * (rng.random(odds.shape) < chances)
    result = manilr.complete(manilr.observe(ones, rng.random(odds.shape) < 0.5), offsets=True)
    assert relative_error(result.matrix, chances) < 0.6 and result.noise > 0.2


def test_sparse_factors_are_not_taken_for_outliers():
    rng = np.random.default_rng(0)
    left, right = (rng.exponential(size=(k, 3)) * (rng.random((k, 3)) < 0.27) for k in (120, 80))
    truth = left @ right.T
    with warnings.catch_warnings(action="ignore", category=manilr.ConvergenceWarning):
        result = manilr.decompose(truth * rng.normal(1, 0.1, truth.shape))
    assert relative_error(result.matrix, truth) < 0.1


def test_rows_of_zeros_are_not_copies():
    rng = np.random.default_rng(0)
    ones = 1.0 * (rng.random((100, 150)) < 0.3) * (np.arange(100) >= 20)[:, None]
    seen = manilr.observe(ones, rng.random(ones.shape) < 0.5)
    assert manilr.complete(seen, loss="logistic", offsets=True).predict(range(20), 0).max() < 0.05


def test_pure_noise_has_no_components():
    draws = (np.random.default_rng(seed).normal(size=(100, 60)) for seed in range(3))
    assert [manilr.complete(noise).rank for noise in draws] == [0, 0, 0]


def test_noise_levels_do_not_swallow_a_thinly_sampled_component():
    planted = make_low_rank((1000, 1000), 1, oversampling=3, noise=0.1, random_state=4)
    assert planted.error(manilr.complete(planted.data)) < 0.15
