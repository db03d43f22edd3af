"""`Recommender` on public clicks, beside irspack and implicit: accuracy, speed and memory."""

from contextlib import redirect_stdout
from io import StringIO

import numpy as np
import pandas as pd
import scipy.sparse
from sklearn.metrics import ndcg_score
from splits import features_of_100k, rating_splits
from threadpoolctl import threadpool_limits
from timing import data_folder, in_new_process, main, timed

from manilr import Recommender, observe
from manilr.kernels.threads import using_threads
from manilr.solvers.alternating import Alternating
from manilr.solvers.base import Run
from manilr.strategy.implicit import Settings, start_for

THREADS = 2
# The rank, the weight of an unobserved cell and the penalty that are best for irspack.
TUNED = {"ml-1m": (192, 0.3, 0.007), "citeulike-a": (128, 0.003, 0.01)}
WITHIN = 0.003  # of a peer's scores counts as reaching them: about half of their standard error


class Split:
    """Clicks to learn from, and for each user one more, to be ranked among 100 unclicked items."""

    def __init__(self, name):
        arrays = np.load(data_folder() / "implicit" / f"{name}.npz")
        self.log = pd.DataFrame({"user": arrays["train_user"], "item": arrays["train_item"]})
        self.candidates = np.column_stack([arrays["test_item"], arrays["negatives"]])
        shape = len(self.candidates), 1 + max(self.candidates.max(), self.log.item.max())
        entries = np.ones(len(self.log), np.float32), (self.log.user, self.log.item)
        self.matrix = scipy.sparse.csr_matrix(entries, shape)

    def measures(self, scores, users=slice(None)):
        """HR and NDCG at 10. Ties count against the held-out item."""
        rivals = self.candidates != self.candidates[:, :1]
        places = np.sum((scores >= scores[:, :1]) & rivals, axis=1)[users]
        return np.array([np.mean(places < 10), np.mean((places < 10) / np.log2(2 + places))])

    def of_factors(self, left, right):
        scores = [np.einsum("ij,ij->i", left, right[items]) for items in self.candidates.T]
        return self.measures(np.column_stack(scores))

    def of_model(self, model, users=slice(None)):
        asked = np.indices(self.candidates.shape)[0]
        scores = model.predict(np.column_stack([asked.ravel(), self.candidates.ravel()]))
        return self.measures(scores.reshape(asked.shape), users)


def by_irspack(split, rank, weight, penalty, sweeps=16):
    from irspack import IALSRecommender

    settings = {"n_components": rank, "alpha0": weight, "reg": penalty, "nu": 1}
    model = IALSRecommender(split.matrix, **settings, train_epochs=sweeps, n_threads=THREADS)
    with redirect_stdout(StringIO()):  # It draws a progress bar.
        model.learn()
    return model.get_user_embedding(), model.get_item_embedding()


def by_implicit(split, sweeps=15):
    from implicit.als import AlternatingLeastSquares

    with threadpool_limits(1, "blas"):
        model = AlternatingLeastSquares(iterations=sweeps, num_threads=THREADS, random_state=0)
        model.fit(split.matrix, show_progress=False)
    return model.user_factors, model.item_factors


def by_manilr(split, rank, weight, penalty, sweeps):
    """irspack's model, where a click has the weight 1 + `weight`, and 1 over that as its target."""
    settings = Settings(weight / (1 + weight), penalty * (1 + weight), rank)
    with using_threads(THREADS):
        problem = settings.problem(observe(split.matrix))
        start = start_for(problem.observations, rank, np.random.default_rng(0))
        return Alternating().minimise(problem, start, Run(tol=0, limit=sweeps)).estimate.pair


def show(label, measures, seconds):
    print("  {:44} HR {:.3f}, NDCG {:.3f}, {:.2f} s".format(label, *measures, seconds), flush=True)


def accuracy():
    """the defaults, with their search, beside one fit of each peer"""
    for name, (rank, *rest) in TUNED.items():
        print(name)
        split = Split(name)
        Recommender().fit(split.log[:5000])
        ours, model = timed(lambda split=split: Recommender(n_threads=THREADS).fit(split.log))
        show(f"Recommender(), which chose rank {model.rank_}", split.of_model(model), ours)
        seconds, factors = timed(lambda split=split: by_implicit(split))
        show("implicit, defaults", split.of_factors(*factors), seconds)
        for each in sorted({rank, 192}):
            seconds, factors = timed(lambda x=(split, each, *rest): by_irspack(*x))
            show(f"irspack, tuned, at rank {each}", split.of_factors(*factors), seconds)
        print(f"  The whole search takes {ours / seconds:.2f} times that one fit.")


