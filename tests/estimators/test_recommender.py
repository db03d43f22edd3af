import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold

from manilr import Recommender
from manilr.datasets import load_movielens

PAIR = ["user", "item"]


def make_ratings(users=150, items=60, share=0.4, seed=0):
    """Ratings near 3, from two factors and offsets, with noise of 0.3."""
    rng = np.random.default_rng(seed)
    truth = rng.normal(0, 0.7, (users, 2)) @ rng.normal(0, 0.7, (2, items))
    truth += 3 + rng.normal(0, 0.4, (users, 1)) + rng.normal(0, 0.4, items)
    rows, cols = np.nonzero(rng.random(truth.shape) < share)
    values = truth[rows, cols] + rng.normal(0, 0.3, len(rows))
    frame = pd.DataFrame({"user": rows, "item": cols, "rating": values})
    return frame.sample(frac=1, random_state=seed, ignore_index=True)


RATINGS = make_ratings()
TRAIN, TEST = RATINGS[500:], RATINGS[:500]


def rmse(model, frame):
    return np.sqrt(np.mean((model.predict(frame[PAIR]) - frame.rating) ** 2))


def pairs_of(frame):
    return set(zip(frame.user, frame.item, strict=True))


@pytest.fixture(scope="module")
def model():
    return Recommender().fit(TRAIN[PAIR], TRAIN.rating)


def test_it_finds_the_rank_and_the_noise(model):
    mean, std = model.predict(TEST[PAIR], return_std=True)
    assert 2 <= model.rank_ <= 3
    assert rmse(model, TEST) < 0.35
    assert np.std((TEST.rating - mean) / std) == pytest.approx(1, abs=0.1)


def test_movielens(data_dir):
    ratings = load_movielens("100k")
    assert rmse(Recommender().fit(ratings[20_000:]), ratings[:20_000]) < 0.912


@pytest.mark.parametrize(
    "rename",
    [
        lambda k: f"{k:05d}",
        lambda k: f"Zoë {k}",
        lambda k: 2**63 - 1 - k,
        lambda k: 2**63 - 5 + k,
        lambda k: k if k % 2 else str(k - 1),
    ],
)
@pytest.mark.parametrize("container", [list, lambda x: np.array(x, object), pd.DataFrame])
def test_ids_are_kept_exactly(model, rename, container):
    pairs = [(rename(user), rename(item)) for user, item in TRAIN[PAIR].to_numpy().tolist()]
    renamed = Recommender().fit(container(pairs), TRAIN.rating.tolist())
    found, wanted = renamed.recommend([rename(3), rename(8)]), model.recommend([3, 8])
    for column in PAIR:
        assert found[column].tolist() == [rename(k) for k in wanted[column].tolist()]


def test_categories_and_swapped_columns_change_nothing(model):
    other = Recommender().fit(TRAIN.astype({"user": "category", "item": "Int64"}))
    np.testing.assert_array_equal(other.predict(TEST[PAIR[::-1]]), model.predict(TEST[PAIR]))


def test_columns_named_user_and_item_may_stand_anywhere(model):
    other = Recommender().fit(TRAIN[["rating", "item", "user"]])
    pd.testing.assert_frame_equal(other.recommend(), model.recommend())
    np.testing.assert_array_equal(other.predict(TEST), model.predict(TEST[PAIR]))


def test_partial_fit_finds_the_fitted_columns_by_name():
    model = Recommender().fit(TRAIN.set_axis(["who", "what", "stars"], axis=1))
    model.partial_fit(pd.DataFrame({"stars": [4.0], "what": [3], "who": [1000]}))
    assert model.users_[-1] == 1000 and model.ratings_[[-1]].data.tolist() == [4]


def test_ids_of_the_wrong_type_give_a_warning():
    model = Recommender().fit(TRAIN.astype({"user": str}))
    with pytest.warns(UserWarning, match=r"user id is unknown.* 42 \(int\).* '42' \(str\)"):
        model.predict([(42, 1)])
    with pytest.warns(UserWarning, match="user id is unknown"):
        model.recommend(42)


def test_repeated_pairs_follow_the_policy():
    pairs, values = [("b", 1), ("a", 2), ("a", 1), ("b", 1), ("b", 2)], [1, 0, 3, 4, 5]
    for repeats, wanted in (("last", 4), ("mean", 2.5)):
        ratings = Recommender(repeats=repeats).fit(pairs, values).ratings_
        assert ratings.toarray().tolist() == [[wanted, 5], [3, 0]]
        assert ratings.nnz == 4  # the 0 is a rating
    with pytest.raises(ValueError, match="User 'b' rated item 1 more than once"):
        Recommender(repeats="error").fit(pairs, values)


