import numpy as np
import pytest

from manilr.datasets import make_low_rank


def test_it_plants_what_was_asked():
    settings = {"oversampling": 1.5, "condition": 100, "outliers": 0.1, "random_state": 0}
    planted = make_low_rank((300, 200), 3, **settings)
    entries, truth = planted.data.tocoo(), planted.truth.toarray()
    values = np.linalg.svd(truth, compute_uv=False)
    assert values[0] / values[2] == pytest.approx(100)
    assert entries.nnz == pytest.approx(1.5 * 3 * 497, rel=0.03)
    assert min(np.bincount(entries.row).min(), np.bincount(entries.col).min()) > 3
    assert planted.outliers.nnz == round(0.1 * entries.nnz)
    clean = (planted.data - planted.outliers)[entries.row, entries.col]
    np.testing.assert_allclose(clean, truth[entries.row, entries.col], atol=1e-12)
    assert (make_low_rank((300, 200), 3, **settings).data != planted.data).nnz == 0


def test_the_error_is_relative_over_all_cells():
    planted, other = (make_low_rank((30, 20), 2, random_state=seed) for seed in (0, 1))
    expected = np.linalg.norm(other.data - planted.data) / np.linalg.norm(planted.data)
    assert planted.error(other.truth) == pytest.approx(expected)
    assert planted.error(other.data) == pytest.approx(expected)
