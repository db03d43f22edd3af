import json
import pickle
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import manilr
from manilr import LowRankImputer, Recommender, RobustPCA, SubspaceClustering, losses, penalties
from manilr.archive import read_archive, write_archive
from manilr.datasets import make_low_rank

KEPT = sorted(Path(__file__).parent.glob("models/*/*.manilr"))
CLEAN = make_low_rank((50, 20), 2, noise=0.1, random_state=0).data
TABLE = pd.DataFrame(CLEAN).add_prefix("c").mask(np.random.default_rng(0).random((50, 20)) < 0.2)
RATINGS = TABLE.stack().dropna().round().clip(-2, 2).rename_axis(["who", "what"]).reset_index()
NEW = pd.DataFrame({"who": [99, 99, 3], "what": ["c1", "c2", "new"], 0: [1, -1, 2]})


def reloaded(model, folder):
    model.save(folder / "model.manilr")
    return manilr.load(folder / "model.manilr")


@pytest.mark.parametrize("path", KEPT, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_files_from_every_earlier_format_give_their_answers(path):
    method, question, answer = json.loads(path.with_name("answers.json").read_text())[path.stem]
    np.testing.assert_allclose(getattr(manilr.load(path), method)(question), answer, atol=1e-4)


def test_a_first_release_file_ranks_by_interest_as_it_did_even_if_saved_again(tmp_path):
    model = manilr.load(Path(__file__).parent / "models/format-1/recommender.manilr")
    for each in (model, reloaded(model, tmp_path)):
        lists = each.recommend("000é", 3, by="interest")
        assert [2**63 - item for item in lists["item"].tolist()] == [18, 10, 7]
        np.testing.assert_allclose(lists["score"], [0.410347, 0.232988, 0.073552], atol=1e-4)


def test_a_file_of_each_kind_is_kept():
    assert {read_archive(path).kind for path in KEPT} == set(manilr.estimators.__all__) - {"load"}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"loss": "ordinal-hinge", "rank": 2},
        {"loss": losses.Huber(0.5), "penalty": penalties.Ridge(2), "rank": np.int64(2)},
        {
            "manifold": manilr.manifolds.FixedRank,
            "solver": manilr.solvers.SOR(),
            "rank": 2,
        },
    ],
)
def test_a_loaded_recommender_goes_on_as_the_original(options, tmp_path):
    model = Recommender(**options).fit(RATINGS)
    twins = reloaded(model, tmp_path), pickle.loads(pickle.dumps(model))
    wanted = model.partial_fit(NEW).recommend()
    for twin in twins:
        assert twin.get_params() == model.get_params()
        pd.testing.assert_frame_equal(twin.partial_fit(NEW).recommend(), wanted)


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (LowRankImputer(min_value={"c1": 0}, max_value=np.inf, robust=True), "transform"),
        (LowRankImputer(loss="huber", holdout=0), "transform"),
        (RobustPCA(), "transform"),
        (RobustPCA(2, loss="l21", scale=True), "score_samples"),
        (SubspaceClustering(), "predict"),
    ],
)
@pytest.mark.filterwarnings("ignore:Low rank does not help")
def test_a_loaded_model_of_a_table_is_the_same(model, method, tmp_path):
    model = clone(model).fit(TABLE)
    twin = reloaded(model, tmp_path)
    assert twin.get_params() == model.get_params()
    np.testing.assert_array_equal(getattr(twin, method)(TABLE), getattr(model, method)(TABLE))
    for name in dir(model):
        if name.endswith("_") and not name.startswith("_"):
            np.testing.assert_array_equal(getattr(twin, name), getattr(model, name))


def test_an_imputers_file_does_not_grow_with_its_rows(tmp_path):
    for copies in (20, 40):
        LowRankImputer(2).fit(pd.concat([TABLE] * copies)).save(tmp_path / str(copies))
    assert (tmp_path / "40").stat().st_size < (tmp_path / "20").stat().st_size + 100


