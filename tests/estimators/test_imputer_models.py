"""What one subspace got wrong: sums, clusters, short tables, ranges, reports and pooled draws."""

import tracemalloc

import numpy as np
import pytest
from scipy import special, stats
from sklearn.datasets import load_digits
from sklearn.impute import KNNImputer

from manilr import LowRankImputer, complete, load
from manilr.archive import read_archive, write_archive
from manilr.estimators.imputer import parts, selection

pytestmark = pytest.mark.filterwarnings("ignore:Low rank does not help")


def holed(truth, share=0.2, seed=0):
    return np.where(np.random.default_rng(seed).random(truth.shape) < share, np.nan, truth)


def rmse(filled, truth, table):
    return np.sqrt(np.mean((filled - truth)[np.isnan(table)] ** 2))


@pytest.mark.parametrize(
    ("count", "share", "types"), [(9, 0.5, None), (20, 0.3, None), (9, 0.3, "auto")]
)
def test_a_total_settles_its_parts(count, share, types):
    rng = np.random.default_rng(0)
    shares = rng.lognormal(0, 0.7, (400, count))
    truth, rows = np.column_stack([shares, shares.sum(axis=1)]), np.arange(int(400 * share))
    table = truth.copy()
    table[rows, rng.integers(count + 1, size=len(rows))] = np.nan
    assert rmse(LowRankImputer(types=types).fit_transform(table), truth, table) < 0.02


@pytest.mark.parametrize(("seed", "holdout"), [(0, 0.1), (1, 0.1), (2, 0)])
def test_a_short_wide_table_is_filled_as_complete_fills_it(seed, holdout):
    rng, units = np.random.default_rng(seed), np.geomspace(1, 1e6, 300)
    truth = rng.normal(size=(8, 2)) @ rng.normal(size=(2, 300)) + rng.normal(0, 0.1, (8, 300))
    table = holed(truth, seed=seed)
    filled = LowRankImputer(holdout=holdout).fit_transform(table * units) / units
    assert rmse(filled, truth, table) < 1.15 * rmse(complete(table).matrix.toarray(), truth, table)


def test_fills_and_draws_stay_in_each_columns_evident_range():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(600, 1)) + 0.3 * rng.normal(size=(600, 5))
    amount, children, flag = np.exp(z[:, 0]), np.clip(np.round(1 + z[:, 1]), 0, 3), z[:, 2] > 0
    table = holed(
        np.column_stack([amount, children, flag, np.minimum(90 + 10 * z[:, 3], 100), z[:, 4]])
    )
    table[0, :4], table[0, 4], table[1, :4], table[1, 4] = np.nan, -5, np.nan, 5
    imputer = LowRankImputer(rank=2).fit(table)
    for filled in (imputer.transform(table), *imputer.sample(table, 2)):
        assert filled[:, 0].min() > 0
        assert filled[:2, 1:3].tolist() == [[0, 0], [3, 1]] and filled[1, 3] == 100
    assert imputer.set_params(min_value=-np.inf).transform(table)[0, :3].max() < 0


@pytest.fixture(scope="module")
def planes():
    """Rows near four planes, which together span all six columns; and a model of them."""
    rng = np.random.default_rng(0)
    groups = [
        rng.normal(size=(250, 2)) @ rng.normal(size=(2, 6)) + rng.normal(size=6) for _ in range(4)
    ]
    truth = np.vstack(groups) + rng.normal(0, 0.05, (1000, 6))
    return truth, holed(truth), LowRankImputer().fit(holed(truth))


def test_a_mixture_fits_a_union_of_planes(planes):
    truth, table, imputer = planes
    filled, std = imputer.transform(table, return_std=True)
    single = LowRankImputer(rank=6).fit_transform(table)
    assert rmse(filled, truth, table) < 0.5 * rmse(single, truth, table)
    assert np.mean((abs(filled - truth) < 1.96 * std)[np.isnan(table)]) > 0.93
    assert np.mean(std[np.isnan(table)] ** 2) < 3 * rmse(filled, truth, table) ** 2
    np.testing.assert_allclose(imputer.transform(table[7:8]), filled[7:8], atol=1e-9)
    assert rmse(np.mean(imputer.sample(table, 20), axis=0), truth, table) < 1.2 * rmse(
        filled, truth, table
    )


def test_digits_beat_the_nearest_neighbours():
    truth = load_digits().data[:900]
    table = holed(truth)
    ours, theirs = (x.fit_transform(table) for x in (LowRankImputer(), KNNImputer()))
    assert rmse(ours, truth, table) < rmse(theirs, truth, table)


def test_a_saved_mixture_answers_alike_and_a_cut_one_is_refused(planes, tmp_path):
    _, table, imputer = planes
    imputer.save(tmp_path / "model")
    twin, old = load(tmp_path / "model"), read_archive(tmp_path / "model")
    np.testing.assert_allclose(
        twin.transform(table, True), imputer.transform(table, True), atol=1e-9
    )
    np.testing.assert_allclose(twin.sample(table, 2), imputer.sample(table, 2), atol=1e-9)
    assert "mixtures.means" in old.arrays
    for name in (name for name, array in old.arrays.items() if array.size):
        cut = old.arrays | {name: old.arrays[name][..., :-1]}
        write_archive(
            tmp_path / "cut", old.kind, settings=old.settings | {"shapes": {}}, arrays=cut
        )
        with pytest.raises(ValueError, match="damaged"):
            load(tmp_path / "cut")


