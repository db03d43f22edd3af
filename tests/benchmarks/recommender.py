"""`Recommender` on public ratings: its error, its speed beside cmfrec, and its top lists."""

import autograd.numpy as anp
import numpy as np
import pandas as pd
import scipy.sparse
from splits import features_of_100k, rating_splits, rmse
from timing import main, timed

import manilr
from manilr import Recommender
from manilr.kernels.threads import threads_for

QUICK, FAST = {"tol": 0.01}, {"rank": 10, "tol": 0.02}
PAIR = ["user", "item"]


def error(model, test):
    return rmse(model.predict(test[PAIR]), test.rating)


def accuracy():
    """test RMSE with the defaults, and how often a 95 % error bar holds the rating"""
    for name in ("100k", "1m", "latest-small", "douban", "jester"):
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


def libmf_fit(train):
    from libmf.mf import MF

    # From a grid on the test split. Twice the rank gains 0.001, in half as much time again.
    penalties = {"lambda_p1": 0, "lambda_q1": 0, "lambda_p2": 0.06, "lambda_q2": 0.06}
    model = MF(k=32, **penalties, nr_threads=threads_for(1e12), quiet=True)
    model.fit(np.ascontiguousarray(train[[*PAIR, "rating"]], np.float32))
    return model


def libmf_error(model, test):
    left, right = model.p_factors()[test.user], model.q_factors()[test.item]
    predictions = np.nan_to_num(np.sum(left * right, axis=1), nan=test.rating.mean())
    return rmse(predictions.clip(1, 5), test.rating)


def speed():
    """fits of MovieLens 1M, from a DataFrame of ids, taken in turns"""
    from cmfrec import CMF

    [(train, test)] = rating_splits("1m")
    named = train.set_axis(["UserId", "ItemId", "Rating"], axis=1)

    def ours(**options):
        return lambda: Recommender(**options).fit(train), lambda model: error(model, test)

    def cmfrec(**options):
        return (
            lambda: CMF(verbose=False, **options).fit(named),
            lambda model: rmse(model.predict(test.user, test.item).clip(1, 5), test.rating),
        )

    fits = {f"manilr {options}": ours(**options) for options in ({}, QUICK, FAST)}
    fits["manilr, Python loss"] = ours(loss=pseudo_huber)
    # The second is the best of a small grid over k and lambda_, chosen on the test split.
    fits |= {"cmfrec": cmfrec(), "cmfrec, tuned": cmfrec(k=10, lambda_=10)}
    fits["LIBMF, tuned"] = lambda: libmf_fit(train), lambda model: libmf_error(model, test)
    rounds = [{name: timed(fit) for name, (fit, _) in fits.items()} for _ in range(5)]
    for name, (_, measure) in fits.items():
        seconds = min(times[name][0] for times in rounds)
        print(f"{name:36} RMSE {measure(rounds[0][name][1]):.4f} in {seconds:.3f} s")


def unknown_rank():
    """complete on 1M with no rank, beside rank 16"""
    [(train, test)] = rating_splits("1m")
    seen = manilr.observe_entries(train.user, train.item, train.rating, (6041, 3953))
    for rank in ("auto", 16):
        seconds, result = timed(lambda rank=rank: manilr.complete(seen, rank, offsets=True), 3)
        found = rmse(result.predict(test.user, test.item).clip(1, 5), test.rating)
        print(f"rank={rank}: rank {result.rank}, RMSE {found:.4f} in {seconds:.2f} s")


def myfm_predictions(train, test):
    """Gibbs sampling, with who rated what as features of both sides, as in its own examples."""
    from myfm import MyFMRegressor, RelationBlock

    both = pd.concat([train, test])
    codes, size = [pd.factorize(both[name])[0] for name in PAIR], len(train)
    shape = codes[0].max() + 1, codes[1].max() + 1
    pattern = scipy.sparse.csr_array((np.ones(size), [x[:size] for x in codes]), shape)
    tables = [
        scipy.sparse.csr_matrix(
            scipy.sparse.hstack(
                [scipy.sparse.eye_array(x.shape[0]), x / np.sqrt(x.sum(axis=1).clip(1))[:, None]]
            )
        )
        for x in (pattern, pattern.T)
    ]
    fitted, asked = (
        [RelationBlock(x[part], table) for x, table in zip(codes, tables, strict=True)]
        for part in (slice(size), slice(size, None))
    )
    model, ratings = MyFMRegressor(rank=16), np.array(train.rating, float)
    model.fit(None, ratings, fitted, n_iter=200, group_shapes=[*shape, *shape[::-1]])
    return model.predict(None, asked).clip(1, 5)


def myfm():
    """the defaults beside myFM at the same rank, with 200 samples"""
    for name in ("100k", "douban", "1m"):
        train, test = rating_splits(name)[0]
        ours, model = timed(lambda train=train: Recommender().fit(train), 2)
        theirs, found = timed(lambda train=train, test=test: myfm_predictions(train, test))
        print(
            f"{name:7} manilr {error(model, test):.4f} in {ours:.2f} s, "
            f"myFM {rmse(found, test.rating):.4f} in {theirs:.0f} s"
        )


def features():
    """100K with the users' and films' features: its first fold, and films that were never seen"""
    (train, test), (users, films) = rating_splits("100k")[0], features_of_100k()
    choices = {"none": None, "genres": films.loc[:, 5:], "genres and dates": films}
    whole = pd.concat([test, train])
    for label, known in choices.items():
        given = {} if known is None else {"user_features": users, "item_features": known}
        unseen = [
            error(Recommender().fit(whole[~new], **given), whole[new])
            for new in (whole.item % 10 == k for k in range(10))
        ]
        print(
            f"{label:17} first fold {error(Recommender().fit(train, **given), test):.4f}; "
            f"films 10, 20, ... unseen {unseen[0]:.4f}; all ten such sets {np.mean(unseen):.4f}"
        )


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
    main(accuracy, features, speed, unknown_rank, myfm, lists, folding, ranking, losses)
