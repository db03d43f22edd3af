import numpy as np
import pandas as pd
import polars as pl
import pytest

import manilr
from manilr import Recommender

PAIR = ["user", "item"]
GENRES = np.array(["action", "comedy", "drama", "horror", "sci-fi"])


def rmse(model, rows):
    return np.sqrt(np.mean((model.predict(rows[PAIR]) - rows.truth) ** 2))


@pytest.fixture(scope="module")
def world():
    """Tastes follow age and job, and films their genres and year. Users pick what they like."""
    rng = np.random.default_rng(0)
    has, year = rng.random((160, 5)) < 0.4, rng.integers(1950, 2020, 160)
    age, job = rng.uniform(15, 70, 300), rng.integers(0, 3, 300)
    v = (has - 0.4) @ rng.normal(size=(5, 2)) + 0.2 * rng.normal(size=(160, 2))
    u = np.column_stack([(age - 42) / 16, job - 1]) + 0.4 * rng.normal(size=(300, 2))
    truth = 3 + 0.4 * u @ v.T + (1985 - year) / 50
    i, j = np.nonzero(rng.random(truth.shape) < 0.3 / (1 + np.exp(-2 * u @ v.T)))
    rows = pd.DataFrame({"user": [f"u{k}" for k in i], "item": j + 1000, "truth": truth[i, j]})
    rows["rating"] = rows.truth + 0.5 * rng.normal(size=len(rows))
    films = pd.DataFrame({"genres": ["|".join(GENRES[x]) for x in has], "year": year})
    films["title"] = [f"Film, number {k}" for k in range(160)]
    users = pd.DataFrame({"age": age, "job": np.array(["cook", "pilot", "vet"])[job]})
    return rows, users.set_axis([f"u{k}" for k in range(300)]), films.set_axis(films.index + 1000)


def fit(rows, **features):
    return Recommender(rank=4).fit(rows[PAIR], rows.rating, **features)


@pytest.fixture(scope="module")
def cold(world):
    """A model that has seen no rating of a tenth of the users and films, and those ratings."""
    rows, users, films = world
    unseen = rows.item % 10 == 0, rows.user.str.endswith("0")
    model = fit(rows[~(unseen[0] | unseen[1])], user_features=users, item_features=films)
    return model, rows[~(unseen[0] | unseen[1])], rows[unseen[0]], rows[unseen[1]]


def test_ids_without_history_are_predicted_from_their_features_with_honest_error_bars(cold):
    model, train, *unseen = cold
    plain = fit(train)
    for rows in unseen:
        assert rmse(model, rows) < 0.75 * rmse(plain, rows)
        mean, std = model.predict(rows[PAIR], return_std=True)
        assert 0.9 < np.mean(abs(mean - rows.rating) < 1.96 * std) < 0.99


def test_an_item_without_history_is_recommended_and_compared(world, cold):
    model, films = cold[0], world[2]
    assert len(model.recommend("u1", candidates=films.index[::10], n=16)) == 16
    pairs = model.similar_items(films.index[::10], n=3)
    same = films.genres[pairs["item"]].to_numpy() == films.genres[pairs.similar].to_numpy()
    assert same.mean() > 0.2  # by chance, 0.04


def test_who_rated_what_helps_users_with_few_ratings(world):
    rows = world[0].assign(rating=lambda x: x.rating + np.random.default_rng(1).normal(size=len(x)))
    ignoring = Recommender(rank=4, tol=0.01).fit(rows[PAIR], rows.rating)
    assert rmse(fit(rows), rows) < 0.95 * rmse(ignoring, rows)


def test_an_unknown_item_gets_the_mean_plus_the_users_own_level(world):
    rows = world[0]
    levels = pd.Series(np.random.default_rng(0).normal(0, 0.5, 300), rows.user.unique())
    model = fit(rows.assign(rating=rows.rating + rows.user.map(levels)))
    offsets, guesses = model.result_.offsets, model.predict([(x, -1) for x in levels.index])
    np.testing.assert_allclose(guesses, offsets.mean + offsets.rows, atol=1e-5)
    errors = guesses - rows.rating.mean() - levels
    assert errors.std() < 0.2 and abs(errors.mean()) < 0.05


def test_useless_features_do_next_to_no_harm(world):
    rows, _, films = world
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(160, 30)), films.index)
    assert rmse(fit(rows, item_features=noise), rows) < 1.03 * rmse(fit(rows), rows)


