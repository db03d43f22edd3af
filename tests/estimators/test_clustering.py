import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score
from sklearn.utils.estimator_checks import check_estimator

from manilr.estimators import clustering
from manilr.estimators.clustering import SubspaceClustering
from manilr.estimators.saving import load


def subspaces(dimensions=(3, 3, 3), size=40, width=30, noise=0.01, shift=0.0, seed=0):
    rng = np.random.default_rng(seed)
    parts = [
        rng.normal(size=(size, d)) @ rng.normal(size=(d, width)) + shift * rng.normal(size=width)
        for d in dimensions
    ]
    order = rng.permutation(size * len(parts))
    data = np.vstack(parts) + noise * rng.normal(size=(order.size, width))
    return data[order], order // size


def with_gaps(data, share):
    return np.where(np.random.default_rng(1).random(data.shape) < share, np.nan, data)


@pytest.mark.filterwarnings("ignore")
def test_it_keeps_the_contract_of_scikit_learn():
    check_estimator(SubspaceClustering())


@pytest.mark.parametrize(
    "settings",
    [{}, {"noise": 0}, {"shift": 3}, {"dimensions": (2, 4, 7)}, {"dimensions": (10, 10)}],
    ids=str,
)
def test_it_finds_planted_subspaces(settings):
    data, truth = subspaces(**settings)
    labels = SubspaceClustering(truth.max() + 1).fit_predict(data)
    assert adjusted_rand_score(truth, labels) > 0.97


@pytest.mark.parametrize(
    ("dimensions", "size", "width", "shift"),
    [
        ((2, 2), 30, 10, 0),
        ((2, 2), 100, 4, 0),
        ((1, 1, 1), 20, 10, 0),
        ((1, 2, 5), 25, 8, 0),
        ((5, 5), 7, 40, 0),
        ((2, 2, 2, 2, 2), 10, 20, 0),
        ((2, 2), 30, 10, 2),
        ((1, 2, 5), 25, 12, 2),
    ],
    ids=str,
)
def test_noiseless_independent_subspaces_are_clustered_perfectly(dimensions, size, width, shift):
    for seed in range(25):
        data, truth = subspaces(dimensions, size, width, 0, shift, seed)
        labels = SubspaceClustering(len(dimensions)).fit_predict(data)
        assert adjusted_rand_score(truth, labels) == 1, seed


def test_a_sample_at_the_origin_does_not_disturb_the_rest():
    for seed in range(10):
        data, truth = subspaces((1, 1, 1), 20, 10, noise=0, seed=seed)
        data[0] = 0
        assert adjusted_rand_score(truth[1:], SubspaceClustering(3).fit_predict(data)[1:]) == 1


@pytest.mark.parametrize("dimensions", [(1, 1), (2, 2)], ids=str)
def test_faint_noise_does_not_mix_the_samples_near_the_origin(dimensions):
    for seed in range(10):
        data, truth = subspaces(dimensions, 30, 10, noise=1e-4, seed=seed)
        assert adjusted_rand_score(truth, SubspaceClustering().fit_predict(data)) == 1, seed


def test_gaps_may_be_marked_in_any_way():
    data = with_gaps(subspaces(size=20)[0], 0.1)
    wanted = SubspaceClustering(3).fit(data).outlier_scores_
    masked = np.ma.masked_array(np.nan_to_num(data, nan=1e6), np.isnan(data))
    for marked in masked, np.where(np.isnan(data), pd.NA, data):
        np.testing.assert_allclose(SubspaceClustering(3).fit(marked).outlier_scores_, wanted)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_scale_does_not_matter(scale):
    data, _ = subspaces()
    plain, scaled = (SubspaceClustering(3).fit(x) for x in (data, scale * data))
    np.testing.assert_array_equal(plain.labels_, scaled.labels_)
    np.testing.assert_allclose(plain.outlier_scores_, scaled.outlier_scores_, atol=1e-5)


def test_outliers_score_highest_and_do_not_disturb_the_rest():
    data, truth = subspaces()
    data[:10] = 20 * np.random.default_rng(1).normal(size=data[:10].shape)
    model = SubspaceClustering(3).fit(data)
    assert adjusted_rand_score(truth[10:], model.labels_[10:]) == 1
    assert model.outlier_scores_[:10].min() > model.outlier_scores_[10:].max()
    assert 0 <= model.outlier_scores_.min() <= model.outlier_scores_.max() <= 1


def test_gaps_in_old_and_new_samples():
    data, truth = subspaces(size=60)
    data = with_gaps(data, 0.25)
    before = data.copy()
    model = SubspaceClustering(3).fit(data[:140])
    assert adjusted_rand_score(truth, np.r_[model.labels_, model.predict(data[140:])]) > 0.97
    np.testing.assert_array_equal(data, before)


def test_samples_beyond_the_graph_are_predicted(monkeypatch):
    monkeypatch.setattr(clustering, "_MOST_NODES", 90)
    data, truth = subspaces(size=100)
    assert adjusted_rand_score(truth, SubspaceClustering(3).fit_predict(data)) > 0.97


def test_a_given_rank_is_used():
    data, truth = subspaces()
    model = SubspaceClustering(3, rank=10).fit(data)
    assert (model.rank_, adjusted_rand_score(truth, model.labels_)) == (10, 1)


@pytest.mark.parametrize("data", [np.zeros((6, 4)), np.ones((6, 4)), np.eye(2)])
def test_degenerate_data_gives_finite_answers(data):
    model = SubspaceClustering().fit(data)
    assert np.isfinite(model.outlier_scores_).all()
    assert set(model.predict(data)) <= {0, 1}


def test_a_saved_model_predicts_the_same(tmp_path):
    data, _ = subspaces()
    model, new = SubspaceClustering(3).fit(data), with_gaps(data, 0.2)
    model.save(tmp_path / "model.manilr")
    np.testing.assert_array_equal(load(tmp_path / "model.manilr").predict(new), model.predict(new))


@pytest.mark.parametrize(
    ("settings", "data", "message"),
    [
        ({"n_clusters": 4}, np.eye(3), "n_samples=3"),
        ({"n_clusters": 0}, np.eye(3), "n_clusters"),
        ({"rank": 1.5}, np.eye(3), "rank"),
        ({}, [[1, 2], [np.nan, np.nan], [3, 1]], "Sample 1"),
        ({}, [[1, 2], [np.inf, 0], [3, 1]], "inf in row 1, column 0"),
    ],
)
def test_bad_input_is_named(settings, data, message):
    with pytest.raises(ValueError, match=message):
        SubspaceClustering(**settings).fit(data)


def test_motions_of_hopkins(data_dir):
    sequences = np.load(data_dir / "hopkins155" / "sequences.npz")
    scores = []
    for name in sorted(key for key in sequences if key.endswith(".tracks"))[::16]:
        truth = sequences[name.replace(".tracks", ".labels")]
        labels = SubspaceClustering(np.unique(truth).size).fit_predict(sequences[name])
        scores.append(adjusted_rand_score(truth, labels))
    assert np.mean(scores) > 0.9
