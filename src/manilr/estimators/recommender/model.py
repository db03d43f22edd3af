"""`Recommender`: from users' ratings of items, or their clicks, to predictions and top lists."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from manilr.estimators.recommender import evaluation, learning, news, ranking, storing
from manilr.estimators.recommender.features import frames_of
from manilr.estimators.recommender.fitted import Fitted
from manilr.estimators.recommender.logs import columns_of, log_of, triplets_of
from manilr.estimators.recommender.ratings import Triplets, as_ids, as_pairs, look_up
from manilr.estimators.saving import Saveable
from manilr.kernels.threads import using_threads
from manilr.result import Step
from manilr.support.checks import check_count, check_threads
from manilr.support.locks import updating
from manilr.support.types import Seed
from manilr.tabular.frames import in_library
from manilr.tabular.libraries import library_of

_DEFAULT_RANK = learning.DefaultRank(16)


class Recommender(RegressorMixin, Saveable):
    """Predicts ratings, and recommends items, from a low-rank matrix.

    With any smooth loss, ratings are fitted by variational Bayes, which leaves nothing to tune and
    gives error bars. For clicks, every setting is chosen on held-out ones.
    Ids may be any numbers or text, and come back exactly as they were given.
    Lists are frames of the library that the fit was given: pandas, polars or Arrow.

    Parameters
    ----------
    rank : int or "auto", default 16
        An upper bound on the number of factors. Time grows as its square. For clicks, the default
        is "auto", which goes up to 256.
    feedback : {"auto", "ratings", "implicit"}, default "auto"
        "implicit" is for clicks and counts, where an item that a user has not picked is a weak no.
        "auto" means that if there are no values or all are equal, and warns of counts.
    loss : default "squared"
        As for `manilr.complete`. ``"ordinal"`` learns how far apart the ratings are, and
        ``"ordinal-hinge"`` predicts only ratings that occur.
    repeats : {"last", "mean", "error"}, default "last"
        What to do when a user has rated an item more than once. Clicks add up.
    warm_start : bool, default False
        Whether `fit` starts from the last fit, for the ids that the two have in common.
    penalty, manifold, solver, tol, max_iter, n_threads, random_state
        As for `manilr.complete`.

    Attributes
    ----------
    users_, items_ : Index
        The ids, in the order of the rows and columns of `result_` and `ratings_`.
    ratings_ : CSR array
        Every rating, with repeats settled. A stored zero is a rating. For clicks, their counts.
    feedback_ : {"ratings", "implicit"}
        What the data was taken for.
    result_ : Result
        The fit: its factors, its offsets and whether it converged.
    rank_ : int
        The number of factors that were kept.

    Examples
    --------
    >>> pairs = [(user, film) for user in ("ann", "bo", "cy") for film in ("Alien", "Brazil")]
    >>> pairs += [("bo", "Casino"), ("cy", "Casino")]
    >>> model = Recommender().fit(pairs, [5, 3, 4, 2, 5, 2, 4, 5])
    >>> model.recommend("ann")["item"].tolist()
    ['Casino']
    """

    _kept = ("library", "titles")
    _library: str | None = None
    _titles: dict[str, str] | None = None  # what the command's files call the items

    def __init__(
        self,
        rank: Any = _DEFAULT_RANK,
        *,
        feedback: str = "auto",
        loss: Any = "squared",
        repeats: str = "last",
        warm_start: bool = False,
        penalty: Any = "auto",
        manifold: Any = "auto",
        solver: Any = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        n_threads: int | None = None,
        random_state: Seed = 0,
    ) -> None:
        self.rank, self.loss, self.repeats, self.warm_start = rank, loss, repeats, warm_start
        self.penalty, self.manifold, self.solver = penalty, manifold, solver
        self.feedback, self.tol, self.max_iter = feedback, tol, max_iter
        self.n_threads, self.random_state = n_threads, random_state

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        callback: Callable[[Step], Any] | None = None,
        user_features: Any = None,
        item_features: Any = None,
    ) -> Self:
        """Learn from the ratings or counts `y` of the (user, item) pairs in the columns of `X`.

        Without `y`, they are a third column, and without that each row is a click. Columns with
        names such as "userId", "movie" and "score" may stand in any order, and times are passed
        over. `callback` is as for `manilr.solve`.

        `user_features` and `item_features` are frames indexed by id, of numbers, times, categories
        and lists of tags. An id that is only there can be predicted, recommended and compared.
        """
        columns = columns_of(X, rated=y is None, clicks=self.feedback == "implicit")
        log, valued = log_of(columns, y)
        names = [getattr(column, "name", None) for column in columns[:2]]
        frames = frames_of((user_features, item_features), names, log[:2], (None, None))
        with updating(self):
            old = self._fitted if self.warm_start and hasattr(self, "result_") else None
            self._adopt(learning.fitted_to(self, log, valued, frames, old, callback))
            self.n_features_in_, self._library = 2, library_of(X)
            self.__dict__.pop("feature_names_in_", None)
            if all(isinstance(name, str) for name in names):
                self.feature_names_in_ = np.array(names, object)
        return self

    def _columns(self, X: Any, *, rated: bool = False) -> list[Any]:
        names = getattr(self, "feature_names_in_", ())
        return columns_of(X, rated=rated, fitted=names, clicks=self._fitted.implicit)

    def partial_fit(
        self, X: Any = None, y: Any = None, *, user_features: Any = None, item_features: Any = None
    ) -> Self:
        """Add ratings or clicks, which may be from new users or of new items, or features.

        Only the users and items that they name are updated. Once the ratings have grown by a
        quarter since the last full fit, it makes another, from where the model stands.
        Calls from several threads take turns, and `predict` and `recommend` may run meanwhile.
        """
        with updating(self):
            if not hasattr(self, "result_"):
                return self.fit(X, y, user_features=user_features, item_features=item_features)
            old, names = self._fitted, getattr(self, "feature_names_in_", (None, None))
            frames = frames_of((user_features, item_features), names, old.ratings.ids, old.features)
            if X is None and (user_features is not None or item_features is not None):
                users, items = old.ratings.ids
                log, valued = Triplets(users[:0], items[:0], old.ratings.matrix.data[:0]), True
            else:
                log, valued = log_of(self._columns(X, rated=y is None), y)
            self._adopt(learning.updated(self, old, log, valued, frames))
        return self

    def _catch_up(self, X: Any) -> int:
        """`partial_fit` with those rows that the model lacks. Return how many they are."""
        with updating(self):
            old, (log, valued) = self._fitted, log_of(self._columns(X, rated=True), None)
            if not valued and not old.implicit:
                raise ValueError("The model is of ratings, and the file has none.")
            if not valued and old.constant is not None:
                log = log._replace(values=np.full(len(log.values), old.constant))
            log = news.lacking(old, log, self.repeats)
            if count := np.count_nonzero(~np.isnan(log.values)):
                self._adopt(learning.updated(self, old, log, True, (None, None)))
        return int(count)

    @property
    def _ids(self) -> tuple[pd.Index, pd.Index]:
        """Every user and item that the model knows, even those that were seen and never rated."""
        return self._fitted.history.ids

    def _adopt(self, fitted: Fitted) -> None:
        ratings, result = fitted.ratings, fitted.result
        self._fitted, self.result_, self.rank_ = fitted, result, result.rank
        self.users_, self.items_, self.ratings_ = ratings.users, ratings.items, ratings.matrix
        self.feedback_ = "implicit" if fitted.implicit else "ratings"

    def _now(self) -> Fitted:
        check_is_fitted(self)
        return self._fitted

    def _threads(self) -> Any:
        return using_threads(check_threads(self.n_threads))

    def _frame(self, columns: dict[str, Any]) -> Any:
        return in_library(pd.DataFrame(columns), self._library)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The ratings of these (user, item) pairs, kept within the range that was seen.

        An unknown user or item gets the mean plus whichever offset is known. With `return_std`,
        also the standard deviation of each rating, which needs a smooth loss, and the default
        penalty and manifold.

        For clicks it is the preference score: higher for a likelier pick, and 0 for an unknown
        item.
        """
        fitted = self._now()
        return fitted.predict(*as_pairs(self._columns(X)), return_std)

    def recommend(
        self,
        users: Any = None,
        n: int = 10,
        *,
        candidates: Any = None,
        exclude_seen: bool = True,
        by: str = "rating",
        clip: bool = True,
    ) -> Any:
        """The best `n` items for each user, as a frame of user, item and score.

        Parameters
        ----------
        users : id or list of ids, optional
            The default is every user. An unknown one gets the list of an average user.
        n : int, default 10
            A user who has fewer eligible items gets exactly those.
        candidates : list of ids, optional
            The items to choose among. Unknown ones are left out, with a warning.
        exclude_seen : bool, default True
        by : {"rating", "interest"}, default "rating"
            "rating" ranks by the predicted rating, before it is clipped to the scale. "interest"
            ranks by what the user is likely to pick and like, which favours well-known items.
            Its model is fitted on first use. For clicks, both mean the preference score.
        clip : bool, default True
            Whether scores by rating are predictions on the scale, which tie at its top. If not,
            they are the numbers that were ranked.
        """
        fitted = self._now()
        if by not in ("rating", "interest"):
            raise ValueError(f'by must be "rating" or "interest", not {by!r}.')
        users = fitted.history.users if users is None else as_ids(users)
        candidates = None if candidates is None else as_ids(candidates)
        with self._threads():
            model, seen = fitted.scores(by), fitted.history if exclude_seen else None
            asked, chosen, scores = model.best(users, candidates, n, seen)
        if by == "rating" and clip and fitted.predicts_ratings:
            scores = fitted.on_scale(fitted.result.loss.predict(scores))
        lists = {"user": users[asked], "item": model.items[chosen]}
        return self._frame(lists | {"score": scores.astype(np.float64)})

    def similar_items(self, items: Any, n: int = 10) -> Any:
        """The `n` items most like each of `items`, as a frame of item, similar and score.

        The score, from -1 to 1, is the correlation between users' tastes for the two.
        """
        fitted, items = self._now(), as_ids(items)
        known = fitted.scores("rating").items
        cols = look_up(items, known, "item")
        if unknown := items[cols < 0].tolist():
            raise ValueError(f"The item {unknown[0]!r} is unknown: it has no ratings or features.")
        n = ranking.check_length(n, len(cols), len(known))
        own = scipy.sparse.eye_array(len(known), format="csr")[cols]
        with self._threads():
            directions = ranking.item_directions(fitted.result)
            asked, chosen, scores = ranking.best(directions[cols], directions, n, own)
        lists = {"item": items[asked], "similar": known[chosen]}
        return self._frame(lists | {"score": np.clip(scores.astype(np.float64), -1, 1)})

    def evaluate(self, X: Any, y: Any = None, n: int = 10) -> dict[str, float]:
        """Measure the model on rows that it was not fitted on, given as for `fit`.

        Returns
        -------
        dict
            "ndcg", "recall", "hit_rate" and "coverage" of the lists of `n` unseen items, and the
            same with the prefix "popularity_" for lists of the most popular ones. A hit is a
            click, or a rating in the top quarter of the scale; without any, these are left out.
            Ratings add "rmse" and "mae", the prefix "interest_" for ``by="interest"``, and the
            prefix "baseline_" for offsets alone.
        """
        orders = ["interest"] if self._now().implicit else ["rating", "interest"]
        return self._measure(X, y, n, orders)

    def _measure(self, X: Any, y: Any, n: int, orders: list[str]) -> dict[str, float]:
        fitted, (held, valued) = self._now(), log_of(self._columns(X, rated=y is None), y)
        if not valued or fitted.constant is not None:
            held = held._replace(values=np.full(len(held.values), np.nan))
        with self._threads():
            return evaluation.measure(fitted, held, check_count(n, "n"), orders)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """What a grid search maximises: R squared for ratings, and NDCG at 10 for clicks."""
        fitted = self._now()
        if not fitted.predicts_ratings:
            return self.evaluate(X, y).get("ndcg", 0.0)
        if y is not None:
            return super().score(X, y, sample_weight)
        held = triplets_of(self._columns(X, rated=True), None)
        held = held.where(rated := ~np.isnan(held.values))
        weights = None if sample_weight is None else np.asarray(sample_weight)[rated]
        return r2_score(held.values, fitted.predict(*held[:2]), sample_weight=weights)

    def _state(self) -> dict[str, Any]:
        with self._threads():
            state = storing.to_state(self._fitted, self)
        names = {key: value for key, value in vars(self).copy().items() if key.endswith("_in_")}
        state["default_rank"] = isinstance(self.rank, learning.DefaultRank)
        return state | names | {"library": self._library, "titles": self._titles}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        if state.get("default_rank"):
            self.rank = _DEFAULT_RANK
        self._adopt(storing.from_state(state, self))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = tags.input_tags.categorical = True
        return tags
