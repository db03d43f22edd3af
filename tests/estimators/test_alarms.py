from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import average_precision_score

import manilr
from manilr import RobustPCA

NAMES = ["humidity", *"abcdefg"]


def weather(count, seed):
    """Rank 3 about levels of its own, with skewed and heavy-tailed noise of uneven size."""
    rng, loadings = np.random.default_rng(seed), np.random.default_rng(0).normal(size=(3, 8))
    signal = rng.normal(size=(count, 3)) @ (loadings / np.linalg.norm(loadings, axis=0))
    noise = rng.standard_t(4, signal.shape) * np.geomspace(0.03, 0.2, 8)
    noise[:, 1] *= np.exp(signal[:, 1] / 3)
    return 50 + 10 * (signal + noise)


def spiked(table, share, size, seed=0):
    rng = np.random.default_rng(seed)
    rows = np.flatnonzero(rng.random(len(table)) < share)
    table, columns = table.copy(), rng.integers(0, table.shape[1], len(rows))
    table[rows, columns] += size * rng.choice([-1, 1], len(rows))
    return table, rows, columns


OLD, NEW = weather(1500, 1), weather(6000, 2)


@pytest.fixture(scope="module")
def model():
    return RobustPCA().fit(pd.DataFrame(OLD, columns=NAMES))


def frame(values):
    return pd.DataFrame(values, pd.date_range("2024", periods=len(values), freq="h"), NAMES)


@pytest.mark.parametrize("rate", [0.1, 0.01])
def test_clean_rows_raise_alarms_at_the_stated_rate(model, rate):
    alarms = model.set_params(false_alarms=rate).predict(frame(NEW)) == -1
    assert rate / 2 < alarms.mean() < 2 * rate
    assert np.mean(model.sparse_.any(axis=1)) < 0.03


def test_scores_are_errors_over_their_conditional_spreads(model):
    detector = replace(model._detector, slopes=0 * model._detector.slopes)
    row = model._scaled(NEW[:1]).copy()
    row[0, [2, 5]], seen = np.nan, [0, 1, 3, 4, 6, 7]
    covariance = detector.loadings @ detector.loadings.T + np.diag(detector.noise)
    precision = np.linalg.inv(covariance[np.ix_(seen, seen)])
    sizes = np.abs(precision @ (row[0] - detector.centre)[seen]) / np.sqrt(np.diag(precision))
    np.testing.assert_allclose(np.ravel(detector.worst(row)), [sizes.max(), seen[sizes.argmax()]])


def test_faults_among_the_fitted_rows_blind_only_the_mahalanobis_distance():
    old, (new, rows, _) = spiked(OLD, 0.1, 80)[0], spiked(NEW, 0.03, 15, 1)
    model, bad, centred = RobustPCA().fit(old), np.isin(range(len(new)), rows), new - old.mean(0)
    distances = np.sum(centred @ np.linalg.inv(np.cov(old.T)) * centred, axis=1)
    found = average_precision_score(bad, -model.score_samples(new))
    assert found > average_precision_score(bad, distances) + 0.1
    assert 0.005 < np.mean(model.predict(NEW) == -1) < 0.02


def test_an_alarm_names_its_cell_in_frames_with_their_labels(model):
    values, rows, columns = spiked(NEW[:600], 0.1, 30)
    new = frame(values)
    clean, sparse = model.decompose(new)
    assert clean.index.equals(new.index) and sparse.columns.equals(new.columns)
    assert sparse[model.predict(new) == -1].any(axis=1).all()
    assert np.mean(sparse.abs().to_numpy().argmax(axis=1)[rows] == columns) > 0.9
    assert np.median(np.abs(clean.to_numpy() - NEW[:600])[rows, columns]) < 2


def test_an_empty_row_has_no_score_and_a_short_one_gets_plausible_fills(model):
    short = frame(
        np.where(np.random.default_rng(0).random((300, 8)).argsort() < 4, NEW[:300], np.nan)
    )
    short.iloc[0] = np.nan
    assert np.isnan(model.score_samples(short)).tolist() == [True] + [False] * 299
    with pytest.warns(UserWarning, match="1 row cannot raise an alarm"):
        assert np.mean(model.predict(short) == -1) < 0.03
    assert model.decompose(short)[0].humidity.between(10, 90).all()


@pytest.mark.parametrize("options", [{}, {"loss": "l21", "rank": 3}, {"loss": "huber", "rank": 3}])
def test_few_rows_of_a_wide_table_do_not_make_new_ones_look_odd(options):
    table = manilr.datasets.make_low_rank((2000, 80), 3, noise=0.1, random_state=0).data
    models = (RobustPCA(false_alarms=0.1, **options).fit(x) for x in np.split(table[:180], 3))
    assert 0.03 < np.mean([model.predict(table[180:]) == -1 for model in models]) < 0.2


def test_rounding_in_exact_data_raises_no_alarm():
    planted = manilr.datasets.make_low_rank((150, 40), 2, outliers=0.02, random_state=0)
    model = RobustPCA().fit(planted.data[:100])
    np.testing.assert_array_equal(model.predict(planted.data) == -1, planted.outliers.any(axis=1))


def test_alarms_follow_a_stream_and_survive_saving(tmp_path):
    model = RobustPCA(false_alarms=0.05)
    for rows in np.split(OLD, 15):
        model.partial_fit(rows)
    model.save(tmp_path / "model")
    alarms = manilr.load(tmp_path / "model").predict(NEW)
    np.testing.assert_array_equal(alarms, model.predict(NEW))
    assert 0.025 < np.mean(alarms == -1) < 0.1


def test_a_model_of_the_first_release_keeps_its_scores():
    model = manilr.load(Path(__file__).parent / "models/format-1/robust-pca.manilr")
    row = model.low_rank_[:1] + 6 * (np.arange(20) == 3)
    assert -model.score_samples(row) == pytest.approx(6 / 20**0.5, rel=1e-3)
    with pytest.raises(ValueError, match="Fit it again"):
        model.predict(row)


@pytest.mark.parametrize("rate", [0, 5, "few"])
def test_a_rate_is_a_share(rate):
    with pytest.raises((ValueError, TypeError), match="false_alarms"):
        RobustPCA(false_alarms=rate).fit(OLD)
