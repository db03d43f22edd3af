"""How well a recommender predicts ratings and lists items that it was not fitted on."""

from collections.abc import Sequence

import numpy as np

from manilr.estimators.recommender.fitted import Fitted
from manilr.estimators.recommender.offsets import bias_only
from manilr.estimators.recommender.ranking import Scores
from manilr.estimators.recommender.ratings import Ratings, Triplets, look_up
from manilr.support.checks import warn
from manilr.support.types import Array

_LIKED = 0.75  # of the way up the scale: 4 stars of 5


def measure(fitted: Fitted, held: Triplets, n: int, orders: Sequence[str]) -> dict[str, float]:
    """The measures of `Recommender.evaluate`. Those of the first order have no prefix."""
    known, history, found = fitted.ratings, fitted.history, dict[str, float]()
    look_up(held.users, known.users, "user")  # Each warns of ids of the wrong type.
    look_up(held.items, known.items, "item")
    learned = known.has(held.users, held.items)
    if learned.any():
        effect = "which lists leave out" if fitted.implicit else "so the error flatters it"
        what = "pairs" if fitted.implicit else "ratings"
        warn(f"The model was fitted on {learned.sum():,} of the test {what}, {effect}.")
    counts = np.bincount(history.matrix.indices, minlength=len(history.items))
    rivals = {"popularity_": _for_everyone(history, counts)}
    liked = ~(held.values <= 0)
    if not fitted.implicit:
        if (rated := ~np.isnan(held.values)).any():
            found |= _errors(fitted, held.where(rated))
        liked = ~(held.values < fitted.scale[0] + _LIKED * np.ptp(fitted.scale))
        means = bias_only(known, known.users[:1].repeat(len(history.items)), history.items, False)
        rivals["baseline_"] = _for_everyone(history, means)
    barred = history.has(held.users, held.items)
    if unrated := np.count_nonzero(barred & ~learned):
        warn(f"{unrated:,} test pairs were in the fit without a rating, so lists leave them out.")
    if not (liked & ~barred).any():
        return found
    wanted = held.where(liked & ~barred)
    wanted_cells = Ratings.gather(wanted._replace(values=np.ones(len(wanted.values))), "last")
    own = {f"{by}_" * (k > 0): fitted.scores(by) for k, by in enumerate(orders)}
    for prefix, scores in (own | rivals).items():
        measures = _of_lists(scores, history, wanted_cells, n)
        found |= {prefix + name: value for name, value in measures.items()}
    return found


def _errors(fitted: Fitted, held: Triplets) -> dict[str, float]:
    errors = fitted.predict(held.users, held.items) - held.values
    baseline = bias_only(fitted.ratings, held.users, held.items) - held.values
    return {
        "rmse": float(np.sqrt(np.mean(errors**2))),
        "mae": float(np.mean(np.abs(errors))),
        "baseline_rmse": float(np.sqrt(np.mean(baseline**2))),
    }


def _for_everyone(history: Ratings, values: Array) -> Scores:
    left = np.ones((len(history.users), 1))
    return Scores(history.users, history.items, left, values[:, None].astype(float), left[0])


def _of_lists(scores: Scores, history: Ratings, wanted: Ratings, n: int) -> dict[str, float]:
    asked, chosen, _ = scores.best(wanted.users, None, n, history)
    users = len(wanted.users)
    hits = wanted.has(wanted.users[asked], scores.items[chosen])
    places = np.arange(len(asked)) - np.searchsorted(asked, asked)
    sizes = np.diff(wanted.matrix.indptr)
    ideal = np.cumsum(1 / np.log2(2 + np.arange(min(n, sizes.max()))))[np.minimum(sizes, n) - 1]
    found = np.bincount(asked, hits, users)
    return {
        "ndcg": float(np.mean(np.bincount(asked, hits / np.log2(2 + places), users) / ideal)),
        "recall": float(np.mean(found / sizes)),
        "hit_rate": float(np.mean(found > 0)),
        "coverage": len(np.unique(chosen)) / len(scores.items),
    }
