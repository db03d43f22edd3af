"""pandas, polars and Arrow behave alike, and as the commands do on files."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import manilr
from manilr import LowRankImputer, Recommender, RobustPCA, SubspaceClustering
from manilr.cli import main
from manilr.estimators.tables import read_to_fit
from manilr.io import read_ratings, read_table
from manilr.tabular.columns import describe
from manilr.tabular.frames import as_pandas
from manilr.tabular.notation import Notation

pytestmark = pytest.mark.filterwarnings("ignore:Low rank does not help")

TRUTH = manilr.datasets.make_low_rank((40, 6), 2, noise=0.01, random_state=0).data.round(3)
HOLES = np.random.default_rng(0).random(TRUTH.shape) < 0.1
NUMBERS = np.where(HOLES, np.nan, TRUTH)
COLUMNS = {f"c{k}": np.where(HOLES, None, TRUTH)[:, k].tolist() for k in range(6)}
LABELS = {"ref": [None, *range(2**62, 2**62 + 39)], "year": [2020, 2021] * 20, "site": ["a"] * 40}


def pandas_frame(columns):
    frame = pd.DataFrame(columns)
    big = [name for name in ("ref", "user") if name in columns]
    return frame.assign(**{name: pd.array(columns[name], "Int64") for name in big})


LIBRARIES = {
    "pandas": pandas_frame,
    "polars": pl.DataFrame,
    "lazy": pl.LazyFrame,
    "arrow": pa.table,
    "batch": pa.record_batch,
}
each_library = pytest.mark.parametrize("make", LIBRARIES.values(), ids=LIBRARIES)


def cells(frame):
    """By each library's own means."""
    frame = frame.collect() if isinstance(frame, pl.LazyFrame) else frame
    if isinstance(frame, pd.DataFrame):
        return frame.astype(object).where(frame.notna(), None).to_dict("list")
    return frame.to_dict(as_series=False) if isinstance(frame, pl.DataFrame) else frame.to_pydict()


def numbers(frame):
    return np.array([cells(frame)[name] for name in COLUMNS], float).T


@pytest.fixture(scope="module")
def filled():
    return LowRankImputer().fit(NUMBERS).transform(NUMBERS, return_std=True)


@each_library
def test_the_imputer_gives_back_what_it_got(make, filled):
    frame = make(LABELS | COLUMNS)
    model = LowRankImputer().fit(frame)
    with pytest.warns(UserWarning, match=r"Holes stay .*: ref \(1, id\)\.$"):
        found = *model.transform(frame, return_std=True), *model.sample(frame, 1)
    assert {type(x) for x in found} == {type(frame)}
    assert list(cells(found[0]).items())[:3] == list(LABELS.items())
    for mine, wanted in zip(found, filled, strict=False):
        np.testing.assert_allclose(numbers(mine), wanted, atol=1e-9)
    with pytest.raises(ValueError, match="same order"):
        model.transform(make(COLUMNS | LABELS))


@pytest.mark.filterwarnings("ignore:Holes stay")
def test_labels_take_no_part_in_the_other_estimators(tmp_path):
    frame, plain = pl.DataFrame(LABELS | COLUMNS), RobustPCA().fit(NUMBERS)
    RobustPCA().fit(frame).save(tmp_path / "model")
    pca = manilr.load(tmp_path / "model")
    assert pca.low_rank_[:, 1].tolist() == LABELS["year"] and not pca.sparse_[:, :3].any()
    for part, numbers in zip(pca.decompose(frame), plain.decompose(NUMBERS), strict=True):
        assert part[:, :3].equals(frame[:, :3])
        np.testing.assert_allclose(part[:, 3:].to_numpy(), numbers)
    np.testing.assert_allclose(pca.low_rank_[:, 3:], plain.low_rank_)
    np.testing.assert_allclose(pca.transform(frame), plain.transform(NUMBERS))
    groups = SubspaceClustering().fit(NUMBERS).predict(NUMBERS)
    clustering = SubspaceClustering().fit(frame)
    for make in LIBRARIES.values():
        other = make(LABELS | COLUMNS)
        np.testing.assert_array_equal(clustering.predict(other), groups)
        np.testing.assert_array_equal(pca.score_samples(other), plain.score_samples(NUMBERS))


@each_library
@pytest.mark.parametrize("mark", [".", ","])
def test_numbers_held_as_text(make, mark, filled):
    spell = lambda x: "?" if x is None else f" {x}".replace(".", mark)  # noqa: E731
    frame = make({name: list(map(spell, column)) for name, column in COLUMNS.items()})
    np.testing.assert_allclose(numbers(LowRankImputer().fit_transform(frame)), filled[0])
    seen, wanted = manilr.observe(frame), manilr.observe(NUMBERS)
    assert seen.count == wanted.count
    np.testing.assert_array_equal(seen.summary.sample, wanted.summary.sample)


