"""A fit costs what its entries do, whatever shape is declared around them."""

import numpy as np
import pytest
import scipy.sparse

import manilr
from manilr.datasets import make_low_rank

SHAPE = (60_000, 9000)
ROWS, COLUMNS = np.arange(60) * 997 + 3, np.arange(40) * 211 + 1


def both(noise, outliers=0):
    """The same entries, packed and spread over a vast matrix."""
    planted = make_low_rank((60, 40), 2, noise=noise, outliers=outliers, random_state=0)
    data = np.asarray(planted.data)
    rows, columns = np.nonzero(np.random.default_rng(0).random(data.shape) < 0.7)
    values = data[rows, columns]
    packed = manilr.observe_entries(rows, columns, values)
    return packed, manilr.observe_entries(ROWS[rows], COLUMNS[columns], values, SHAPE)


@pytest.mark.parametrize("noise, offsets", [(0, False), (0.1, True)])
def test_empty_lines_change_no_prediction(noise, offsets):
    packed, vast = both(noise)
    expected = manilr.complete(packed, offsets=offsets)
    with pytest.warns(UserWarning, match=r"rows 0, 1, 2, 4, 5 and 59,935 more"):
        found = manilr.complete(vast, offsets=offsets)
    assert found.matrix.shape == SHAPE and found.rank == 2
    cells = np.indices((60, 40)).reshape(2, -1)
    means, stds = found.predict(ROWS[cells[0]], COLUMNS[cells[1]], return_std=True)
    np.testing.assert_allclose((means, stds), expected.predict(*cells, True), atol=0.01)
    means, stds = found.predict([0, 59_999], COLUMNS[0], return_std=True)
    assert means[0] == means[1] and stds.min() > 0.3


@pytest.mark.filterwarnings("ignore:The data cannot determine")
def test_outliers_keep_their_places():
    packed, vast = both(0, outliers=0.02)
    expected, found = (manilr.decompose(data).outliers for data in (packed, vast))
    assert found.shape == SHAPE and found.nnz == expected.nnz > 10
    np.testing.assert_allclose(found[ROWS][:, COLUMNS].toarray(), expected.toarray(), atol=1e-3)


@pytest.mark.parametrize("shape", [(20_000_000, 5), (5, 20_000_000)])
def test_a_vast_shape_with_few_entries_is_refused(shape):
    entries = scipy.sparse.coo_array((np.ones(5), (range(5), range(5))), shape)
    with pytest.raises(ValueError, match=r"too large for 5 entries.*number them from 0"):
        manilr.complete(entries)
