import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import manilr
from manilr import plot
from manilr.datasets import make_low_rank

PLANTED = make_low_rank((60, 50), 3, outliers=0.05, random_state=0)


@pytest.fixture(autouse=True)
def offscreen():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def result():
    return manilr.decompose(PLANTED.data)


def drawn(ax):
    return np.concatenate([line.get_ydata() for line in ax.lines])


@pytest.mark.parametrize("measure", ["gradient_norm", "cost", "feasibility"])
def test_convergence_draws_every_step(result, measure):
    ax = plot.convergence(result, measure=measure, against="time")
    assert drawn(ax).tolist() == [getattr(step, measure) for step in result.history]


def test_rank_path_ends_with_the_rank_that_was_kept(result):
    ax = plt.subplots()[1]
    assert plot.rank_path(result, ax=ax) is ax
    assert drawn(ax).tolist() == [step.rank for step in result.history] + [3, 3]


def test_spectrum_agrees_with_a_dense_svd(result):
    wanted = np.linalg.svd(PLANTED.truth.toarray(), compute_uv=False)[:3]
    for matrix in (result, result.matrix, PLANTED.truth.toarray()):
        np.testing.assert_allclose(drawn(plot.spectrum(matrix))[:3], wanted, rtol=1e-5)


def test_only_a_wide_spectrum_gets_a_logarithmic_axis():
    narrow, wide = (plot.spectrum(np.diag([5.0, last])) for last in (4, 0.01))
    assert (narrow.get_yscale(), narrow.get_ylim()[0], wide.get_yscale()) == ("linear", 0, "log")


def test_missingness_shows_each_cell_of_a_small_table():
    frame = pd.DataFrame({"$a": [1, None, 0], "b": ["x", "y", None]})
    ax = plot.missingness(frame)
    ax.figure.canvas.draw()
    assert ax.images[0].get_array().tolist() == [[1, 1], [0, 1], [1, 0]]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["$a", "b"]


def test_a_huge_matrix_is_never_made_dense():
    size = 10**6
    data = scipy.sparse.coo_array(([0.0, 2.0], ([0, size - 1], [0, 5])), (size, size))
    shares = plot.missingness(data).images[0].get_array()
    assert np.argwhere(shares).tolist() == [[0, 0], [399, 0]]
    ones = manilr.LowRank(np.ones((size, 1)), np.ones((size, 1)))
    axes = plot.decomposition(manilr.Result(ones, 0, True, "", manilr.losses.Squared()), data)
    assert [ax.images[0].get_array().count() for ax in axes] == [1, 400 * 400]


def test_the_panels_of_a_decomposition_add_up(result):
    data, clean, outliers = (
        ax.images[0].get_array() for ax in plot.decomposition(result, PLANTED.data)
    )
    np.testing.assert_allclose(clean + outliers, data, atol=1e-4)
    np.testing.assert_allclose(outliers, PLANTED.outliers, atol=1e-4)


def test_mistakes_are_named(result):
    with pytest.raises(ValueError, match="gaps"):
        plot.spectrum([[1.0, np.nan]])
    with pytest.raises(ValueError, match="gaps"):
        plot.spectrum(np.ma.masked_equal([[1.0, -200]], -200))
    with pytest.raises(ValueError, match="'speed'"):
        plot.convergence(result, measure="speed")
    with pytest.raises(ValueError, match="history"):
        plot.rank_path(result.matrix)
    with pytest.raises(ValueError, match="shape"):
        plot.decomposition(result, PLANTED.data.T)


def test_a_series_has_its_band_where_it_was_filled():
    times = pd.date_range("2024", periods=120, freq="h")
    waves = np.random.default_rng(0).normal(np.sin(np.arange(120)[:, None] / [3, 5]), 0.05)
    table = pd.DataFrame(waves, times, ["a $x$", "b"])
    table.iloc[50:56, 1] = np.nan
    imputer = manilr.LowRankImputer(time="index", holdout=0).fit(table)
    filled, std = imputer.transform(table, return_std=True)
    first, second = plot.series(imputer, table[::-1], level=0.95)
    assert (first.get_ylabel(), second.get_ylabel()) == ("b", "a $x$")
    np.testing.assert_array_equal(first.lines[1].get_xdata(), times)
    np.testing.assert_allclose(first.lines[1].get_ydata()[49:57], filled.b[49:57])
    top = first.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx((filled + 1.96 * std).b[49:57].max(), abs=1e-3)
    assert len(plot.series(imputer, table, "b", rows=slice(40, 60))[0].lines[0].get_xdata()) == 20
    with pytest.raises(ValueError, match="'c' is not a column"):
        plot.series(imputer, table, "c")
