"""`LowRankImputer` on frames with every type of column."""

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_iris
from sklearn.utils.estimator_checks import check_estimator

from manilr import LowRankImputer, load

pytestmark = pytest.mark.filterwarnings("ignore:Low rank does not help")

RNG, COUNT = np.random.default_rng(0), 800
GROUP, SIZE = RNG.choice(3, COUNT, p=[0.5, 0.3, 0.2]), RNG.normal(size=COUNT)


def near(values, noise=0.2):
    return values + RNG.normal(0, noise, COUNT)


TRUTH = pd.DataFrame(
    {
        "species": pd.array(np.array(["ant", "bee", "none"])[GROUP], "string"),
        "colour": pd.Categorical(
            np.array(["red", "green", "blue"])[GROUP], ["blue", "green", "red", "unseen"]
        ),
        "home": pd.Series(np.array(["+", "-", "="])[GROUP], dtype=object),
        "wings": near(np.array([0, 5, -3])[GROUP]),
        "length": near(SIZE).astype(np.float32),
        "mass": np.exp(near(SIZE)),
        "eggs": pd.array(RNG.poisson(np.exp(1 + SIZE / 2)), "Int16"),
        "adult": pd.array(near(SIZE) > 0, "boolean"),
        "tagged": 1.0 + (near(SIZE) > 0.5),
        "build": pd.cut(near(SIZE), [-9, -0.7, 0.7, 9]),
        "year": 2007.0 + GROUP,
    }
).set_axis(np.arange(COUNT)[::-1] // 2)
HOLES = RNG.random(TRUTH.shape) < 0.15
TABLE = TRUTH.mask(HOLES)
LABELS = ["species", "colour", "home", "adult", "build"]


def hidden(frame, name):
    return frame[name].to_numpy(object)[TABLE[name].isna()]


def accuracy(filled, name):
    return np.mean(hidden(filled, name) == hidden(TRUTH, name))


@pytest.fixture(scope="module")
def imputer():
    return LowRankImputer(types="auto").fit(TABLE)


@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_contract():
    check_estimator(LowRankImputer(types="auto", holdout=0))


def test_every_column_is_filled_in_its_own_type_and_dtype(imputer):
    before = TABLE.copy()
    for filled in (imputer.transform(TABLE), *imputer.sample(TABLE, 2)):
        pd.testing.assert_frame_equal(filled.mask(HOLES), TABLE)
        assert filled.notna().all(axis=None) and filled.mass.min() > 0 and filled.eggs.min() == 0
        for name in (*LABELS, "tagged", "year"):
            assert set(filled[name]) == set(TRUTH[name]) and accuracy(filled, name) > 0.7
    pd.testing.assert_frame_equal(TABLE, before)


def test_the_report_and_the_error_bars_tell_how_often_labels_are_right(imputer):
    (filled, std), report = imputer.transform(TABLE, return_std=True), imputer.report_
    assert report.accuracy.dropna().index.tolist() == LABELS and report.rmse[LABELS].isna().all()
    assert report.mode_accuracy.species == pytest.approx(0.5, abs=0.15)
    for name in LABELS:
        assert report.accuracy[name] == pytest.approx(accuracy(filled, name), abs=0.15)
        assert 1 - hidden(std, name).mean() == pytest.approx(accuracy(filled, name), abs=0.12)
    for name in ("wings", "mass", "eggs"):
        errors = (hidden(filled, name) - hidden(TRUTH, name)) / hidden(std, name)
        assert 0.6 < np.sqrt(np.mean(errors**2)) < 1.3


def test_draws_keep_the_shares_of_labels_that_nothing_predicts():
    frame = pd.DataFrame({"x": SIZE, "species": TABLE.species.mask(SIZE > 0).to_numpy(object)})
    imputer = LowRankImputer(types="auto").fit(frame)
    drawn = pd.concat([copy.species[frame.species.isna()] for copy in imputer.sample(frame, 20)])
    np.testing.assert_allclose(drawn.value_counts(normalize=True), [0.5, 0.3, 0.2], atol=0.1)


def test_without_types_categories_inform_the_numbers_and_their_holes_are_reported():
    frame = TABLE[["species", "wings", "length"]]
    with pytest.warns(
        UserWarning, match=rf'species \({HOLES[:, 0].sum()}, category\).*types="auto"'
    ):
        filled = (imputer := LowRankImputer()).fit_transform(frame)
    pd.testing.assert_series_equal(filled.species, frame.species)
    known = (frame.wings.isna() & frame.species.notna()).to_numpy()
    assert np.std((filled.wings.to_numpy() - TRUTH.wings.to_numpy())[known]) < 0.3
    assert (
        imputer.report_.index.tolist() == ["wings", "length"] and "accuracy" not in imputer.report_
    )


def test_categories_that_say_nothing_change_nothing():
    numbers, rng = TABLE[["length", "mass"]], np.random.default_rng(1)
    frame = numbers.assign(**{name: rng.choice(list("uvwxyz"), COUNT) for name in "abcdefgh"})
    alone, beside = (LowRankImputer(holdout=0).fit_transform(x) for x in (numbers, frame))
    pd.testing.assert_frame_equal(beside[numbers.columns], alone)


def test_a_label_between_two_others_is_found_in_a_small_table():
    iris = load_iris(as_frame=True)
    truth = iris.data.assign(kind=iris.target_names[iris.target]).iloc[::2]
    rows = np.arange(len(truth)) % 4 == 0
    filled = LowRankImputer(types="auto").fit_transform(truth.assign(kind=truth.kind.mask(rows)))
    assert np.mean((filled.kind == truth.kind)[rows]) > 0.85


def test_products_are_filled_on_a_logarithmic_scale():
    rng = np.random.default_rng(0)
    truth = np.exp(
        rng.normal(size=(500, 2)) @ rng.normal(0, 0.7, (2, 8)) + rng.normal(0, 0.05, (500, 8))
    )
    table = np.where(holes := rng.random(truth.shape) < 0.15, np.nan, truth)
    plain, typed = (LowRankImputer(types=x).fit_transform(table) for x in (None, "auto"))
    assert np.median(abs(typed / truth - 1)[holes]) < min(
        0.08, np.median(abs(plain / truth - 1)[holes])
    )


def test_a_number_that_stands_for_a_label_names_it():
    level = np.random.default_rng(0).integers(12, size=COUNT)
    frame = pd.DataFrame({"schooling": level, "degree": np.array(list("abcdefghijkl"))[level]})
    filled = LowRankImputer(types="auto", holdout=0).fit_transform(
        frame.mask(np.c_[0 * SIZE > 0, SIZE > 1])
    )
    pd.testing.assert_frame_equal(filled, frame)


def test_a_dict_overrules_what_is_found():
    words = np.array(["small", "medium", "large"])[TRUTH.build.cat.codes]
    frame = TABLE[["wings", "length", "eggs"]].assign(
        eggs=TABLE.eggs.astype(float),
        size=np.where(HOLES[:, 0], "?", words),
        route=np.where(HOLES[:, 1], np.nan, np.array([66, 1, 9])[GROUP]),
        dose=np.where(HOLES[:, 2], np.nan, np.array([1, 10, 1000])[TRUTH.build.cat.codes]),
        batch_id=np.where(HOLES[:, 5], np.nan, np.round(100 + 10 * SIZE)),
    )
    types = {"size": ["small", "medium", "large"], "route": "unordered", "dose": "ordered"}
    types |= {"eggs": "continuous", "batch_id": "count"}
    filled = LowRankImputer(types=types, max_value={"batch_id": 105.5}).fit_transform(frame)
    low = LowRankImputer(types=types, max_value={"route": 9}, holdout=0).fit_transform(frame)
    assert set(low.route[HOLES[:, 1]]) == {1, 9}
    assert np.mean((filled["size"] == words)[HOLES[:, 0]]) > 0.85
    assert np.mean((filled.route == np.array([66, 1, 9])[GROUP])[HOLES[:, 1]]) > 0.85
    assert set(filled.dose) == {1, 10, 1000} and (filled.eggs % 1).any()
    assert filled.batch_id[HOLES[:, 5]].max() == 105 and not (filled.batch_id % 1).any()


def test_new_rows_may_lack_labels_or_have_new_ones(imputer):
    rows = TABLE.iloc[:6].assign(
        species=np.nan, colour=pd.Categorical([None] * 5 + ["pink"]), home="new"
    )
    filled = imputer.transform(rows)
    assert filled.species.tolist() == TRUTH.species[:6].tolist() and (filled.home == "new").all()
    assert filled.colour.tolist() == [*TRUTH.colour[:5], "pink"]
    pd.testing.assert_frame_equal(
        imputer.transform(TABLE.iloc[3:4]), imputer.transform(TABLE).iloc[3:4]
    )
    with (
        pytest.raises(ValueError, match="must be one"),
        pytest.warns(UserWarning, match="feature names"),
    ):
        imputer.transform(np.zeros(TABLE.shape))


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_other_libraries_keep_their_types(library):
    arrow, frame = pytest.importorskip("pyarrow"), TABLE.drop(columns="build")
    given = arrow.Table.from_pandas(frame, preserve_index=False)
    if library == "polars":
        polars = pytest.importorskip("polars")
        given = polars.from_arrow(given).cast({"home": polars.Enum(["=", "-", "+"])})
    filled = LowRankImputer(types="auto", holdout=0).fit_transform(given)
    assert filled.schema == given.schema
    assert min(accuracy(filled.to_pandas(), name) for name in LABELS[:-1]) > 0.8


@pytest.mark.parametrize("options", [{"robust": True}, {"rank": 4}])
def test_one_subspace_takes_types_too(options):
    filled = LowRankImputer(types="auto", holdout=0, **options).fit_transform(
        TABLE.iloc[:300, [0, 1, 3, 4]]
    )
    assert (filled.species == TRUTH.species.iloc[:300])[HOLES[:300, 0]].mean() > 0.8


def test_a_saved_model_keeps_its_types(imputer, tmp_path):
    imputer.save(tmp_path / "model")
    twin = load(tmp_path / "model")
    pd.testing.assert_frame_equal(twin.transform(TABLE), imputer.transform(TABLE))
    pd.testing.assert_frame_equal(twin.sample(TABLE, 1)[0], imputer.sample(TABLE, 1)[0])
    pd.testing.assert_frame_equal(twin.report_, imputer.report_)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"types": "count"}, 'None, "auto" or a dict'),
        ({"types": {"depth": "count"}}, "'depth', which is not a column"),
        ({"types": {"eggs": "integer"}}, "must be one of continuous"),
        ({"types": {"wings": "positive"}}, "cannot be positive"),
        ({"types": {"mass": "count"}}, "cannot be count"),
        ({"types": {"eggs": "binary"}}, "cannot be binary"),
        ({"types": {"species": "ordered"}}, "list them in order"),
        ({"types": {"species": ["ant", "bee"]}}, "holds 'none'"),
        ({"types": {"species": "count"}}, "not a real number"),
        ({"types": "auto", "loss": "poisson"}, "its own link"),
        ({"types": "auto", "min_value": 1.2, "max_value": 1.8}, "No value of the column 'eggs'"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        LowRankImputer(**options).fit(TABLE)
