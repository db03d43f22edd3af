from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from planted import make_clicks


@pytest.fixture
def films(shell):
    """Odd users like the odd films, which are comedies. Nobody has rated films 40 and 41."""
    rng = np.random.default_rng(0)
    i, j = np.nonzero(rng.random((80, 40)) < 0.4)
    stars = np.where(i % 2 == j % 2, 4.5, 2) + rng.choice([-0.5, 0, 0.5], len(i))
    pd.DataFrame({"user": i, "item": j, "rating": stars}).to_csv("ratings.csv", index=False)
    return [
        (k, f"Film {k}", ["Horror|Old", "Comedy|Old", "Horror", "Comedy"][k % 4]) for k in range(42)
    ]


@pytest.mark.parametrize("header", ["genres,title,movieId\n", ""])
def test_a_file_of_features_gives_titles_and_lists_with_unrated_items(shell, films, header):
    lines = (f"{g},{t},{k}" if header else f"{k}::{t}::{g}" for k, t, g in films)
    Path("films.txt").write_text(header + "\n".join(lines))
    line = "recommend ratings.csv --item-features films.txt --similar 'Film 41' --json"
    similar = pd.DataFrame(shell(line).facts["similar"])
    assert (similar.similar % 2 == 1).all()
    assert similar.title.tolist() == [f"Film {k}" for k in similar.similar]


def test_a_saved_model_takes_new_users_by_their_features(shell, films):
    Path("users.csv").write_text("id,mood\n" + "".join(f"{k},{'ab'[k % 2]}\n" for k in range(80)))
    assert not shell("recommend ratings.csv --user-features users.csv --save m.manilr").code
    Path("new.csv").write_text("id,mood\n007,b\n500,a\n")
    line = "recommend --model m.manilr --user-features new.csv --user 007 --user 500 --json"
    lists = pd.DataFrame(shell(line).facts["recommendations"])
    assert (lists["item"] % 2).tolist() == [1] * 10 + [0] * 10


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("item,tag\n1,a\n2,b\n1,c\n", "line 4, column item: the item 1 has a row already"),
        ("item\n1\n2\n", "at least one more"),
        ("item,tag\nx,a\ny,b\n", "lacks the item"),
    ],
)
def test_a_bad_file_of_features_is_refused(shell, films, text, message):
    Path("bad.csv").write_text(text)
    assert message in shell("recommend ratings.csv --item-features bad.csv").error


@pytest.fixture
def clicks(shell):
    make_clicks().to_csv("clicks.csv", index=False)
    return pd.DataFrame({"movieId": np.unique(make_clicks().item)})


def test_a_file_may_give_titles_alone_which_a_matrix_leaves_out(shell, clicks):
    clicks.assign(title="Film " + clicks.movieId.astype(str)).to_csv("titles.csv")
    line = "recommend clicks.csv --rank 4 --item-features titles.csv"
    first = shell(f"{line} --json").facts["recommendations"][0]
    assert first["title"] == f"Film {first['item']}"
    assert shell(f"{line} -o top.npy").code == 0
    assert np.load("top.npy")[0, :2].tolist() == [first["user"], first["item"]]


def test_features_of_the_other_side_are_pointed_out(shell, clicks):
    clicks.assign(shelf=clicks.movieId % 3).to_csv("films.csv", index=False)
    line = "recommend clicks.csv --rank 4"
    assert "its ids are called 'movieId'" in shell(f"{line} --user-features films.csv").err
    assert "warning" not in shell(f"{line} --item-features films.csv").err
