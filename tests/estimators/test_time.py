import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.signal import lfilter

import manilr
from manilr import LowRankImputer
from manilr.archive import read_archive, write_archive
from manilr.estimators.imputer import in_time, series

pytestmark = pytest.mark.filterwarnings("ignore:Low rank does not help")


def sensors(count=720, seed=0):
    """Hourly readings: a daily cycle, two shared weathers, each sensor's own drift, and noise."""
    rng, fixed = np.random.default_rng(seed), np.random.default_rng(0)
    weather = lfilter([0.3], [1, -0.95], rng.normal(size=(count, 2)), axis=0)
    drift = lfilter([0.1], [1, -0.95], rng.normal(size=(count, 6)), axis=0)
    day = 2 * np.sin(2 * np.pi * np.arange(count)[:, None] / 24 + fixed.uniform(0, 3, 6))
    values = rng.normal(day + weather @ fixed.normal(size=(2, 6)) + drift, 0.05)
    return pd.DataFrame(
        values, pd.date_range("2024-03-01", periods=count, freq="h"), list("abcdef")
    )


TRUTH = sensors()
BLACKOUTS = (np.arange(720) % 59 > 52)[:, None] & np.ones(6, bool)
TABLE = TRUTH.mask(BLACKOUTS)


def error(filled, holes=BLACKOUTS, truth=TRUTH):
    return np.sqrt(np.mean((np.asarray(filled, float) - np.asarray(truth))[holes] ** 2))


@pytest.fixture(scope="module")
def model():
    return LowRankImputer(time="index").fit(TABLE)


def test_a_blackout_is_filled_from_both_sides_and_from_the_period(model):
    filled, std = model.transform(TABLE, return_std=True)
    assert model.period_ == pd.Timedelta("24h") and error(filled) < 0.8 * error(TABLE.interpolate())
    assert 0.8 < np.mean((abs(filled - TRUTH) < 1.645 * std).to_numpy()[BLACKOUTS]) < 0.97
    inside = std.to_numpy()[53:59]
    assert np.all(inside[2:4].min(axis=0) > 1.15 * inside[[0, -1]].max(axis=0))
    pd.testing.assert_frame_equal(filled.mask(BLACKOUTS), TABLE)


def test_the_report_hides_gaps_like_the_real_ones_and_compares_with_interpolation(model):
    report = np.sqrt((model.report_**2).mean())
    assert report.rmse == pytest.approx(error(model.transform(TABLE)), rel=0.3)
    assert report.interpolation_rmse == pytest.approx(error(TABLE.interpolate()), rel=0.3)


def test_without_time_an_outage_gets_a_warning_and_an_honest_report():
    with pytest.warns(UserWarning, match='72 of them have no reading.*time="index"'):
        plain = LowRankImputer().fit(TABLE)
    assert np.sqrt(np.mean(plain.report_.rmse**2)) == pytest.approx(
        error(plain.transform(TABLE)), rel=0.3
    )
    assert plain.period_ is None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        LowRankImputer().fit(TABLE.sample(frac=1, random_state=0))
    assert not any("time" in str(x.message) for x in caught)


def test_a_sensors_own_drift_informs_its_short_outages():
    holes = (np.random.default_rng(0).random((240, 6)) < 0.1).repeat(3, axis=0)
    table = TRUTH.mask(holes)
    found = error(LowRankImputer(time="index", holdout=0).fit_transform(table), holes)
    alone = LowRankImputer(holdout=0).fit(TRUTH).transform(table)
    assert found < 0.5 * min(error(alone, holes), error(table.interpolate().bfill(), holes))


@pytest.mark.parametrize(
    "spell",
    [
        lambda t: {"when": t},
        lambda t: {"when": t.tz_localize("UTC").tz_convert("Europe/Rome")},
        lambda t: {"when": t.strftime("%d/%m/%Y %H:%M")},
        lambda t: {"date": t.strftime("%m/%d/%Y"), "clock": t.strftime("%H:%M")},
        lambda t: {"x": np.arange(len(t)) / 24},
    ],
)
def test_rows_in_any_order_with_a_column_of_times(model, spell):
    when, order = spell(TABLE.index), np.random.default_rng(0).permutation(len(TABLE))
    table = TABLE.reset_index(drop=True).assign(**when).iloc[order]
    filled = LowRankImputer(time=list(when), holdout=0).fit_transform(table)
    pd.testing.assert_frame_equal(filled[list(when)], table[list(when)])
    np.testing.assert_allclose(filled[TABLE.columns], model.transform(TABLE).iloc[order], atol=1e-3)


def test_arrays_and_polars_frames(model):
    wanted, cells = model.transform(TABLE), np.column_stack([np.arange(720) * 5, TABLE])
    found = LowRankImputer(time=0, period=120, holdout=0).fit_transform(cells)
    np.testing.assert_allclose(found, np.column_stack([cells[:, 0], wanted]), atol=1e-3)
    frame = pl.DataFrame(
        {"at": TABLE.index.to_numpy()} | {k: x.to_numpy() for k, x in TABLE.items()}
    )
    found = LowRankImputer(time="at", period="1D", holdout=0).fit_transform(frame)
    np.testing.assert_allclose(found.drop("at").to_numpy(), wanted, atol=1e-3)


def test_uneven_times_beat_row_numbers_and_interpolation():
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 719, 600))
    truth = np.column_stack([np.interp(times, range(720), x) for _, x in TRUTH.items()])
    holes = (rng.random((600, 1)) < 0.15) & np.ones(6, bool)
    table = pd.DataFrame(np.where(holes, np.nan, truth), times)
    uneven = LowRankImputer(time="index", holdout=0).fit(table)
    numbered = LowRankImputer(time="index", holdout=0).fit_transform(table.to_numpy())
    found, lines = uneven.transform(table), table.interpolate("index").bfill()
    assert uneven.period_ == pytest.approx(24, abs=0.05)
    assert error(found, holes, truth) < min(error(x, holes, truth) for x in (lines, numbered))