@pytest.mark.parametrize("repeats", ["last", "mean"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_many_repeats_are_settled_as_pandas_would(repeats, dtype):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(0, [300, 4, 5], (1000, 3)), columns=[*PAIR, "rating"])
    frame = frame.astype({"rating": dtype})
    model = Recommender(1, repeats=repeats).fit(frame[:900]).partial_fit(frame[900:])
    first = frame[:900].groupby(PAIR, as_index=False).agg(repeats)
    wanted = pd.concat([first, frame[900:]]).groupby(PAIR).rating.agg(repeats)
    users, items = (wanted.index.get_level_values(name) for name in PAIR)
    found = model.ratings_[model.users_.get_indexer(users), model.items_.get_indexer(items)]
    np.testing.assert_allclose(found, wanted, rtol=1e-6)
    assert (model.ratings_.nnz, model.ratings_.dtype) == (len(wanted), dtype)


@pytest.mark.parametrize("kind", ["int32", "category"])
def test_ids_and_repeats_take_little_memory(kind):
    rng, count = np.random.default_rng(0), 500_000
    frame = pd.DataFrame(rng.integers(1000, size=(count, 2)), columns=PAIR).astype(kind)
    values = rng.random(count, np.float32)
    Recommender(1, tol=0.1).fit(frame[:20_000], values[:20_000])  # loads the kernels
    tracemalloc.start()
    Recommender(1, tol=0.1).fit(frame, values)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60 * count


def test_categories_are_ids_like_any_others(model):
    named = RATINGS.assign(user=RATINGS.user.map("u{}".format)).astype({"user": "category"})
    late = named[500:].user == "u3"
    grown = Recommender().fit(named[500:][~late]).partial_fit(named[500:][late])
    assert sorted(grown.users_) == sorted(set(named.user)) and grown.users_.dtype != "category"
    assert rmse(grown, named[:500]) < rmse(model, TEST) + 0.01
    with pytest.raises(ValueError, match="user id in row 0"):
        grown.predict(named[PAIR].shift(1))


def test_strangers_get_the_mean_and_the_known_offset(model):
    mean, users, items = model.result_.offsets
    found, std = model.predict([(7, -1), (-1, 9), (-1, -1), (7, 9)], return_std=True)
    user, item = users[model.users_.get_loc(7)], items[model.items_.get_loc(9)]
    np.testing.assert_allclose(found[:3], [mean + user, mean + item, TRAIN.rating.mean()], 1e-5)
    assert std[2] > std[:2].max() and std[:2].min() > std[3]
    best = model.items_[np.argsort(-items)[:3]]
    assert model.recommend(-1, 3).item.tolist() == best.tolist()


@pytest.mark.parametrize(("scale", "shift"), [(0.1, 0), (4, -12), (1e-8, 0), (1e8, 0), (1, 1e6)])
def test_any_scale_works(model, scale, shift):
    moved = Recommender().fit(TRAIN[PAIR], scale * TRAIN.rating + shift)
    back = (moved.predict(TEST[PAIR]) - shift) / scale
    assert np.abs(back - model.predict(TEST[PAIR])).mean() < 0.02


@pytest.mark.parametrize(("value", "feedback"), [(0, "auto"), (1, "ratings"), (4.5, "auto")])
def test_equal_ratings(value, feedback):
    model = Recommender(feedback=feedback).fit(TRAIN[PAIR], np.full(len(TRAIN), value))
    assert set(model.predict(TEST[PAIR])) == {value}
    assert model.recommend(0, 3).score.tolist() == [value] * 3
    assert np.isfinite(model.similar_items(0).score).all()
    assert set(model.partial_fit([(-1, 0)], [value]).predict([(-1, 1)])) == {value}


def test_a_single_rating():
    model = Recommender().fit([("a", "x")], [4])
    assert model.predict([("a", "x"), ("b", "y")]).tolist() == [4, 4]
    assert model.recommend("a").empty and model.similar_items("x").empty
    assert model.recommend("b", by="interest").item.tolist() == ["x"]


def test_lists_hold_exactly_the_eligible_items_ranked_before_clipping():
    train = TRAIN.assign(rating=TRAIN.rating.clip(2.5, 3.5))
    model = Recommender().fit(train)
    top, scores = model.recommend(n=1000), model.result_.matrix.toarray()
    assert pairs_of(top) == {(u, i) for u in range(150) for i in range(60)} - pairs_of(train)
    raw = scores[model.users_.get_indexer(top.user), model.items_.get_indexer(top.item)]
    assert raw.max() > 3.6
    assert (pd.Series(raw).groupby(top.user).diff().dropna() <= 1e-5).all()
    np.testing.assert_allclose(top.score, model.predict(top[PAIR]), rtol=1e-5)
    short = top.groupby("user").head(5).reset_index(drop=True)
    pd.testing.assert_frame_equal(model.recommend(n=5), short)


def test_candidates_and_seen_items(model):
    seen = TRAIN.item[TRAIN.user == 4].tolist()
    unseen = sorted(set(range(60)) - set(seen))[:3]
    with pytest.warns(UserWarning, match="1 of the candidates"):
        top = model.recommend(4, candidates=[*seen, *unseen, unseen[0], 999])
    assert sorted(top.item) == unseen
    assert len(model.recommend([4, 4], 100, exclude_seen=False)) == 120
    assert model.recommend([]).empty and model.recommend(4, candidates=[]).empty


@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_one_glowing_rating_does_not_top_the_lists(loss):
    rng = np.random.default_rng(0)
    noisy = TRAIN.assign(rating=TRAIN.rating + rng.normal(0, 0.8, len(TRAIN)))
    rare = pd.DataFrame({"user": np.arange(100), "item": 1000 + np.arange(100)})
    rare["rating"] = 3 + rng.normal(0, 1.1, 100)
    top = Recommender(loss=loss).fit(pd.concat([noisy, rare])).recommend(n=3)
    assert np.mean(top.item >= 1000) < 0.25


@pytest.mark.filterwarnings("ignore:The data cannot determine")
def test_interest_follows_what_users_pick():
    rng = np.random.default_rng(0)
    users, items = np.nonzero(rng.random((200, 40)) < 0.5)
    own = users % 2 == items % 2  # two tastes, which the ratings themselves do not show
    model = Recommender().fit(np.c_[users, items][own], rng.integers(1, 6, own.sum()))
    top = model.recommend(n=3, by="interest")
    assert np.mean(top.user % 2 == top.item % 2) > 0.9


def test_lists_take_bounded_memory():
    rng = np.random.default_rng(0)
    pairs = np.c_[np.arange(60_000) % 4000, np.arange(60_000) % 5003]
    model = Recommender(2, tol=0.1, n_threads=2).fit(pairs, rng.integers(1, 6, len(pairs)))
    tracemalloc.start()
    top, peak = model.recommend(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(top) == 40_000 and peak < 4000 * 5003 * 4 / 4


def test_a_copy_of_an_item_is_the_most_similar():
    twin = TRAIN[TRAIN.item == 5].assign(item=500)
    similar = Recommender().fit(pd.concat([TRAIN, twin])).similar_items([5], 100)
    assert len(similar) == 60 and 5 not in similar.similar.tolist()
    assert similar.set_index("similar").score[500] > similar.score.max() - 0.03
    assert similar.score.is_monotonic_decreasing


@pytest.mark.parametrize("loss", ["squared", "huber"])
@pytest.mark.parametrize("column", PAIR)
def test_partial_fit_is_as_good_as_a_refit(column, loss):
    late, test = TRAIN[column] < 10, TEST[TEST[column] < 10]
    grown = Recommender(loss=loss).fit(TRAIN[~late]).partial_fit(TRAIN[late])
    assert rmse(grown, test) < rmse(Recommender(loss=loss).fit(TRAIN), test) + 0.01
    assert not pairs_of(grown.recommend(n=100)) & pairs_of(TRAIN)


@pytest.mark.filterwarnings("ignore:The data cannot determine")
def test_a_stream_of_small_batches_ends_like_one_fit(model):
    streamed = Recommender()
    for first in range(0, len(TRAIN), 200):
        streamed.partial_fit(TRAIN[first : first + 200])
    assert rmse(streamed, TEST) < rmse(model, TEST) + 0.01


def test_a_failed_update_leaves_the_model_as_it_was(model):
    strict = pickle.loads(pickle.dumps(model)).set_params(repeats="error")
    with pytest.raises(ValueError, match="more than once"):
        strict.partial_fit(pd.concat([TEST[:5], TRAIN[:1]]))
    pd.testing.assert_frame_equal(strict.recommend(), model.recommend())


def test_a_warm_start_begins_near_the_answer():
    cold = Recommender().fit(RATINGS)
    warm = Recommender(warm_start=True).fit(TRAIN).fit(RATINGS)
    assert warm.result_.history[0].gradient_norm < cold.result_.history[0].gradient_norm / 2
    assert rmse(warm, TEST) == pytest.approx(rmse(cold, TEST), abs=0.005)


def test_the_ordinal_hinge_predicts_whole_stars():
    stars = RATINGS.assign(rating=RATINGS.rating.round().clip(1, 5))
    model = Recommender(loss="ordinal-hinge").fit(stars[500:])
    assert set(model.predict([*stars[PAIR].to_numpy(), (-1, -1)])) == {1, 2, 3, 4, 5}
    assert set(model.recommend().score) <= {1, 2, 3, 4, 5}
    assert np.mean(model.predict(stars[PAIR][:500]) == stars.rating[:500]) > 0.6
    mean, std = model.predict(stars[PAIR][:500], return_std=True)
    assert 0.7 < np.std((mean - stars.rating[:500]) / std) < 1.3


@pytest.mark.parametrize(
    "options",
    [{"loss": lambda p, y: (p - y) ** 2}, {"loss": "l1"}, {"solver": "cg"}, {"rank": "auto"}],
)
def test_other_losses_and_solvers(options):
    assert rmse(Recommender(**options).fit(TRAIN), TEST) < 0.42


def test_it_works_in_a_grid_search(model):
    search = GridSearchCV(clone(model), {"rank": [1, 2]}, cv=KFold(2))
    assert search.fit(TRAIN[PAIR], TRAIN.rating).best_params_ == {"rank": 2}


@pytest.mark.parametrize(
    ("X", "y", "message"),
    [
        ([(1, 2), (None, 3)], [1, 2], "user id in row 1"),
        ([(1, 2), (1, 3)], [1, np.inf], "row 1 is infinite"),
        ([(1, 2), (1, 3)], [1, "good"], "'good'"),
        ([(1, 2), (1, 3)], [1], "2 rows"),
        ([(1, 2)], [np.nan], "no ratings"),
        ([], [], "no ratings"),
        ([(1, 2, 3)], [1], "two columns"),
        ([1, 2], [1, 2], "a user and an item"),
        ([(1, 2, 3, 4)], None, "as y"),
    ],
)
def test_bad_ratings_are_named(X, y, message):
    with pytest.raises(ValueError, match=message):
        Recommender().fit(X, y)


def test_bad_requests_are_named(model):
    with pytest.raises(NotFittedError):
        Recommender().recommend(1)
    with pytest.raises(ValueError, match="n must be"):
        model.recommend(1, 0)
    with pytest.raises(ValueError, match="item 999 is unknown"):
        model.similar_items(999)


def test_updates_from_several_threads_are_all_kept(model):
    shared = pickle.loads(pickle.dumps(model))

    def add_and_ask(user):
        shared.partial_fit([(user, 0), (user, user)], [4, 2])
        return shared.recommend([user, -1], 3).user.tolist()

    with ThreadPoolExecutor(4) as pool:
        lists = list(pool.map(add_and_ask, range(1000, 1024)))
    assert lists == [[user] * 3 + [-1] * 3 for user in range(1000, 1024)]
    assert pickle.loads(pickle.dumps(shared)).ratings_.nnz == len(TRAIN) + 48
    assert not hasattr(clone(shared), "users_")


def test_a_grid_search_finds_the_ratings_in_a_third_column():
    rows = make_ratings().mask(lambda x: x == x.rating[0])
    rated, folds = rows.dropna(), KFold(2, shuffle=True, random_state=0)
    model = GridSearchCV(Recommender(), {"rank": [1, 2]}, cv=folds, error_score="raise").fit(rows)
    assert model.best_params_ == {"rank": 2}
    assert model.score(rows) == pytest.approx(model.score(rated[PAIR], rated.rating))


def test_partial_fit_can_mark_an_item_as_seen_and_nothing_more():
    model = Recommender(rank=2).fit(make_ratings())
    first, second = model.recommend(0, n=2)["item"]
    assert model.partial_fit([(0, first)], [np.nan]).recommend(0, n=1)["item"].tolist() == [second]
    with pytest.raises(TypeError, match="Only a fitted model"):
        Recommender().partial_fit(item_features=pd.DataFrame({"year": [1999, 2001]}))


@pytest.mark.parametrize("options", [{"loss": "huber"}, {"manifold": "grassmann"}])
def test_equal_ratings_stay_ratings_under_options_that_clicks_cannot_have(options):
    rows = make_ratings(30, 20).assign(rating=4.0)
    model = Recommender(rank=2, **options).fit(rows)
    assert model.feedback_ == "ratings" and model.predict([(0, 0)]) == [4]
