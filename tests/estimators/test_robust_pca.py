import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from manilr import RobustPCA
from manilr.datasets import make_low_rank

PLANTED = make_low_rank((160, 60), 3, outliers=0.05, random_state=0)
CLEAN = PLANTED.truth.toarray()
GAPS = np.random.default_rng(0).random(CLEAN.shape) < 0.1
TABLE = np.where(GAPS, np.nan, PLANTED.data)
OUTLIERS = np.where(GAPS, 0, PLANTED.outliers)


@pytest.fixture(scope="module")
def model():
    return RobustPCA().fit(TABLE[:140])


@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_contract():
    check_estimator(RobustPCA())


def test_it_finds_the_components_of_the_clean_table(model):
    _, values, directions = np.linalg.svd(CLEAN[:140])
    np.testing.assert_allclose(abs(model.components_ @ directions[:3].T), np.eye(3), atol=1e-5)
    np.testing.assert_allclose(model.singular_values_, values[:3], rtol=1e-5)
    np.testing.assert_allclose(model.low_rank_, CLEAN[:140], atol=1e-4)
    np.testing.assert_allclose(model.sparse_, OUTLIERS[:140], atol=1e-4)


def test_new_rows_are_cleaned_in_a_batch_or_alone(model):
    coordinates = model.transform(TABLE[140:])
    np.testing.assert_allclose(model.inverse_transform(coordinates), CLEAN[140:], atol=1e-4)
    np.testing.assert_allclose(model.transform(TABLE[150:151]), coordinates[10:11], atol=1e-4)
    np.testing.assert_allclose(model.decompose(TABLE[140:])[1], OUTLIERS[140:], atol=1e-4)
    assert not model.transform(np.full((1, 60), np.nan)).any()


def test_scores_are_the_size_of_each_rows_outliers(model):
    wanted = np.sqrt((OUTLIERS**2).sum(axis=1) / (~GAPS).sum(axis=1))
    np.testing.assert_allclose(model.outlier_scores_, wanted[:140], atol=1e-4)
    np.testing.assert_allclose(-model.score_samples(TABLE[140:]), wanted[140:], atol=1e-4)


def test_columns_in_different_units():
    units = np.geomspace(1e-4, 1e4, 60)
    model = RobustPCA().fit(TABLE * units)
    np.testing.assert_allclose(model.low_rank_ / units, CLEAN, atol=1e-3)
    np.testing.assert_allclose(model.components_ @ model.components_.T, np.eye(3), atol=1e-9)
    back = model.inverse_transform(model.transform(TABLE[:5] * units))
    np.testing.assert_allclose(back / units, CLEAN[:5], atol=1e-3)


@pytest.mark.parametrize("loss", ["l21", "l1", "huber"])
def test_wholly_wrong_rows_score_highest(loss):
    table = CLEAN + np.random.default_rng(1).normal(0, 0.05, CLEAN.shape)
    table[::20] = np.random.default_rng(2).normal(0, 2, (8, 60))
    model = RobustPCA(3, loss=loss).fit(table)
    for scores in (model.outlier_scores_, -model.score_samples(table)):
        assert sorted(np.argsort(-scores)[:8]) == list(range(0, 160, 20))
    assert np.count_nonzero(model.decompose(table)[1][::20]) > 8 * 40


def test_a_smooth_loss_finds_a_rows_outliers_alone_as_in_a_batch():
    table = CLEAN + np.random.default_rng(1).normal(0, 0.05, CLEAN.shape)
    table[150] = np.random.default_rng(2).normal(0, 2, 60)
    model = RobustPCA(3, loss="huber").fit(table[:140])
    alone, batch = (model.decompose(rows)[1][0] for rows in (table[150:151], table[150:]))
    np.testing.assert_allclose(alone, batch, atol=1e-4)
    assert np.count_nonzero(alone) > 40


def test_it_works_in_a_pipeline_with_frames():
    frame = pd.DataFrame(TABLE, index=np.arange(160) + 7).add_prefix("c")
    steps = make_pipeline(RobustPCA(), LinearRegression()).set_output(transform="pandas")
    assert steps.fit(frame, CLEAN[:, 0]).score(frame, CLEAN[:, 0]) > 0.9999
    found = steps[0].transform(frame)
    assert found.index.equals(frame.index) and found.columns[-1] == "robustpca2"


def test_mistakes_are_named(model):
    with pytest.raises(ValueError, match="3 components"):
        model.inverse_transform(np.ones((1, 2)))
    with pytest.raises(ValueError, match="scale"):
        RobustPCA(scale="yes").fit(TABLE)