@pytest.mark.parametrize("rank", ["auto", 4])
def test_a_tall_table_is_fitted_on_a_sample_and_filled_in_parts(rank, monkeypatch):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(60_000, 4)) @ rng.normal(size=(4, 20)) + rng.normal(
        0, 0.1, (60_000, 20)
    )
    table = holed(truth, 0.1)
    monkeypatch.setattr(selection, "_MOST_CELLS", 40_000)
    whole = (imputer := LowRankImputer(rank).fit(table)).transform(table, return_std=True)
    monkeypatch.setattr(parts, "_MOST_NUMBERS", 2**17)
    tracemalloc.start()
    filled = imputer.transform(table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * table.nbytes and rmse(filled, truth, table) < 0.125
    np.testing.assert_allclose(imputer.transform(table, return_std=True), whole, atol=1e-9)


@pytest.mark.filterwarnings("ignore:The rows seem to follow")
@pytest.mark.parametrize("gaps", ["blackouts", "one device", "scattered", "one column"])
def test_the_reports_hidden_cells_are_like_the_real_gaps(gaps):
    rng = np.random.default_rng(0)
    truth = np.repeat(rng.normal(size=(3000, 2)), 4, axis=1) + rng.normal(0, 0.1, (3000, 8))
    rows, width = rng.random((3000, 1)) < 0.1, {"one device": 4, "one column": 1}.get(gaps, 8)
    table = (
        holed(truth, 0.3)
        if gaps == "scattered"
        else np.where(rows & (np.arange(8) < width), np.nan, truth)
    )
    imputer = LowRankImputer().fit(table)
    reported = np.sqrt(np.mean(imputer.report_.rmse[:width] ** 2))
    assert reported == pytest.approx(rmse(imputer.transform(table), truth, table), rel=0.25)
    assert (imputer.report_.rmse[width:] < 0.2).all()


def test_the_report_is_of_the_rows_in_which_the_holes_are():
    rng = np.random.default_rng(0)
    load = rng.normal(size=(4000, 1))
    truth = np.hstack([load + np.exp(load / 1.5) * rng.normal(0, 0.3, (4000, 5)), load])
    holes = (rng.random(truth.shape) < 0.6 * special.expit(2 * load - 1)) & (np.arange(6) < 5)
    imputer = LowRankImputer(rank=1).fit(table := np.where(holes, np.nan, truth))
    reported = np.sqrt(np.mean(imputer.report_.rmse[:5] ** 2))
    assert reported == pytest.approx(rmse(imputer.transform(table), truth, table), rel=0.2)


def pooled_intervals(copies):
    """Of a regression of the last column on the others, by Rubin's rules."""
    fits, variances = [], []
    for copy in copies:
        x, y = np.column_stack([copy[:, :-1], np.ones(len(copy))]), copy[:, -1]
        fit, (squares,), *_ = np.linalg.lstsq(x, y)
        fits.append(fit)
        variances.append(np.diag(np.linalg.inv(x.T @ x)) * squares / (len(y) - len(fit)))
    between = (1 + 1 / len(fits)) * np.var(fits, axis=0, ddof=1)
    total = np.mean(variances, axis=0) + between
    half = stats.t.ppf(0.975, (len(fits) - 1) * (total / between) ** 2) * np.sqrt(total)
    return np.mean(fits, axis=0)[:-1], half[:-1]


def regression_with_gaps(count, seed, flag=False):
    rng, slopes = np.random.default_rng(seed), np.array([1, -1, 0.5, 0])
    x = np.sqrt(0.5) * (rng.normal(size=(count, 4)) + rng.normal(size=(count, 1)))
    x[:, 0] = x[:, 0] > 0.3 if flag else x[:, 0]
    y = x @ slopes + rng.normal(size=count)
    x[rng.random(x.shape) < special.expit(stats.zscore(y) - 1)[:, None]] = np.nan
    return np.column_stack([x, y]), slopes


def test_pooled_intervals_cover():
    covered = []
    for seed in range(60):
        table, slopes = regression_with_gaps(500, seed)
        centres, halves = pooled_intervals(LowRankImputer(holdout=0).fit(table).sample(table, 5))
        covered.append(abs(centres - slopes) < halves)
    assert np.mean(covered) >= 0.92 and np.mean(covered, axis=0).min() >= 0.88


@pytest.mark.parametrize("flag", [False, True])
def test_pooled_estimates_are_unbiased_on_many_rows(flag):
    table, slopes = regression_with_gaps(60_000, 0, flag)
    centres, _ = pooled_intervals(LowRankImputer().fit(table).sample(table, 3))
    np.testing.assert_allclose(centres, slopes, atol=0.025)