def test_a_function_is_left_out_but_predictions_stay(tmp_path):
    def doubled(prediction, target):
        return (prediction - target) ** 2

    model = Recommender(2, loss=doubled).fit(RATINGS)
    with pytest.warns(UserWarning, match="set its loss again"):
        twin = reloaded(model, tmp_path)
    pd.testing.assert_frame_equal(twin.recommend(), model.recommend())
    with pytest.raises(ValueError, match="doubled was not saved"):
        twin.partial_fit(NEW)
    twin.set_params(loss=doubled).partial_fit(NEW)
    pd.testing.assert_frame_equal(twin.recommend(), model.partial_fit(NEW).recommend())


@dataclass(frozen=True)
class Shifted(losses.Squared):
    shift: float = 1.0

    def predict(self, prediction):
        return prediction + self.shift


def test_a_loss_that_predictions_need_must_be_a_named_plugin(tmp_path, monkeypatch):
    with pytest.raises(TypeError, match="needs its loss"):
        Recommender(2, loss=Shifted()).fit(RATINGS).save(tmp_path / "model")
    assert not list(tmp_path.iterdir())
    monkeypatch.setitem(losses.registry._built_in, "shifted", Shifted)
    model = Recommender(2, loss="shifted").fit(RATINGS)
    pd.testing.assert_frame_equal(reloaded(model, tmp_path).recommend(), model.recommend())


def test_an_unfitted_model_is_not_saved(tmp_path):
    with pytest.raises(NotFittedError):
        RobustPCA().save(tmp_path / "model")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kind": "Forest"}, "holds a Forest"),
        ({"parameters": {"depth": 3}}, "newer"),
        ({"parameters": {"loss": {"class": "os.getcwd", "fields": {}}}}, "damaged"),
        ({"posterior.rows.covariances": np.ones((2, 2))}, "disagree in size"),
        ({"users": np.arange(3)}, "damaged"),
    ],
)
def test_a_model_that_makes_no_sense_is_refused(change, message, tmp_path):
    old = read_archive(next(path for path in KEPT if path.stem == "recommender"))
    settings, arrays = (
        {name: change.get(name, value) for name, value in part.items()}
        for part in (old.settings, old.arrays)
    )
    write_archive(tmp_path / "odd", change.get("kind", old.kind), settings=settings, arrays=arrays)
    with pytest.raises(ValueError, match=message):
        manilr.load(tmp_path / "odd")


@pytest.mark.parametrize(
    "model, method",
    [(manilr.RobustPCA(), "transform"), (manilr.SubspaceClustering(), "predict")],
    ids=["RobustPCA", "SubspaceClustering"],
)
def test_numbered_columns_must_keep_their_order(model, method, tmp_path):
    table = pd.DataFrame(CLEAN, columns=range(2001, 2021))
    with pytest.raises(ValueError, match="must be in the fit's order"):
        getattr(reloaded(model.fit(table), tmp_path), method)(table.iloc[:, ::-1])


@pytest.mark.parametrize("path", KEPT, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_any_array_that_is_cut_short_is_refused(path, tmp_path):
    old = read_archive(path)
    for name, array in old.arrays.items():
        for axis in np.flatnonzero(array.shape):
            arrays = old.arrays | {name: np.delete(array, -1, axis)}
            write_archive(tmp_path / "cut", old.kind, settings=old.settings, arrays=arrays)
            if (name, axis) != ("loadings", 1):  # Older files do not say how many there were.
                with pytest.raises(ValueError, match="damaged"):
                    manilr.load(tmp_path / "cut")


def test_a_new_file_says_how_large_its_arrays_are(tmp_path):
    SubspaceClustering().fit(TABLE).save(tmp_path / "model")
    old = read_archive(tmp_path / "model")
    arrays = old.arrays | {"loadings": old.arrays["loadings"][:, :-1]}
    write_archive(tmp_path / "cut", old.kind, settings=old.settings, arrays=arrays)
    with pytest.raises(ValueError, match="loadings has shape"):
        manilr.load(tmp_path / "cut")