@each_library
def test_a_word_among_numbers_is_named(make):
    frame = make(COLUMNS | {"c0": ["1", "2", "oops", None] * 10})
    with pytest.warns(UserWarning, match="c0 has 'oops' among its numbers"):
        LowRankImputer(holdout=0).fit(frame)
    with pytest.raises(ValueError, match="'oops' in row 2, column 'c0'"):
        LowRankImputer(holdout=0).fit(make(COLUMNS)).transform(frame)
    with pytest.raises(ValueError, match=r"'oops' in cell \(2, 0\)"):
        manilr.complete(frame)


@each_library
def test_a_mask_in_another_order_is_refused(make):
    mask = make({name: [True] * 40 for name in reversed(COLUMNS)})
    with pytest.raises(ValueError, match="another order"):
        manilr.observe(make(COLUMNS), mask)


@each_library
def test_amounts_notes_and_totals_in_a_frame(make):
    sizes = list(range(-5, 25))
    frame = {
        "site": [None, *(f"S{k}" for k in sizes), "Total", "Source: survey"],
        "size": ["m", *map(str, sizes), str(sum(sizes)), None],
        "area": ["m2", *(str(2 * k) for k in sizes), None, None],
        "profit": [None, *(f"(${-k}.00)" if k < 0 else f"${k}.00" for k in sizes), None, None],
    }
    holed = {name: list(column) for name, column in frame.items()}
    holed["profit"][2] = holed["size"][9] = None
    with pytest.warns(UserWarning, match=r"Holes stay in the rows .*0 \(units\), 31 \(total\)"):
        found = LowRankImputer().fit_transform(make(holed))
    frame["size"][9] += ".00"
    assert cells(found) == frame


@pytest.mark.parametrize("fill", [np.nan, 0.0])
def test_sparse_columns(fill, filled):
    frame = pd.DataFrame(NUMBERS).astype(pd.SparseDtype(float, fill))
    np.testing.assert_allclose(LowRankImputer().fit_transform(frame), filled[0])
    found, wanted = (manilr.complete(x, 2).matrix.toarray() for x in (frame, NUMBERS))
    np.testing.assert_allclose(found, wanted, atol=1e-3)


def test_a_sparse_frame_is_never_made_dense():
    column = pd.arrays.SparseArray(np.r_[1.0, 0.0, np.full(10**6, np.nan)])
    assert manilr.observe(pd.DataFrame(dict.fromkeys(range(2000), column))).count == 4000


@each_library
def test_a_recommender_keeps_ids_and_the_library(make, tmp_path):
    rows, cols = np.nonzero(~HOLES)
    log = {"ItemId": [f"i{k}" for k in cols], "when": cols, "user": (10**18 + rows).tolist()}
    log |= {"Rating": TRUTH[~HOLES].tolist()}
    log["user"][0] = None
    with pytest.warns(UserWarning, match="Skipped 1 row without a user"):
        Recommender(2).fit(make(log)).save(tmp_path / "model")
    lists = manilr.load(tmp_path / "model").recommend()
    assert type(lists).__module__.split(".")[0] == type(make(log)).__module__.split(".")[0]
    pairs = {(10**18 + int(row), f"i{col}") for row, col in np.argwhere(HOLES)} | {(10**18, "i0")}
    assert set(zip(cells(lists)["user"], cells(lists)["item"], strict=True)) == pairs


@pytest.mark.parametrize(
    "names, order",
    [
        ("ItemId UserId Rating", [1, 0, 2]),
        ("score movie_id customer", [2, 1, 0]),
        ("CustomerID StockCode Quantity", [0, 1, 2]),
        ("i j value", [0, 1, 2]),
        ("i u r", [1, 0, 2]),
    ],
)
def test_python_and_the_shell_find_the_same_columns(names, order, tmp_path):
    frame = pd.DataFrame([[11, 21, 31], [12, 22, 32], [11, 23, 33]], columns=names.split())
    frame.to_csv(tmp_path / "log.csv", index=False)
    wanted = frame.iloc[:, order].to_numpy()
    np.testing.assert_array_equal(read_ratings(tmp_path / "log.csv").frame, wanted)
    model = Recommender(1).fit(frame)
    assert (set(model.users_), set(model.items_)) == (set(wanted[:, 0]), set(wanted[:, 1]))


