"""Features beside clicks: ids without a history, and priors for those with a short one."""

import numpy as np
import pandas as pd
import pytest
from planted import GROUPS, make_clicks, share_in_group

import manilr
from manilr import Recommender

CLICKS = make_clicks()
USERS = pd.DataFrame({"club": [f"club {k % GROUPS}" for k in range(200)]}).rename_axis("user")
ITEMS = pd.DataFrame({"tags": [f"g{k % GROUPS}|t{k % 3}" for k in range(100)]}).rename_axis("item")
NEW_USERS, NEW_ITEMS = list(range(190, 200)), list(range(20, 35))
OLD = CLICKS[~CLICKS.user.isin(NEW_USERS) & ~CLICKS.item.isin(NEW_ITEMS)]
FEATURES = {"user_features": USERS, "item_features": ITEMS}


def check_newcomers(model):
    assert share_in_group(model.recommend(n=3, candidates=NEW_ITEMS, by="interest")) > 0.95
    assert share_in_group(model.recommend(NEW_USERS, 5, by="interest")) > 0.95


@pytest.fixture(scope="module")
def model():
    return Recommender().fit(OLD, **FEATURES)


def test_an_id_with_only_features_is_predicted_recommended_and_compared(model):
    check_newcomers(model)
    own, other = model.predict([(190, 20), (190, 21)])
    usual = np.mean(model.predict([(u, i) for u in range(0, 190, 5) for i in range(0, 100, 5)]))
    assert own == pytest.approx(usual, rel=0.25) and other < own / 3
    assert set(model.similar_items(21, 5).similar % GROUPS) == {1}
    assert model.result_.factors.shape == model.ratings_.shape == (200, 100)


def test_interest_beside_ratings_knows_them_too():
    stars = np.where(OLD.user % GROUPS == OLD.item % GROUPS, 4, 2) + OLD.index % 2
    check_newcomers(Recommender().fit(OLD, stars, **FEATURES))


def test_a_large_catalogue_that_nobody_has_seen_changes_no_other_score():
    catalogue = ITEMS.iloc[np.arange(3000) % 100].set_axis(pd.RangeIndex(3000, name="item"))
    small, large = (Recommender().fit(OLD, item_features=x) for x in (ITEMS, catalogue))
    for _ in range(2):
        np.testing.assert_allclose(large.predict(OLD), small.predict(OLD), atol=1e-3)
        for each in (small, large):
            each.partial_fit([(0, 1), (1, 0), (1, 2)])


def test_features_can_come_later_and_are_saved(model, tmp_path):
    check_newcomers(Recommender().fit(OLD).partial_fit(**FEATURES))
    first = Recommender().fit(OLD, user_features=USERS[:190], item_features=ITEMS.drop(NEW_ITEMS))
    first.save(tmp_path / "m")
    models = first, manilr.load(tmp_path / "m")
    for each in models:
        each.partial_fit(user_features=USERS[190:], item_features=ITEMS.loc[NEW_ITEMS])
        check_newcomers(each)
        each.partial_fit(CLICKS[CLICKS.user == 195])
    pd.testing.assert_frame_equal(*(each.recommend() for each in models))
    first.save(tmp_path / "m")
    pd.testing.assert_frame_equal(manilr.load(tmp_path / "m").recommend(), first.recommend())


def test_good_features_help_short_histories_and_useless_ones_do_no_harm():
    clicks = make_clicks(600, 400).sample(1200, random_state=0)
    groups = {
        f"{kind}_features": pd.DataFrame({"group": pd.Categorical(np.arange(size) % GROUPS)})
        for kind, size in (("user", 600), ("item", 400))
    }
    rng = np.random.default_rng(0)
    noise = {name: pd.DataFrame(rng.normal(size=(len(x), 10))) for name, x in groups.items()}
    plain, helped, misled = (
        share_in_group(Recommender().fit(clicks, **x).recommend(clicks.user.unique()))
        for x in ({}, groups, noise)
    )
    assert helped > plain + 0.15 and misled > plain - 0.03
