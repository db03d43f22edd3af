"""Data far from zero or from 1 in size: as a whole, or in one column."""

import numpy as np
import pytest
from references import relative_error

import manilr

RNG = np.random.default_rng(1)
TRUTH = RNG.normal(size=(160, 3)) @ RNG.normal(size=(3, 40))
NOISE = 0.1 * RNG.normal(size=TRUTH.shape)
OUTLIERS = 10.0 * (RNG.random(TRUTH.shape) < 0.03)
GAPS = RNG.random(TRUTH.shape) < 0.2


def raised(level, errors=0):
    """The truth with column 2 at this level, and the data."""
    truth = TRUTH + level * (np.arange(40) == 2)
    return truth, np.where(GAPS, np.nan, truth + errors)


def error_in_gaps(found, truth, rows=slice(None)):
    return np.sqrt(np.mean((np.asarray(found) - truth[rows])[GAPS[rows, 2], 2] ** 2))


def test_complete_fills_a_noiseless_column_at_its_own_level():
    truth, data = raised(50)
    assert error_in_gaps(manilr.complete(data).matrix, truth) < 1e-3


def test_a_plain_fit_says_that_it_cannot():
    with pytest.warns(UserWarning, match="cannot determine the gaps in column 2: a component"):
        result = manilr.complete(raised(50)[1], manifold="fixed-rank")
    std = result.predict([np.argmax(GAPS[:, 2])] * 2, [2, 3], return_std=True)[1]
    assert std[0] > 1 and std[1] < 1e-6


def test_decompose_fills_a_column_that_has_a_component_to_itself():
    truth, data = raised(5, NOISE + OUTLIERS)
    result = manilr.decompose(data[:130])
    # That component also takes in the column's own outliers, which blurs its level.
    assert error_in_gaps(result.matrix, truth, slice(130)) < 1
    assert error_in_gaps(manilr.fold_in(result, data[130:]).matrix, truth, slice(130, None)) < 1


def test_decompose_warns_of_a_far_column_and_offsets_reach_it():
    truth, data = raised(1013, NOISE + OUTLIERS)
    with pytest.warns(UserWarning, match="Nearly every cell of column 2 counts as an outlier"):
        manilr.decompose(data)
    assert error_in_gaps(manilr.decompose(data, offsets=True).matrix, truth) < 0.1


def test_robust_pca_sets_a_far_level_aside(tmp_path):
    truth, data = raised(1013, NOISE + OUTLIERS)
    manilr.RobustPCA().fit(data[:130]).save(tmp_path / "model")
    model, new = manilr.load(tmp_path / "model"), slice(130, None)
    assert model.rank_ == 4 and error_in_gaps(model.low_rank_, truth, slice(130)) < 0.5
    assert error_in_gaps(model.decompose(data[new])[0], truth, new) < 0.5
    assert error_in_gaps(model.inverse_transform(model.transform(data[new])), truth, new) < 0.5


@pytest.mark.parametrize("mean, dtype", [(5000, np.float32), (1e5, np.float64)])
def test_noise_beside_a_large_mean_is_still_noise(mean, dtype):
    result = manilr.decompose((TRUTH + NOISE + mean).astype(dtype))
    assert np.mean(result.outliers != 0) < 0.01
    assert relative_error(result.matrix.toarray() - mean, TRUTH) < 0.05


def test_offsets_work_in_any_unit():
    results = [manilr.complete(unit * raised(0, NOISE)[1], offsets=True) for unit in (1, 1e40)]
    assert relative_error(results[1].matrix.toarray() / 1e40, results[0].matrix.toarray()) < 1e-3


@pytest.mark.filterwarnings("error")
def test_large_float32_values_overflow_nothing():
    result = manilr.decompose(np.float32(1e12 * raised(0, OUTLIERS)[1]))
    assert relative_error(result.matrix.toarray() / 1e12, TRUTH) < 1e-4


@pytest.mark.parametrize("unit, dtype", [(1e-20, np.float32), (1e-100, np.float64)])
def test_values_that_are_all_tiny_are_refused(unit, dtype):
    with pytest.raises(ValueError, match=f"too small for {dtype.__name__}"):
        manilr.decompose((unit * TRUTH).astype(dtype))