def test_new_rows_are_filled_at_their_own_phase_even_if_only_numbered(model):
    truth = sensors(seed=1)[11:]
    table, holes = truth.mask(BLACKOUTS[11:]), BLACKOUTS[11:]
    dated = model.transform(table.shift(freq="100D"))
    numbered = (
        LowRankImputer(time="index", holdout=0).fit(TABLE.to_numpy()).transform(table.to_numpy())
    )
    assert error(dated, holes, truth) < 0.9 * error(table.interpolate(), holes, truth)
    np.testing.assert_allclose(numbered, dated, atol=1e-3)
    assert np.isfinite(model.transform(table[42:43])).all(axis=None)  # one empty row


def test_draws_are_paths_with_the_stated_spread(model):
    filled, std = (x.to_numpy()[53:59] for x in model.transform(TABLE[:100], return_std=True))
    draws = (np.array([x[53:59] for x in model.sample(TABLE[:100], 60)]) - filled) / std
    assert draws.std() == pytest.approx(1, abs=0.15) and np.mean(draws[:, 2] * draws[:, 3]) > 0.5


def test_time_and_types_work_together():
    counts = np.random.default_rng(0).poisson(np.exp(1 + TRUTH.a / 3))
    truth = TRUTH.assign(door=np.where(TRUTH.b > 0, "open", "shut"), visitors=counts)
    holes = BLACKOUTS[:, 0] & (np.arange(720) % 59 > 56)
    table = truth.astype({"visitors": "Int64"}).mask(holes[:, None] & np.ones(8, bool))
    model = LowRankImputer(time="index", types="auto").fit(table)
    filled = model.transform(table)
    assert filled.dtypes.equals(table.dtypes) and filled.visitors.min() >= 0
    assert np.mean((filled.door == truth.door)[holes]) > 0.85
    assert model.report_.neighbour_accuracy.notna().tolist() == [False] * 6 + [True, False]


def test_spikes_beside_a_gap_do_not_leak_into_it():
    rng = np.random.default_rng(0)
    holes = rng.random(TRUTH.shape) < 0.15
    table = (TRUTH + 4 * (rng.random(TRUTH.shape) < 0.02)).mask(holes)
    robust, plain = (
        error(LowRankImputer(time="index", holdout=0, robust=x).fit_transform(table), holes)
        for x in (True, False)
    )
    assert robust < 0.6 * plain


def test_a_long_table_is_learned_from_stretches_and_filled_in_windows(model, monkeypatch):
    whole = model.transform(TABLE, return_std=True)
    monkeypatch.setattr(series, "_MOST_NUMBERS", 1)
    monkeypatch.setattr(series, "_MARGIN", 58)
    np.testing.assert_allclose(model.transform(TABLE, return_std=True), whole, atol=0.01)
    monkeypatch.setattr(in_time, "_FITTED_ROWS", 400)
    found = LowRankImputer(time="index", holdout=0).fit_transform(TABLE)
    assert error(found) < 1.15 * error(whole[0])


def test_one_series_a_constant_and_a_handful_of_rows():
    line = pd.DataFrame({"x": np.arange(60.0) + 0.5, "same": 3.0})
    table = line.mask((np.arange(60) % 9 == 4)[:, None] & [True, True])
    for some in (table, table[["x"]], table[:7]):
        filled = LowRankImputer(time="index").fit_transform(some)
        np.testing.assert_allclose(filled, line.loc[some.index, some.columns], atol=0.7)


def test_a_saved_model_answers_the_same_and_a_damaged_one_is_refused(model, tmp_path):
    model.set_params(period=pd.Timedelta("1D")).save(tmp_path / "m")
    twin = manilr.load(tmp_path / "m")
    assert twin.period_ == model.period_ and twin.period == model.period
    np.testing.assert_allclose(twin.transform(TABLE, True), model.transform(TABLE, True))
    np.testing.assert_allclose(twin.sample(TABLE, 1), model.sample(TABLE, 1))
    pd.testing.assert_frame_equal(twin.report_, model.report_)
    file = read_archive(tmp_path / "m")
    arrays = file.arrays | {"series.start": np.eye(1)}
    write_archive(tmp_path / "m", file.kind, settings=file.settings | {"shapes": {}}, arrays=arrays)
    with pytest.raises(ValueError, match="disagree in size"):
        manilr.load(tmp_path / "m")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "hour"}, "not 'hour'"),
        ({"period": 24}, "period needs time"),
        ({"time": "index", "period": "daily"}, "a duration such as"),
        ({"time": "index", "period": "1h"}, "at least two steps"),
        ({"time": "index", "loss": "huber"}, "default loss"),
        ({"time": "a"}, "72 have none"),
        ({"time": "site"}, "'north', which cannot be read as a time"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        LowRankImputer(**options).fit(TABLE.assign(site="north"))


def test_doubtful_times_are_named(model):
    with pytest.raises(ValueError, match="numbers, and were dates"):
        model.transform(TABLE.reset_index(drop=True))
    with pytest.warns(UserWarning, match="only 50 different times"):
        LowRankImputer(time="index", holdout=0).fit(pd.concat([TRUTH[:50]] * 2))
    with pytest.warns(UserWarning, match="span fewer than two"):
        LowRankImputer(time="index", period="7D", holdout=0).fit(TRUTH[:50])