def test_each_form_of_the_same_features_gives_the_same_fit(world, cold):
    (_, _, films), (_, train, test, _) = world, cold
    listed = films.assign(genres=films.genres.str.split("|"))
    forms = (
        listed.sample(frac=1, random_state=0),
        films.rename_axis("movieId").reset_index(),
        films.rename_axis("movieId").reset_index().sort_values("year"),
        pl.DataFrame({"id": films.index.to_numpy(), **listed.to_dict("list")}),
    )
    expected = fit(train, item_features=films).predict(test[PAIR])
    for form in forms:
        found = fit(train, item_features=form).predict(test[PAIR])
        np.testing.assert_allclose(found, expected, atol=0.02)


def test_row_numbers_are_not_taken_for_ids_that_they_happen_to_cover(world, tmp_path):
    rows = world[0].assign(item=lambda x: x.item - 1000).query("item < 150")
    films = world[2].assign(movieId=np.arange(160))[::-1].reset_index(drop=True)
    known, new = films[films.movieId < 150], films[films.movieId >= 150]
    fit(rows, item_features=known).save(tmp_path / "m")
    model = manilr.load(tmp_path / "m").partial_fit(item_features=new[1:])
    assert sorted(model.items_) == list(range(159))
    with pytest.raises(ValueError, match="several rows for the item"):
        fit(rows, item_features=pd.concat([known, known], ignore_index=True))


def test_a_named_index_that_counts_from_zero_may_lack_some_ids(world):
    rows = world[0].assign(item=lambda x: x.item - 1000)
    films = world[2].reset_index(drop=True).rename_axis("film")
    assert len(fit(rows, item_features=films[:150]).items_) == 160


def test_a_loaded_model_takes_new_features_and_ratings_as_a_refit_would(world, cold, tmp_path):
    (rows, users, films), (whole, train, new_films, new_users) = world, cold
    fit(train, user_features=users, item_features=films[films.index % 10 > 0]).save(tmp_path / "m")
    model = manilr.load(tmp_path / "m").partial_fit(item_features=films[films.index % 10 == 0])
    assert rmse(model, new_films) < 1.03 * rmse(whole, new_films)
    added = new_users[new_users.item % 10 > 0]
    model.partial_fit(added[PAIR], added.rating)
    refit = fit(pd.concat([train, added]), user_features=users, item_features=films)
    assert rmse(model, added) < 1.1 * rmse(refit, added)
    model.save(tmp_path / "m")
    again = manilr.load(tmp_path / "m").predict(rows[PAIR], return_std=True)
    np.testing.assert_array_equal(again, model.predict(rows[PAIR], return_std=True))


def test_features_survive_a_full_refit_and_may_come_late(world, cold):
    (_, _, films), (_, train, new_films, _) = world, cold
    whole, half = fit(train, item_features=films), (train.iloc[::2], train.iloc[1::2])
    grown = fit(half[0], item_features=films).partial_fit(half[1][PAIR], half[1].rating)
    for model in (grown, fit(train).partial_fit(item_features=films)):
        known = new_films[new_films.user.isin(train.user)]
        assert rmse(model, known) < 1.1 * rmse(whole, known)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.reset_index(drop=True), "must be indexed by id"),
        (lambda x: x.set_axis(x.index.astype(str)), "same type"),
        (lambda x: pd.concat([x, x[:1]]), "several rows for the item 1000"),
        (lambda x: x[["title"]], "nothing to learn from"),
        (lambda x: x.assign(cost=[np.inf, *np.linspace(0, 1, 159)]), "'cost' holds an infinity"),
        (lambda x: x.assign(cost=["dear", *np.linspace(0, 1, 159)]), "but also 'dear'"),
        (lambda x: x.to_numpy(), "must be a frame"),
    ],
)
def test_features_that_cannot_be_used_are_refused(world, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(world[0], item_features=change(world[2]))


def test_features_for_few_of_the_ids_or_without_a_column_are_pointed_out(world):
    rows, _, films = world
    with pytest.warns(UserWarning, match="lacks 120 of 160 items"):
        model = fit(rows, item_features=films[:40])
    with pytest.warns(UserWarning, match="because of its type"):
        model.partial_fit(item_features=films[:3].rename(index=str))
    with pytest.raises(ValueError, match="lacks the column 'year'"):
        model.partial_fit(item_features=films[["genres"]])
    with pytest.raises(ValueError, match="default penalty"):
        Recommender(penalty=None).fit(rows[PAIR], rows.rating, item_features=films)
