import numpy as np
import pandas as pd
import pytest
from scipy.linalg import subspace_angles

import manilr
from manilr import RobustPCA


def stream(count, width=60, rank=3, speed=0.0, noise=0.01, seed=0):
    """Rows with 30 % missing and 10 % outliers, whose subspace turns by `speed` radians a row.
    Also the clean rows, and each one's basis."""
    rng = np.random.default_rng(seed)
    start, end = np.linalg.qr(rng.normal(size=(width, 2 * rank)))[0].T.reshape(2, rank, width)
    angles = speed * np.arange(count)[:, None, None]
    bases = np.cos(angles) * start + np.sin(angles) * end
    clean = np.einsum("ik,ikj->ij", rng.normal(size=(count, rank)), bases) * (width / rank) ** 0.5
    rows = clean + rng.normal(0, noise, clean.shape)
    rows += rng.uniform(-10, 10, rows.shape) * (rng.random(rows.shape) < 0.1)
    return np.where(rng.random(rows.shape) < 0.3, np.nan, rows), clean, bases


def fed(model, rows, batch):
    for start in range(0, len(rows), batch):
        model.partial_fit(rows[start : start + batch])
    return model


def angle(model, basis):
    return subspace_angles(model.components_.T, basis.T).max()


def test_it_follows_a_subspace_through_a_right_angle():
    rows, clean, bases = stream(1200, speed=np.pi / 2400)
    model = fed(RobustPCA(3), rows, 50)
    assert model.rank_ == 3 and angle(model, bases[-1]) < 0.06
    assert np.sqrt(np.mean((model.decompose(rows[-10:])[0] - clean[-10:]) ** 2)) < 0.08


def test_a_still_subspace_is_learned_about_as_well_as_by_one_fit():
    rows, _, bases = stream(1500, noise=0.1)
    online, whole = fed(RobustPCA(), rows, 100), RobustPCA().fit(rows)
    assert online.rank_ == 3 and angle(online, bases[0]) < 1.5 * angle(whole, bases[0])
    assert online._model.noise == pytest.approx(0.1, rel=0.15)


def test_rows_may_come_one_at_a_time_from_the_first():
    rows, clean, bases = stream(170, width=30, rank=2)
    model = fed(RobustPCA(), rows, 1)
    assert model.rank_ == 2 and angle(model, bases[0]) < 0.01
    np.testing.assert_allclose(model.low_rank_, clean[-1:], atol=0.03)
    np.testing.assert_allclose(model.sparse_, np.nan_to_num(rows - clean)[-1:], atol=0.06)


def test_it_goes_on_from_a_fit_and_finds_another_rank():
    rows, _, bases = stream(300, rank=4, seed=1)
    model = fed(RobustPCA().fit(stream(120, rank=2)[0]), rows, 30)
    assert model.rank_ == 4 and angle(model, bases[0]) < 0.01


def test_wrong_rows_and_empty_ones_do_not_move_it():
    rows, _, bases = stream(300)
    rows[120::10] = np.random.default_rng(0).normal(0, 100, (18, 60))
    rows[125::10] = np.nan
    model = fed(RobustPCA(), rows, 100).partial_fit(rows[125:126])
    assert angle(model, bases[0]) < 0.01


def test_a_saved_stream_goes_on_as_if_unbroken_and_does_not_grow(tmp_path):
    rows, clean, _ = stream(400, width=20, rank=2)
    units = np.geomspace(1e-2, 1e2, 20)
    frame = pd.DataFrame(rows * units + 1e3 * (np.arange(20) == 0)).add_prefix("c")
    model = fed(RobustPCA(), frame[:200], 100)
    model.save(tmp_path / "early")
    loaded = manilr.load(tmp_path / "early")
    np.testing.assert_allclose(loaded.components_, model.components_, atol=1e-12)
    fed(model, frame[200:], 100).save(tmp_path / "late")
    np.testing.assert_allclose(fed(loaded, frame[200:], 100).low_rank_, model.low_rank_)
    assert np.median(np.abs(model.low_rank_ / units - clean[300:])[:, 1:]) < 0.02
    assert (tmp_path / "late").stat().st_size < 1.1 * (tmp_path / "early").stat().st_size


def test_mistakes_are_named_and_change_nothing():
    rows = stream(100, width=20, rank=2)[0]
    model = RobustPCA().partial_fit(rows)
    before = model.low_rank_
    with pytest.raises(ValueError, match="20 features"):
        model.partial_fit(rows[:, :5])
    np.testing.assert_array_equal(model.low_rank_, before)
    with pytest.raises(ValueError, match="data's scale"):
        RobustPCA(loss="poisson").partial_fit(np.ones((5, 3)))