def test_times_are_no_ratings():
    log = pd.DataFrame({"user": [1], "item": [2], "timestamp": [881250949]})
    assert Recommender().fit(log).ratings_.data.tolist() == [1]
    with pytest.raises(ValueError, match="only ids and perhaps times"):
        Recommender(feedback="ratings").fit(log)


def test_a_saved_model_says_what_the_commands_columns_are(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame(COLUMNS).assign(site="a", NO=range(10, 50))
    model = LowRankImputer().fit(frame)
    model.save("model")
    new = frame[:5].assign(NO=[1, 2, 3, 4, 5])  # These alone would pass for row numbers.
    new.iloc[:, ::-1].to_csv("new.csv", index=False)
    assert main(["complete", "new.csv", "--model", "model", "-o", "out.csv"]) == 0
    found = pd.read_csv("out.csv")[list(COLUMNS)]
    np.testing.assert_allclose(found, model.transform(new)[list(COLUMNS)], atol=1e-3)


KINDS = {
    "depth": ("measurement", lambda rng, x: (10 * x).round(2)),
    "NO": ("count", lambda rng, x: (50 + 9 * x).astype(int)),
    "number of rooms": ("count", lambda rng, x: (6 + x).astype(int)),
    "as text": ("measurement", lambda rng, x: np.char.mod("%.2f", x)),
    "customer_no": ("id", lambda rng, x: rng.integers(1, 999, len(x))),
    "phone": ("id", lambda rng, x: rng.integers(10**9, 10**10, len(x))),
    "parcel": ("id", lambda rng, x: np.char.mod("%05d", rng.permutation(len(x)))),
    "year": ("time", lambda rng, x: rng.integers(1990, 2024, len(x))),
    "sampled": ("time", lambda rng, x: 20240101 + rng.integers(0, 28, len(x))),
    "day": ("time", lambda rng, x: np.datetime64("2024-01-01") + np.arange(len(x))),
    "species": ("category", lambda rng, x: rng.choice(["oak", "ash"], len(x))),
    "alive": ("category", lambda rng, x: x > 0),
}


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.permutations(list(KINDS)), st.integers(2, 12), st.integers(0, 999), st.booleans())
def test_every_container_gives_the_same_roles_and_fit(tmp_path_factory, names, size, seed, total):
    rng = np.random.default_rng(seed)
    factor, wanted = rng.normal(size=30).clip(-3, 3), {"site": "id"}
    columns = {"site": [f"S{k}" for k in range(30)], "x": (5 + factor).round(3).tolist()}
    columns |= {"y": (9 - factor).round(3).tolist()}
    wanted |= {"x": "measurement", "y": "measurement"}
    for name in names[:size]:
        wanted[name], draw = KINDS[name]
        column = draw(rng, factor + rng.normal(0, 0.1, 30)).tolist()
        columns[name] = [None if rng.random() < 0.1 else cell for cell in column]
    if total:
        last = {"site": "Total", "x": sum(columns["x"]), "y": sum(columns["y"])}
        columns = {name: [*column, last.get(name)] for name, column in columns.items()}
    frames, folder = [pd.DataFrame(columns), pl.DataFrame(columns)], tmp_path_factory.mktemp("same")
    frames[1].write_csv(folder / "t.csv")
    frames[0].to_excel(folder / "t.xlsx", index=False)
    frames[1].write_parquet(folder / "t.parquet")
    quantities = [name for name in wanted if wanted[name] in ("measurement", "count")]
    fits = []
    with warnings.catch_warnings(action="ignore"):
        for path in folder.iterdir():
            table = read_table(path)
            assert table.roles == wanted
            fits.append(LowRankImputer(2, holdout=0).fit_transform(table.values).to_numpy())
        for frame in frames:
            data = as_pandas(frame).iloc[read_to_fit(LowRankImputer(), frame).rows.data]
            found = describe([data[name] for name in data], list(data), Notation())
            assert {column.name: column.role for column in found} == wanted
            done = cells(LowRankImputer(2, holdout=0).fit_transform(frame))
            fits.append(np.array([done[name][:30] for name in quantities], float).T)
    for fit in fits[1:]:
        np.testing.assert_allclose(fit, fits[0], rtol=1e-9)


@each_library
def test_flags_count_as_numbers_in_robust_pca(make):
    frame = make({"flag": [True, False, True], "x": [2.0, 0.0, 2.0]})
    np.testing.assert_allclose(RobustPCA(1).fit(frame).components_, [[0.2**0.5, 0.8**0.5]], 1e-3)
