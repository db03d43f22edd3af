"""`Recommender` on public ratings: its error, its speed beside cmfrec, and its top lists."""

import autograd.numpy as anp
import numpy as np
import pandas as pd
from splits import rating_splits, rmse
from timing import main, timed

from manilr import Recommender

FAST = {"rank": 10, "tol": 0.02}
PAIR = ["user", "item"]


def error(model, test):
    return rmse(model.predict(test[PAIR]), test.rating)


def accuracy():
    """test RMSE with the defaults, and how often a 95 % error bar holds the rating"""
    for name in ("100k", "1m", "latest-small", "jester"):
        rows = []
        for train, test in rating_splits(name):
            seconds, model = timed(lambda train=train: Recommender().fit(train))
            mean, std = model.predict(test[PAIR], return_std=True)
            covered = np.mean(abs(test.rating - mean) < 1.96 * std)
            rows.append([rmse(mean, test.rating), covered, model.rank_, seconds])
        print(
            "{:13} RMSE {:.4f}, covered {:.1%}, rank {:.0f}, {:.2f} s".format(
                name, *np.mean(rows, 0)
            )
        )


def speed():
    """fits of MovieLens 1M, from a DataFrame of ids"""
    from cmfrec import CMF

    [(train, test)] = rating_splits("1m")
    named = train.set_axis(["UserId", "ItemId", "Rating"], axis=1)
    # The second is the best of a small grid over k and lambda_, chosen on the test split.
    peers = {}, {"k": 10, "lambda_": 10}
    for ours, theirs in zip(({}, FAST), peers, strict=True):
        seconds, model = timed(lambda ours=ours: Recommender(**ours).fit(train), 3)
        peer_seconds, peer = timed(lambda theirs=theirs: CMF(verbose=False, **theirs).fit(named), 3)
        peer_error = rmse(peer.predict(test.user, test.item).clip(1, 5), test.rating)
        print(f"manilr {ours}: RMSE {error(model, test):.4f} in {seconds:.2f} s")
        print(f"cmfrec {theirs}: RMSE {peer_error:.4f} in {peer_seconds:.2f} s")
        print(f"  cmfrec takes {peer_seconds / seconds:.2f} times as long")


def lists():
    """the top 10 for every user of 1M, beside the bare product and argpartition"""
    [(train, _)] = rating_splits("1m")
    model = Recommender().fit(train)
    left, right = model.result_.matrix.left, model.result_.matrix.right
    bare = timed(lambda: np.argpartition(left @ right.T, -10)[:, -10:], 5)[0]
    ours = timed(model.recommend, 5)[0]
    print(f"recommend {ours:.3f} s, bare {bare:.3f} s: {ours / bare:.2f} times as long")


def folding():
    """300 users of 1M added by partial_fit, beside a fit that had them from the start"""
    [(train, test)] = rating_splits("1m")
    late = np.random.default_rng(0).choice(train.user.unique(), 300, replace=False)
    new, test = train.user.isin(late), test[test.user.isin(late)]
    model = Recommender().fit(train[~new])
    for label, fit, rows in (
        ("partial_fit", model.partial_fit, train[new]),
        ("refit", Recommender().fit, train),
        ("warm refit", model.set_params(warm_start=True).fit, train),
    ):
        seconds, fitted = timed(lambda fit=fit, rows=rows: fit(rows))
        print(f"{label:12} RMSE {error(fitted, test):.4f} in {seconds:.2f} s")


def ndcg(top, liked):
    """Mean NDCG of lists of ten, over the users who like something."""
    gains = 1 / np.log2(np.arange(2, 12))
    hits = top.assign(gain=gains[top.groupby("user").cumcount()]).merge(liked, on=PAIR)
    counts = liked.groupby("user").size()
    ideal = pd.Series(np.cumsum(gains)[np.minimum(counts, 10) - 1], counts.index)
    return (hits.groupby("user").gain.sum() / ideal).fillna(0).mean()


def ranking():
    """NDCG at 10 for held-out ratings of 4 or more, and how well known the listed items are"""
    for name in ("100k", "1m", "latest-small"):
        train, test = rating_splits(name)[-1]
        model, counts = Recommender().fit(train), train.item.value_counts()
        liked = test[(test.rating >= 4) & test.user.isin(train.user)]
        seen = train.groupby("user").item.agg(set)
        order = counts.index[: 10 + seen.map(len).max()].tolist()
        popular = seen.map(lambda own, order=order: [x for x in order if x not in own][:10])
        tops = {by: model.recommend(by=by) for by in ("rating", "interest")}
        tops["popularity"] = popular.explode().astype(int).reset_index()
        for by, top in tops.items():
            rare = np.mean(counts[top.item] < 5)
            print(f"{name:13} {by:11} NDCG {ndcg(top, liked):.3f}, with under 5 ratings {rare:.1%}")


def pseudo_huber(prediction, target):
    return anp.sqrt(1 + (prediction - target) ** 2) - 1


def losses():
    """other losses and solvers on 1M"""
    [(train, test)] = rating_splits("1m")
    names = "squared", "huber", pseudo_huber, "ordinal", "ordinal-hinge"
    for options in ({"solver": "cg"}, *({"loss": name} for name in names)):
        seconds, model = timed(lambda options=options: Recommender(**options).fit(train))
        mean, std = model.predict(test[PAIR], return_std=True)
        errors = mean - test.rating
        print(
            f"{options}: RMSE {rmse(errors, 0):.4f}, MAE {errors.abs().mean():.4f}, "
            f"covered {np.mean(errors.abs() < 1.96 * std):.1%}, {seconds:.1f} s"
        )


if __name__ == "__main__":
    main(accuracy, speed, lists, folding, ranking, losses)
