"""The sparse passes at every padded width, on rows that are empty, short and long."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import manilr
from manilr.kernels.threads import using_threads
from manilr.losses import Huber, Squared


def ragged(dtype, lengths=(0, 1, 300, 0, 17, 2, 0), width=40):
    """Unsorted entries, with repeated cells."""
    rng = np.random.default_rng(0)
    rows = rng.permutation(np.repeat(np.arange(len(lengths)), lengths))
    cols, values = rng.integers(width, size=rows.size), rng.standard_normal(rows.size, dtype)
    return rows, cols, values, (len(lengths), width)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rank", [0, 1, 8, 9, 16, 17, 24, 25, 33, 48, 49, 64, 65, 150])
def test_each_pass_agrees_with_numpy(rank, dtype):
    rows, cols, values, shape = ragged(dtype)
    data, rng = manilr.observe_entries(rows, cols, values, shape), np.random.default_rng(1)
    left, right, d_left, d_right = (rng.standard_normal((k, rank), dtype) for k in shape * 2)

    def sample(a, b):
        return (a[rows] * b[cols]).sum(axis=1, dtype=np.float64)

    def close(found, expected):
        size = np.abs(expected).max(initial=0)
        assert_allclose(found, expected, rtol=0, atol=100 * np.finfo(dtype).eps * size)

    e = sample(left, right) - values
    for loss, cap in ((Squared(), np.inf), (Huber(2.0), 2.0)):
        misfit, slopes = data.misfit(loss, left, right), np.clip(e, -cap, cap)
        matrix = scipy.sparse.coo_array((slopes, (rows, cols)), shape)
        close(misfit.value, slopes @ (e - slopes / 2))
        found = *misfit.gradient[:2], *misfit.products(d_left, d_right)
        expected = matrix @ right, matrix.T @ left, matrix @ d_right, matrix.T @ d_left
        for pair in zip(found, expected, strict=True):
            close(*pair)
    a, b = sample(d_left, right) + sample(left, d_right), sample(d_left, d_right)
    close(data.line((left, right), (d_left, d_right), False), [e @ a, e @ b, a @ a, a @ b, b @ b])


def test_a_rough_line_is_near_the_exact_one_on_any_number_of_threads():
    rng = np.random.default_rng(2)
    rows, cols, values, shape = ragged(np.float64, rng.integers(0, 300, 2000), 900)
    data = manilr.observe_entries(rows, cols, values, shape)
    pair = tuple(rng.standard_normal((k, 12)) for k in shape)
    with using_threads(1):
        exact, rough = (data.line(pair, pair, flag) for flag in (False, True))
    assert_allclose(rough, exact, rtol=0.05)
    with using_threads(3):
        assert_allclose(data.line(pair, pair, True), rough, rtol=1e-12)


def test_repeated_cells_add_their_weights_in_the_curvature():
    rows, cols, values, shape = ragged(np.float64)
    for weights in (None, np.abs(values)):
        totals = np.bincount(rows * shape[1] + cols, weights)
        data = manilr.observe_entries(rows, cols, values, shape, weights=weights)
        assert data.lipschitz == pytest.approx(totals.max())
