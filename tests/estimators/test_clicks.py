"""`Recommender` on clicks and counts, its model of interest, and `evaluate`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from planted import GROUPS, make_clicks, share_in_group
from sklearn.base import clone
from sklearn.metrics import ndcg_score
from sklearn.model_selection import GridSearchCV, KFold

import manilr
from manilr import Recommender
from manilr.estimators.recommender.interest import Interest

PAIR = ["user", "item"]
CLICKS = make_clicks()
TRAIN, TEST = CLICKS[200:], CLICKS[:200]
OWN = CLICKS.user % GROUPS == CLICKS.item % GROUPS
RATED = CLICKS.assign(rating=np.where(OWN, 4, 1) + CLICKS.index % 2)
TIMES = 1_700_000_000 + 60 * np.arange(len(TRAIN))
PLAYS = np.ceil(np.random.default_rng(0).lognormal(1, 1.5, len(TRAIN)))


@pytest.fixture(scope="module")
def model():
    return Recommender().fit(TRAIN)


def test_lists_find_the_groups_and_beat_popularity(model):
    lists, measures = model.recommend(n=3), model.evaluate(TEST)
    assert model.feedback_ == "implicit" and model.result_.converged
    assert share_in_group(lists) > 0.9 and lists.merge(TRAIN).empty
    assert measures["ndcg"] > 2 * measures["popularity_ndcg"]
    np.testing.assert_allclose(model.predict(lists[PAIR]), lists.score, atol=1e-5)
    assert set(model.similar_items(6, 5).similar % GROUPS) == {1}


@pytest.mark.parametrize(
    "given",
    [
        (TRAIN.to_numpy(),),
        (TRAIN.assign(timestamp=TIMES),),
        (TRAIN.assign(when=pd.to_datetime(TIMES, unit="s")),),
        (np.column_stack([TRAIN, TIMES]),),
        (TRAIN.assign(session_id=TRAIN.index // 3),),
        (TRAIN.assign(rating=1),),
        (TRAIN, np.ones(len(TRAIN))),
        (pd.concat([TRAIN.assign(count=1), TEST.assign(count=0)]).astype({"count": bool}), None),
    ],
    ids=["array", "seconds", "dates", "array with times", "sessions", "ones", "ones as y", "zeros"],
)
def test_every_form_of_clicks_gives_the_same_lists(model, given):
    other = Recommender(feedback="auto" if len(given[0]) == len(TRAIN) else "implicit").fit(*given)
    pd.testing.assert_frame_equal(other.recommend(model.users_), model.recommend())


def test_repeats_are_counts():
    counts = 1 + TRAIN.index % 3
    repeated = Recommender().fit(TRAIN.loc[TRAIN.index.repeat(counts)])
    counted = Recommender(feedback="implicit").fit(TRAIN, counts)
    pd.testing.assert_frame_equal(repeated.recommend(), counted.recommend())
    scores = pd.Series(counted.predict(TRAIN)).groupby(counts).mean()
    assert scores.is_monotonic_increasing and repeated.ratings_.max() == 3


def test_play_counts_get_a_warning_and_then_good_lists_as_quickly(model):
    with pytest.warns(UserWarning, match='look like counts.*feedback="implicit"'):
        Recommender(rank=2).fit(TRAIN, PLAYS)
    played = Recommender(feedback="implicit").fit(TRAIN, PLAYS)
    assert played.score(TEST) > 0.93 * model.score(TEST)
    assert len(played.result_.history) < 2 * len(model.result_.history)


@pytest.mark.parametrize("code", [-1, 0])
def test_a_code_for_unrated_gets_a_warning_and_as_nan_counts_as_seen(code):
    unrated = (RATED.index % 4 == 0) | (RATED.user == 3)
    stars = np.where(OWN, 8, 3) + RATED.index % 3
    with pytest.warns(UserWarning, match=f"are {code}, which looks like a code"):
        Recommender().fit(CLICKS, np.where(unrated, code, stars))
    model = Recommender().fit(CLICKS, np.where(unrated, np.nan, stars))
    for by in ("rating", "interest"):
        lists = model.recommend(n=3, by=by)
        assert set(lists.user) == set(CLICKS.user) and lists.merge(CLICKS).empty
    assert share_in_group(lists[lists.user == 3]) == 1


def test_the_gaps_of_a_melted_table_do_not_count_as_seen():
    table = RATED.pivot(index="user", columns="item", values="rating")
    melted = table.melt(ignore_index=False, value_name="rating").reset_index()
    with_gaps, without = (Recommender().fit(x).recommend() for x in (melted, melted.dropna()))
    pd.testing.assert_frame_equal(with_gaps, without)


def test_a_table_of_zeros_and_ones_gets_a_warning_and_then_lists():
    table = pd.crosstab(TRAIN.user, TRAIN.item).stack().rename("bought").reset_index()
    with pytest.warns(UserWarning, match='mostly with 0.*feedback="implicit"'):
        Recommender(rank=2).fit(table)
    assert share_in_group(Recommender(feedback="implicit").fit(table).recommend(n=3)) > 0.9


def test_pairs_that_were_seen_do_not_count_as_misses():
    model = Recommender().fit(CLICKS, RATED.rating.mask(RATED.index < 200))
    with pytest.warns(UserWarning, match="200 test pairs were in the fit without a rating"):
        assert set(model.evaluate(RATED[:200])) == {"rmse", "mae", "baseline_rmse"}


def test_a_dislike_counts_against():
    two = [(user, item, stars) for user, stars in ((900, 5), (901, 0.5)) for item in (0, 5, 10)]
    model = Recommender().fit(pd.concat([RATED, pd.DataFrame(two, columns=list(RATED))]))
    fan, critic = (model.recommend(user, 5, by="interest").item % GROUPS for user in (900, 901))
    assert set(fan) == {0} and 0 not in set(critic)


def test_scores_can_keep_their_order_beyond_the_top_of_the_scale():
    model = Recommender().fit(CLICKS, np.where(OWN, 5, 1))
    clipped, free = model.recommend(n=3), model.recommend(n=3, clip=False)
    assert clipped.duplicated(["user", "score"]).any() and clipped.item.equals(free.item)
    assert (free.groupby("user").score.diff().dropna() < 0).all()


def test_the_measures_are_those_of_the_textbook(model):
    users = TEST.user.unique()
    grid = pd.MultiIndex.from_product([users, model.items_])
    wanted, seen = (
        grid.isin(x.set_index(PAIR).index).reshape(len(users), -1) for x in (TEST, TRAIN)
    )
    scores = np.where(seen, -9, model.predict(grid.tolist()).reshape(seen.shape))
    top = np.argsort(-scores)[:, :5]
    hits = np.take_along_axis(wanted, top, 1).sum(axis=1)
    found = model.evaluate(TEST, n=5)
    assert [found[name] for name in ("ndcg", "recall", "hit_rate", "coverage")] == pytest.approx(
        [
            ndcg_score(wanted, scores, k=5),
            np.mean(hits / wanted.sum(axis=1)),
            np.mean(hits > 0),
            len(np.unique(top)) / len(model.items_),
        ]
    )
    with pytest.warns(UserWarning, match="fitted on 10 of the test pairs"):
        assert model.evaluate(CLICKS[:210], n=5) == found


def test_ratings_are_measured_beside_the_baseline():
    model = Recommender().fit(RATED[200:])
    found, errors = model.evaluate(RATED[:200]), model.predict(TEST) - RATED.rating[:200]
    assert found["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert found["rmse"] < found["baseline_rmse"]
    assert found["interest_ndcg"] > 2 * max(found["popularity_ndcg"], found["baseline_ndcg"])


def test_folded_in_users_do_as_well_as_in_a_refit(model):
    late, held = TRAIN.user < 30, TEST[TEST.user < 30]
    folded = Recommender().fit(TRAIN[~late])
    steps = folded.result_.history
    folded.partial_fit(TRAIN[late])
    assert folded.result_.history is steps and folded.ratings_.nnz == len(TRAIN)
    assert folded.score(held) > 0.9 * model.score(held)
    folded.partial_fit([(user, 700) for user in range(0, 100, GROUPS)])
    scores = folded.predict([(100, 700), (101, 700)])
    assert scores[0] > 0.2 > scores[1]


def test_a_log_that_has_grown_is_refitted():
    model = Recommender().fit(TRAIN[:300]).partial_fit(TRAIN[300:])
    assert share_in_group(model.recommend(n=3)) > 0.9


@pytest.mark.parametrize("log", [TRAIN, RATED], ids=["clicks", "ratings"])
def test_a_loaded_model_lists_without_a_fit_and_goes_on_as_the_original(log, tmp_path, monkeypatch):
    model = Recommender().fit(log)
    model.save(tmp_path / "m")
    monkeypatch.delattr(Interest, "fit")
    models = model, manilr.load(tmp_path / "m"), pickle.loads(pickle.dumps(model))
    for _ in range(2):
        for other in models[1:]:
            lists = (x.recommend([3, 500], by="interest") for x in (other, model))
            pd.testing.assert_frame_equal(*lists, atol=1e-5)
        for each in models:
            each.partial_fit(log[log.user == 5].assign(user=500))


@pytest.mark.parametrize(
    "options",
    [{"rank": 6}, {"rank": 6, "solver": "cg"}, {"rank": 6, "penalty": manilr.penalties.Nuclear(1)}],
)
def test_parts_can_be_named(options, tmp_path):
    Recommender(**options).fit(TRAIN).save(tmp_path / "m")
    model = manilr.load(tmp_path / "m").partial_fit([(500, 0), (500, 5), (500, 10)])
    assert model.rank_ <= 6 and share_in_group(model.recommend(n=3)) > 0.9
    assert share_in_group(model.recommend(500, 3)) == 1


def test_it_works_in_a_grid_search(model):
    search = GridSearchCV(clone(model), {"rank": [1, 6]}, cv=KFold(2)).fit(CLICKS)
    assert search.best_params_ == {"rank": 6}


def test_strangers_get_popular_items_and_unknown_items_score_nothing():
    model = Recommender(feedback="implicit").fit(
        pd.concat([TRAIN.assign(count=1), pd.DataFrame({"user": [800], "item": 0, "count": 0})])
    )
    idle, stranger = (model.recommend(user).item for user in (800, 900))
    assert idle.equals(stranger) and stranger.mean() < 25
    assert model.predict([(0, 0), (0, 999)])[1] == 0


@pytest.mark.parametrize(
    "pairs", [[(1, 2)], [(1, 2), (1, 3)], [(1, 2), (2, 2)], [(u, i) for u in "ab" for i in "xy"]]
)
def test_tiny_logs_work(pairs):
    lists = Recommender().fit(pairs).recommend(exclude_seen=False)
    assert len(lists) == len(pairs) and (lists.score > 0.5).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: Recommender(feedback="clicks").fit(TRAIN), "feedback must be"),
        (lambda _: Recommender(feedback="ratings").fit(TRAIN), "no ratings"),
        (lambda _: Recommender(feedback="implicit").fit(TRAIN, 0 * PLAYS), "no clicks"),
        (lambda _: Recommender(loss="logistic").fit(TRAIN), "squared loss"),
        (lambda _: Recommender().fit(TRAIN.assign(event="view")), 'feedback="implicit"'),
        (lambda _: Recommender().fit(RATED).partial_fit(TRAIN), "X has none"),
        (lambda model: model.predict(TEST, return_std=True), "no error bars"),
        (lambda model: model.evaluate(TEST, n=0), "n must be"),
    ],
)
def test_what_cannot_work_says_why(model, call, message):
    with pytest.raises(ValueError, match=message):
        call(model)
