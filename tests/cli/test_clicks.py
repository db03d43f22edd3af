"""`manilr recommend` on clicks and counts, and what it adds to lists: titles, hints, measures."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from planted import GROUPS, make_clicks, share_in_group

import manilr

CLICKS = make_clicks()
RATED = CLICKS.assign(rating=np.where(CLICKS.user % GROUPS == CLICKS.item % GROUPS, 5, 2))


@pytest.mark.parametrize(
    ("more", "flags"),
    [
        ({}, ""),
        ({"time": 1_700_000_000 + np.arange(len(CLICKS))}, ""),
        ({"rating": 1}, ""),
        ({"event": "view"}, "--feedback implicit"),
        ({"plays": 1 + np.arange(len(CLICKS)) % 4}, "--feedback implicit"),
    ],
)
def test_clicks_give_good_lists_and_a_saved_model_the_same(shell, more, flags):
    CLICKS.assign(**more).to_csv("in.csv", index=False)
    outcome = shell(f"recommend in.csv {flags} --top 3 -o top.csv --save m --json")
    assert outcome.facts["feedback"] == "implicit" and "warning" not in outcome.err
    assert share_in_group(pd.read_csv("top.csv")) > 0.9
    assert (
        "0 of these pairs are new" in shell("recommend in.csv --model m --top 3 -o again.csv").err
    )
    assert Path("again.csv").read_text() == Path("top.csv").read_text()
    CLICKS.assign(**more).query("user == 5").assign(user=605).to_csv("new.csv", index=False)
    assert shell("recommend new.csv --model m --top 3 -o new-top.csv").code == 0
    assert share_in_group(pd.read_csv("new-top.csv")) == 1


@pytest.mark.parametrize(("log", "by"), [(CLICKS, ""), (RATED, "interest"), (RATED, "rating")])
def test_the_measures_are_those_of_the_library(shell, log, by):
    log[200:].to_csv("train.csv", index=False)
    log[:200].to_csv("test.csv", index=False)
    line = f"recommend train.csv --test test.csv --top 5 {by and '--by'} {by}"
    facts = shell(f"{line} --json").facts
    wanted = manilr.Recommender().fit(log[200:]).evaluate(log[:200], n=5)
    assert facts["ndcg"] == pytest.approx(wanted["interest_ndcg" if by == "interest" else "ndcg"])
    assert facts["popularity_recall"] == wanted["popularity_recall"]
    assert f"Lists of 5: NDCG {facts['ndcg']:.3f}" in shell(line).out


def test_it_says_when_interest_is_probably_wanted(shell):
    RATED.to_csv("chosen.csv", index=False)
    assert "--by interest" in shell("recommend chosen.csv").err
    assert "--by interest" not in shell("recommend chosen.csv --by rating").err
    dealt = np.random.default_rng(0).integers(80, size=len(RATED))
    RATED.assign(item=dealt).to_csv("dealt.csv", index=False)
    assert "--by interest" not in shell("recommend dealt.csv").err


def test_similar_items_by_id_or_title_and_titles_stay_with_the_model(shell):
    CLICKS.assign(title=[f"=Film {item}!" for item in CLICKS.item]).to_csv("in.csv", index=False)
    assert shell("recommend in.csv --similar 6 --top 4 -o like.csv --save m").code == 0
    like = pd.read_csv("like.csv")
    assert list(like) == ["item", "similar", "score", "title"] and set(like.similar % GROUPS) == {1}
    assert like.title.tolist() == [f"'=Film {item}!" for item in like.similar]
    found = shell("recommend --model m --similar 'film 6!' --top 4 --json").facts["similar"]
    assert [line["similar"] for line in found] == like.similar.tolist()
    assert "=Film" in shell("recommend --model m --user 3").out
    assert "titles match" in shell("recommend --model m --similar 'film 6'").error
    assert "'Up' is unknown" in shell("recommend --model m --similar Up").error
    assert "no --user" in shell("recommend --model m --similar 6 --user 3").error


def test_a_code_for_unrated_gets_a_warning_and_then_counts_as_seen(shell):
    unrated = (RATED.index % 4 == 0) | (RATED.user == 3)
    stars = np.where(unrated, -1, 2 * RATED.rating - RATED.index % 3)
    RATED.assign(rating=stars).to_csv("in.csv", index=False)
    assert "--missing -1" in shell("recommend in.csv").err
    assert "warning" not in shell("recommend in.csv --missing -1 -o top.csv").err
    lists = pd.read_csv("top.csv")
    assert set(lists.user) == set(RATED.user) and lists.merge(CLICKS).empty


def test_counts_get_a_warning_and_scores_need_not_be_clipped(shell):
    plays = np.ceil(np.random.default_rng(0).lognormal(1, 1.5, len(CLICKS)))
    CLICKS[:600].assign(plays=plays[:600]).to_csv("plays.csv", index=False)
    assert "--feedback implicit" in shell("recommend plays.csv").err
    RATED.to_csv("in.csv", index=False)
    scores = [
        max(x["score"] for x in shell(f"recommend in.csv {flag} --json").facts["recommendations"])
        for flag in ("", "--no-clip")
    ]
    assert scores[0] == 5 < scores[1]


def test_a_catalogue_gives_titles_and_places_items_that_nobody_has_clicked(shell):
    CLICKS.to_csv("in.csv", index=False)
    rows = [(k, f"Film {k}", f"genre {k % GROUPS}") for k in range(110)]
    pd.DataFrame(rows, columns=["movieId", "title", "genres"]).to_csv("films.csv", index=False)
    assert shell("recommend in.csv --item-features films.csv --similar 106 -o like.csv").code == 0
    like = pd.read_csv("like.csv")
    assert set(like.similar % GROUPS) == {1} and like.title.tolist()[0] == "Film 101"
