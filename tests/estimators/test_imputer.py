import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from manilr import LowRankImputer
from manilr.datasets import make_low_rank

TRUTH = make_low_rank((400, 10), 2, noise=0.1, random_state=0).data
HOLES = np.random.default_rng(0).random(TRUTH.shape) < 0.2
TABLE = np.where(HOLES, np.nan, TRUTH)
TABLE.flags.writeable = False


def error(filled, truth=TRUTH, holes=HOLES):
    return np.sqrt(np.mean(((np.asarray(filled) - truth) / truth.std(axis=0))[holes] ** 2))


@pytest.fixture(scope="module")
def model():
    return LowRankImputer().fit(TABLE)


@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_contract():
    check_estimator(LowRankImputer())


def test_it_is_near_the_best_linear_fill(model):
    filled, best, covariance = model.transform(TABLE), TRUTH.copy(), np.cov(TRUTH.T)
    for row, gaps in zip(best, HOLES, strict=True):
        weights = np.linalg.solve(covariance[~gaps][:, ~gaps], covariance[~gaps][:, gaps])
        row[gaps] = row[~gaps] @ weights
    assert error(filled) < 1.05 * error(best)
    np.testing.assert_array_equal(filled[~HOLES], TRUTH[~HOLES])


def test_breast_cancer():
    truth = load_breast_cancer().data
    holes = np.random.default_rng(0).random(truth.shape) < 0.2
    filled = LowRankImputer(holdout=0).fit_transform(np.where(holes, np.nan, truth))
    assert error(filled, truth, holes) < 0.92 * 0.4276  # which IterativeImputer gets


def test_a_large_table_gets_no_more_components_than_help():
    truth = make_low_rank((2500, 40), 3, noise=0.2, random_state=0).data
    holes = np.random.default_rng(0).random(truth.shape) < 0.2
    model = LowRankImputer(holdout=0)
    filled = model.fit_transform(np.where(holes, np.nan, truth))
    noise = 0.2 * np.sqrt(np.mean(truth**2) / 1.04)
    assert model.rank_ <= 8 and np.std((filled - truth)[holes]) < 1.1 * noise


@pytest.mark.filterwarnings("ignore:Low rank does not help")
def test_the_rank_of_a_large_table_grows_while_that_helps():
    truth = load_digits().data[:800]
    holes = np.random.default_rng(0).random(truth.shape) < 0.2
    assert LowRankImputer().fit(np.where(holes, np.nan, truth)).rank_ > 16


def test_the_reports_fit_shortens_the_final_one():
    truth = make_low_rank((8000, 10), 4, noise=0.1, random_state=0).data
    holes = np.random.default_rng(0).random(truth.shape) < 0.2
    table = np.where(holes, np.nan, truth)
    table[30:, 0] = np.nan  # a thousand random rows would hardly see this column
    cold, warm = (LowRankImputer(holdout=share).fit(table) for share in (0, 0.1))
    assert warm.n_iter_ < cold.n_iter_
    errors = [error(x.transform(table), truth, np.isnan(table)) for x in (cold, warm)]
    assert errors[1] < 1.01 * errors[0]
    assert warm.report_.rmse[0] < warm.report_.mean_rmse[0] / 2


@pytest.mark.parametrize("holdout", [0, 0.1])
def test_an_exact_table_fills_rows_with_too_few_cells_sensibly(holdout):
    truth, rng = make_low_rank((1500, 12), 3, random_state=0).data, np.random.default_rng(0)
    few, most = (rng.random(truth.shape) < share for share in (0.1, 0.65))
    model = LowRankImputer(holdout=holdout).fit(np.where(few, np.nan, truth))
    assert error(model.transform(np.where(few, np.nan, truth)), truth, few) < 1e-6
    assert error(model.transform(np.where(most, np.nan, truth)), truth, most) < 0.5


def test_units_do_not_matter(model):
    scale, shift = np.geomspace(1e-8, 1e8, 10), np.geomspace(1e-6, 1e10, 10)
    filled = LowRankImputer().fit_transform(TABLE * scale + shift)
    np.testing.assert_allclose((filled - shift) / scale, model.transform(TABLE), atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"solver": "cg"}])
