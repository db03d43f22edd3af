from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import manilr
from manilr.datasets import make_low_rank


@pytest.fixture
def ratings(shell):
    """train.csv and test.csv, and the former as a frame."""
    entries = make_low_rank((60, 40), 2, observed=0.5, noise=0.1, random_state=0).data.tocoo()
    users = [f"{row:02d}" for row in entries.row]
    frame = pd.DataFrame({"user": users, "item": entries.col, "rating": entries.data.round(2)})
    tested = (entries.row >= 10) & (np.arange(len(frame)) % 10 == 0)  # its ids look like integers
    frame[~tested].to_csv("train.csv", index=False)
    frame[tested].to_csv("test.csv", index=False)
    return frame[~tested]


def read(path):
    return pd.read_csv(path, dtype={"user": str})


def test_the_error_and_the_lists_are_those_of_the_library(shell, ratings):
    outcome = shell("recommend train.csv --test test.csv --top 3 -o top.csv --json")
    model, test = manilr.Recommender().fit(ratings), read("test.csv")
    rmse = np.sqrt(np.mean((model.predict(test[["user", "item"]]) - test.rating) ** 2))
    assert outcome.facts["rmse"] == pytest.approx(rmse)
    assert outcome.facts["baseline_rmse"] == pytest.approx(test.rating.std(), rel=0.1)
    assert "train.csv: comma-separated text" in outcome.err and "warning" not in outcome.err
    pd.testing.assert_frame_equal(read("top.csv"), model.recommend(n=3), check_dtype=False)


def test_a_saved_model_gives_the_same_lists_and_takes_new_users(shell, ratings):
    assert shell("recommend train.csv -o first.csv --save m.manilr").code == 0
    for given in ("train.csv", ""):
        assert shell(f"recommend {given} --model m.manilr -o again.csv").code == 0
        assert Path("again.csv").read_text() == Path("first.csv").read_text()
    ratings[ratings.user == "07"].assign(user="=new").to_csv("new.csv", index=False)
    assert shell("recommend new.csv --model m.manilr --save m.manilr -o new-top.csv").code == 0
    assert set(read("new-top.csv").user) == {"'=new"}
    facts = shell("recommend --model m.manilr --user 07 --user =new --top 2 --json").facts
    items = [line["item"] for line in facts["recommendations"]]
    assert facts["users"] == 61 and items[:2] == items[2:]


def test_a_tested_pair_is_never_trained_on(shell, ratings):
    pd.concat([ratings, read("test.csv")]).to_csv("all.csv", index=False)
    leaky, clean = (shell(f"recommend {x}.csv --test test.csv --json") for x in ("all", "train"))
    assert leaky.facts["rmse"] == clean.facts["rmse"] and "left out of the fit" in leaky.err
    assert "none is left" in shell("recommend test.csv --test test.csv").error


def test_repeated_pairs_are_reported(shell, ratings):
    pd.concat([ratings, ratings[:2]]).to_csv("twice.csv", index=False)
    assert "2 ratings repeat a user and item: the last" in shell("recommend twice.csv").err
    assert "more than once" in shell("recommend twice.csv --repeats error").error


def test_parts_are_chosen_by_name_even_a_plugins(shell, ratings, tmp_path, monkeypatch):
    Path("plug-1.dist-info").mkdir()
    Path("plug-1.dist-info/METADATA").write_text("Name: plug\nVersion: 1\n")
    Path("plug-1.dist-info/entry_points.txt").write_text("[manilr.losses]\nsoft = plug_loss:soft\n")
    Path("plug_loss.py").write_text("def soft(p, y):\n    return (1 + (p - y) ** 2) ** 0.5\n")
    monkeypatch.syspath_prepend(tmp_path)
    parts = "--loss soft --manifold stiefel --solver trust-regions --rank 2"
    assert shell(f"recommend train.csv --test test.csv {parts} --save m --json").facts["rmse"] < 0.3
    assert manilr.load("m").get_params().items() >= {("loss", "soft"), ("manifold", "stiefel")}
    Path("new.csv").write_text("user,item,rating\nx,1,1\nx,2,0\n")
    assert len(shell("recommend new.csv --model m --json").facts["recommendations"]) == 10


def test_nothing_is_overwritten_by_mistake(shell, ratings):
    for line in ("-o train.csv", "--save ./train.csv", "-o a.csv --save a.csv"):
        assert "would replace" in shell(f"recommend train.csv {line}").error
    assert "not a manilr model" in shell("recommend --model train.csv").error
    assert len(read("train.csv")) == len(ratings)


def test_an_updated_model_keeps_its_policy_for_repeats(shell, ratings):
    shell("recommend train.csv --repeats mean --save m")
    Path("new.csv").write_text("user,item,rating\nx,1,1\nx,1,2\n")
    assert shell("recommend new.csv --model m --save m").code == 0
    model = manilr.load("m")
    assert model.repeats == "mean" and model.ratings_[[model.users_.get_loc("x")]].data == [1.5]
    assert "would replace" in shell("recommend --model m -o m").error


def test_users_that_look_alike_are_reported(shell, ratings):
    ratings.replace({"user": {"01": "Ann", "02": "ann"}}).to_csv("twins.csv", index=False)
    assert "'Ann' and 'ann' count as two users" in shell("recommend twins.csv").err


def test_a_marker_among_numbered_users_gives_a_warning(shell):
    Path("in.csv").write_text("user,item,rating\n1,a,3\n2,a,4\nNULL,b,5\n1,b,2\n")
    assert "'NULL' counts as one user" in shell("recommend in.csv").err