def soonest(label, split, goal, fit, *settings):
    """The time of the fit with the fewest sweeps that reaches the `goal`."""
    for sweeps in range(1, 17):
        found = split.of_factors(*fit(split, *settings, sweeps))
        if np.all(found >= goal - WITHIN):
            seconds = timed(lambda sweeps=sweeps: fit(split, *settings, sweeps), 2)[0]
            show(f"{label}, {sweeps} sweeps", found, seconds)
            return seconds
    show(f"{label}, not reached", found, np.nan)
    return np.nan


def speed():
    """the time to reach each peer's accuracy, at irspack's settings, or those at a lower rank"""
    for name, tuned in TUNED.items():
        print(name)
        split = Split(name)
        races = ("irspack", by_irspack, tuned, tuned[0]), ("implicit", by_implicit, (), 32)
        for peer, fit, settings, rank in races:
            whole, factors = timed(lambda fit=fit, x=(split, *settings): fit(*x))
            show(f"{peer}, its usual sweeps", goal := split.of_factors(*factors), whole)
            early = soonest(peer, split, goal, fit, *settings)
            ours = soonest(f"manilr at rank {rank}", split, goal, by_manilr, rank, *tuned[1:])
            print(f"  {whole / ours:.1f} times sooner, or {early / ours:.1f} if it stops in time")


def folding():
    """a twentieth of the users added by partial_fit, beside a fit that had them from the start"""
    for name in TUNED:
        print(name)
        split = Split(name)
        late = np.flatnonzero(np.random.default_rng(0).random(len(split.candidates)) < 0.05)
        new = split.log.user.isin(late)
        for label, fit, rows in (
            ("partial_fit", Recommender().fit(split.log[~new]).partial_fit, split.log[new]),
            ("refit", Recommender().fit, split.log),
        ):
            seconds, model = timed(lambda fit=fit, rows=rows: fit(rows))
            show(label, split.of_model(model, late), seconds)


def new_items():
    """MovieLens 100K as clicks: lists among every tenth film, which the fit knows by genre alone"""
    [train, test], genres = rating_splits("100k")[0], features_of_100k()["item_features"]
    log, new = pd.concat([train, test])[["user", "item"]], genres.index[::10]
    held = log[log.item.isin(new)]
    model = Recommender().fit(log[~log.item.isin(new)], item_features=genres)
    grid = pd.MultiIndex.from_product([held.user.unique(), new])
    wanted = grid.isin(held.set_index(["user", "item"]).index).reshape(-1, len(new))
    scores = model.predict(grid.tolist()).reshape(wanted.shape)
    found, chance = (ndcg_score(wanted, x, k=10) for x in (scores, 0 * scores))
    print(f"NDCG {found:.3f} by genre, and {chance:.3f} by chance")


LARGE = """
import numpy as np, pandas as pd, manilr
rng, (m, n, count) = np.random.default_rng(0), (500_000, 50_000, 10_000_000)
users = np.append(np.arange(m), (m * rng.random(count - m) ** 1.5).astype(int))
groups = np.where(rng.random(count) < 0.8, users % 500, rng.integers(500, size=count))
items = groups + 500 * (n // 500 * rng.random(count) ** 1.5).astype(int)
log = pd.DataFrame({"user": users, "item": items})
del users, groups, items
model = manilr.Recommender().fit(log)
lists = model.recommend(range(1000))
right = np.mean(lists.user % 500 == lists.item % 500)
print(f"rank {model.rank_}, {right:.0%} of listed items in the user's group")
"""


def memory():
    """ten million clicks of 500,000 users on 50,000 items, in 500 planted groups"""
    seconds, peak, printed = in_new_process(LARGE)
    print(f"{printed}: {seconds:.0f} s, and {peak / 1e9:.2f} GB with the log itself")


if __name__ == "__main__":
    main(accuracy, speed, folding, new_items, memory)