def test_a_row_alone_is_as_in_a_batch(options):
    model, batch = LowRankImputer(holdout=0, **options).fit(TRUTH), TABLE[:6].copy()
    batch[:, 3] = batch[5] = np.nan
    batch[0, 0] = 50
    alone = np.vstack([model.transform(row[None]) for row in batch])
    np.testing.assert_allclose(alone, model.transform(batch), atol=1e-8)
    np.testing.assert_allclose(alone[5], TRUTH.mean(axis=0), atol=0.05)


def test_a_frame_keeps_everything_but_its_holes(model):
    numbers = pd.DataFrame(TABLE, np.arange(400)[::-1] // 2, list("abcdefghij"))
    frame = numbers.astype({"a": "Float64", "b": np.float32}).assign(
        name=["=x", None] * 200,
        day=pd.date_range("2020-01-01", periods=400),
        id=2**63 - 1 - np.random.default_rng(0).permutation(400),
        flag=True,
        blank=np.nan,
        constant=[0.1, np.nan] * 200,
    )
    frame = frame[frame.columns[::-1]]
    before = frame.copy()
    with pytest.warns(UserWarning, match=r"\['blank'\]: they stay empty"):
        filled, std = LowRankImputer().fit(frame).transform(frame, return_std=True)
    pd.testing.assert_frame_equal(frame, before)
    others = ["name", "day", "id", "flag", "blank"]
    pd.testing.assert_frame_equal(filled[others], frame[others])
    assert filled.columns.equals(frame.columns) and filled.b.dtype == np.float32
    np.testing.assert_allclose(filled.constant, 0.1)
    assert error(filled[numbers.columns]) < 1.05 * error(model.transform(TABLE))
    np.testing.assert_array_equal(std[numbers.columns] > 0, HOLES)


def test_an_empty_column_of_an_array_keeps_its_place():
    table = np.insert(TABLE, 2, np.nan, axis=1)
    with pytest.warns(UserWarning, match=r"\[2\]: they are filled with 0"):
        filled = LowRankImputer().fit_transform(table)
    assert not filled[:, 2].any() and error(np.delete(filled, 2, axis=1)) < 0.3


@pytest.mark.parametrize(
    "convert",
    [
        np.asfortranarray,
        lambda x: x.tolist(),
        lambda x: np.ma.masked_array(np.nan_to_num(x, nan=np.inf), np.isnan(x)),
        lambda x: np.where(np.isnan(x), pd.NA, x),
        lambda x: pd.DataFrame(np.where(np.isnan(x), None, x)),
    ],
)
def test_other_containers_give_the_same(model, convert):
    found = LowRankImputer().fit_transform(convert(TABLE))
    np.testing.assert_allclose(np.asarray(found, float), model.transform(TABLE), atol=1e-9)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize(
    ("table", "wanted"),
    [
        ([[1.0], [np.nan], [3.0]], 2),
        ([[5, 5], [5, np.nan]], 5),
        ([[0, 0], [np.nan, 0], [np.nan, np.nan]], 0),
        ([[1, np.nan], [np.nan, 1]], 1),
    ],
)
def test_tiny_and_constant_tables(table, wanted, robust):
    filled = LowRankImputer(robust=robust).fit_transform(table)
    np.testing.assert_allclose(filled[np.isnan(table)], wanted, atol=1e-6)


def test_error_bars_and_draws_are_calibrated(model):
    filled, std = model.transform(TABLE, return_std=True)
    assert np.std((filled - TRUTH)[HOLES] / std[HOLES]) == pytest.approx(1, abs=0.1)
    draws = np.array(model.sample(TABLE, 60))
    assert np.mean(draws.std(axis=0)[HOLES] / std[HOLES]) == pytest.approx(1, abs=0.05)
    assert np.std((draws.mean(axis=0) - filled)[HOLES] / std[HOLES]) < 0.2
    assert (draws[:, ~HOLES] == TRUTH[~HOLES]).all()
    np.testing.assert_array_equal(model.sample(TABLE, 1)[0], draws[0])


def test_bounds_hold_for_the_holes_alone():
    frame = pd.DataFrame(TABLE, columns=list("abcdefghij"))
    model = LowRankImputer(min_value=-0.5, max_value={"b": 0.1}, holdout=0).fit(frame)
    for filled in (model.transform(frame), *model.sample(frame, 1)):
        assert filled.to_numpy()[HOLES].min() == -0.5
        assert filled.b[HOLES[:, 1]].max() == 0.1 < filled.a[HOLES[:, 0]].max()
        np.testing.assert_array_equal(filled.to_numpy()[~HOLES], TRUTH[~HOLES])


def test_integer_labels_are_names_and_not_positions():
    frame = pd.DataFrame(TABLE, columns=range(1, 11))
    model = LowRankImputer(min_value={1: 0}).fit(frame)
    filled = model.transform(frame).where(HOLES)
    assert filled[1].min() == 0 > filled[2].min()
    assert model.report_.index.tolist() == frame.columns.tolist()
    with pytest.raises(ValueError, match="fit's order"):
        model.transform(frame.iloc[:, ::-1])


def test_large_ids_with_holes_are_not_rounded():
    ids = pd.array([None, *range(2**60, 2**60 + 399)], "Int64")
    filled = LowRankImputer(holdout=0).fit_transform(
        pd.DataFrame(TABLE).add_prefix("c").assign(id=ids)
    )
    pd.testing.assert_extension_array_equal(filled.id.array, ids)


def test_the_report_needs_a_fit():
    with pytest.raises(NotFittedError):
        _ = LowRankImputer().report_


def test_the_robust_option_ignores_gross_errors(model):
    spoiled = TABLE + 30 * (np.random.default_rng(1).random(TABLE.shape) < 0.03)
    filled = LowRankImputer(robust=True, holdout=0).fit_transform(spoiled)
    assert error(filled) < 1.2 * error(model.transform(TABLE))
    assert error(filled) < error(LowRankImputer(holdout=0).fit_transform(spoiled)) / 2
    np.testing.assert_array_equal(filled[~HOLES], spoiled[~HOLES])


def test_the_report_finds_the_column_that_low_rank_cannot_help():
    noise = np.where(HOLES[:, 0], np.nan, np.random.default_rng(1).normal(0, 7, 400))
    with pytest.warns(UserWarning, match=r"does not help in the columns \[10\]:"):
        report = LowRankImputer().fit(np.column_stack([TABLE, noise])).report_
    assert report.missing[:10].tolist() == HOLES.sum(axis=0).tolist()
    assert report.mean_rmse[10] == pytest.approx(7, rel=0.3)
    assert np.median(report.rmse[:10] / report.mean_rmse[:10]) < 0.3


def test_counts_are_not_rescaled():
    rates = np.exp(2 + TRUTH[:100] / 4)
    counts = np.where(HOLES[:100], np.nan, np.random.default_rng(0).poisson(rates))
    filled = LowRankImputer(loss="poisson", holdout=0).fit_transform(counts)
    assert filled.min() >= 0 and np.median(abs(filled / rates - 1)[HOLES[:100]]) < 0.25


def test_it_works_in_a_pipeline_and_a_grid_search():
    steps = make_pipeline(LowRankImputer(holdout=0), LinearRegression())
    search = GridSearchCV(steps, {"lowrankimputer__rank": [1, 2]}, cv=2)
    assert search.fit(TABLE, TRUTH[:, 0] - TRUTH[:, 1]).best_params_["lowrankimputer__rank"] == 2
    frame = LowRankImputer().set_output(transform="pandas").fit_transform(TABLE)
    assert frame.columns[:2].tolist() == ["x0", "x1"]


@pytest.mark.parametrize(
    ("options", "table", "message"),
    [
        ({}, pd.DataFrame({"a": [1, 2], "b": [1, np.inf]}), "inf in row 1, column 'b'"),
        ({}, pd.DataFrame({"a": ["x"]}), "0 columns of numbers"),
        ({}, [[np.nan]], "Nothing is observed"),
        ({"rank": 0}, TABLE, "rank"),
        ({"holdout": 0.9}, TABLE, "holdout"),
        ({"min_value": 1, "max_value": 0}, TABLE, "above max_value"),
        ({"min_value": [1, 2]}, TABLE, "one number, or 10"),
        ({"max_value": {"z": 1}}, TABLE, "'z'"),
        ({"robust": True, "loss": "huber"}, TABLE, "default loss"),
    ],
)
def test_mistakes_are_named(options, table, message):
    with pytest.raises(ValueError, match=message):
        LowRankImputer(**options).fit(table)
