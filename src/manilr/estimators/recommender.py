"""`Recommender`: from users' ratings of items to predictions and top lists."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from manilr.api.recovery import complete
from manilr.estimators import choices, entries, ranking, results
from manilr.estimators.offsets import tempered
from manilr.estimators.ratings import (
    Ratings,
    as_columns,
    as_ids,
    as_pairs,
    as_triplets,
    look_up,
    pair_names,
)
from manilr.estimators.saving import Saveable
from manilr.kernels.threads import using_threads
from manilr.observations import observe
from manilr.result import Result, Step
from manilr.support.checks import check_count, check_memory, check_threads, warn
from manilr.support.types import Array, Pair, Seed

_OUTGROWN = 1.25  # `partial_fit` refits once the ratings have grown by this factor


class Recommender(RegressorMixin, Saveable):
    """Predicts ratings, and recommends items, from a low-rank matrix with offsets.

    With any smooth loss it is fitted by variational Bayes, which leaves nothing to tune and
    gives error bars. Ids may be any numbers or text, and come back exactly as they were given.

    Parameters
    ----------
    rank : int or "auto", default 16
        An upper bound on the number of factors. Time grows as its square.
    loss : default "squared"
        As for `manilr.complete`. ``"ordinal"`` learns how far apart the ratings are, and
        ``"ordinal-hinge"`` predicts only ratings that occur.
    repeats : {"last", "mean", "error"}, default "last"
        What to do when a user has rated an item more than once.
    warm_start : bool, default False
        Whether `fit` starts from the last fit, for the ids that the two have in common.
    penalty, manifold, solver, tol, max_iter, n_threads, random_state
        As for `manilr.complete`.

    Attributes
    ----------
    users_, items_ : Index
        The ids, in the order of the rows and columns of `result_` and `ratings_`.
    ratings_ : CSR array
        Every rating, with repeats settled. A stored zero is a rating.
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

    def __init__(
        self,
        rank: Any = 16,
        *,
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
        self.tol, self.max_iter = tol, max_iter
        self.n_threads, self.random_state = n_threads, random_state

    def fit(self, X: Any, y: Any = None, *, callback: Callable[[Step], Any] | None = None) -> Self:
        """Learn from the ratings `y` of the (user, item) pairs in the two columns of `X`.

        Without `y`, the ratings are a third column. Columns named "user" and "item" may stand in
        any order. `callback` is as for `manilr.solve`.
        """
        names = pair_names(X)
        ratings = Ratings.gather(as_triplets(as_columns(X, names), y), self.repeats)
        self._refit(ratings, self.warm_start and hasattr(self, "result_"), callback)
        self.n_features_in_ = 2
        self.__dict__.pop("feature_names_in_", None)
        if isinstance(X, pd.DataFrame):
            names = names or X.columns[:2].tolist()
            if all(isinstance(name, str) for name in names):
                self.feature_names_in_ = np.array(names, object)
        return self

    def _columns(self, X: Any, *, rated: bool = False) -> list[Any]:
        """The user's and the item's column, and then the others if they are to hold the ratings."""
        names = pair_names(X, getattr(self, "feature_names_in_", None))
        return as_columns(X[names] if names and not rated else X, names)

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Add ratings, which may be from new users or of new items.

        Only the users and items that they name are updated. Once the ratings have grown by a
        quarter since the last full fit, it makes another, from where the model stands.
        """
        if not hasattr(self, "result_"):
            return self.fit(X, y)
        new = as_triplets(self._columns(X, rated=y is None), y)
        ratings = Ratings.gather(new, self.repeats, self._ratings)
        if ratings.matrix.nnz > _OUTGROWN * self._count_at_fit:
            self._refit(ratings, warm=True)
            return self
        rows = ratings.users.get_indexer(new.users.unique())
        cols = ratings.items.get_indexer(new.items.unique())
        matrix = ratings.matrix.astype(self._fitted.factors.dtype, copy=False)
        result = results.with_shape(choices.with_loss_of(self, self._fitted), matrix.shape)
        with using_threads(check_threads(self.n_threads)):
            # New items go first, or their raters would be blamed for what is the items' doing.
            for items in (cols[cols >= len(self.items_)], cols):
                turned = results.refolded(results.transposed(result), items, matrix[:, items].T)
                result = results.refolded(results.transposed(turned), rows, matrix[rows])
        self._adopt(ratings, result)
        return self

    def _refit(self, ratings: Ratings, warm: bool, callback: Any = None) -> None:
        options = choices.solve_options(self, ratings.matrix.shape)
        single = choices.is_least_squares(self.loss) and _suits_single_precision(
            ratings.matrix.data
        )
        seen = observe(ratings.matrix.astype(np.float32 if single else np.float64, copy=False))
        init = self._start_for(ratings) if warm else None
        self._adopt(ratings, complete(seen, offsets=True, init=init, callback=callback, **options))
        self._count_at_fit = seen.count

    def _start_for(self, ratings: Ratings) -> Result | None:
        rows = self.users_.get_indexer(ratings.users)
        cols = self.items_.get_indexer(ratings.items)
        if min(np.mean(rows >= 0), np.mean(cols >= 0)) < 0.5:
            return None
        old = self._with_strangers
        assert old.offsets is not None
        factors = replace(old.factors, left=old.factors.left[rows], right=old.factors.right[cols])
        offsets = old.offsets._replace(
            rows=old.offsets.rows[rows], columns=old.offsets.columns[cols]
        )
        return replace(old, factors=factors, offsets=offsets, _posterior=None)

    def _adopt(self, ratings: Ratings, fitted: Result) -> None:
        for stale in ("_with_strangers", "_interest"):
            self.__dict__.pop(stale, None)
        self._ratings, self._fitted = ratings, fitted
        self._scale = float(ratings.matrix.data.min()), float(ratings.matrix.data.max())
        # Bayes shrinks offsets by itself. Every other fit leaves them unpenalised.
        self.result_ = fitted if results.posterior_of(fitted) else tempered(fitted, ratings)
        self.users_, self.items_, self.ratings_ = ratings.users, ratings.items, ratings.matrix
        self.rank_ = fitted.rank

    @cached_property
    def _with_strangers(self) -> Result:
        """With a last row and column for unknown ids, which is where the position -1 leads."""
        return results.with_shape(self.result_, (len(self.users_) + 1, len(self.items_) + 1))

    @cached_property
    def _interest(self) -> Pair:
        return ranking.interest_factors(self.ratings_)

    def _on_scale(self, predictions: Array) -> Array:
        return np.clip(predictions.astype(np.float64), *self._scale)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The ratings of these (user, item) pairs, kept within the range that was seen.

        An unknown user or item gets the mean plus whichever offset is known. With `return_std`,
        also the standard deviation of each rating, which needs a smooth loss, and the default
        penalty and manifold.
        """
        check_is_fitted(self)
        users, items = as_pairs(self._columns(X))
        rows, cols = look_up(users, self.users_, "user"), look_up(items, self.items_, "item")
        cells = rows % (len(self.users_) + 1), cols % (len(self.items_) + 1)
        found = self._with_strangers.predict(*cells, return_std=return_std)
        predictions = self._on_scale(found[0] if return_std else found)
        strangers = (rows < 0) & (cols < 0)
        if strangers.any() and not choices.has_link(self.result_.loss):
            predictions[strangers] = self.ratings_.data.mean(dtype=np.float64)
        return (predictions, found[1].astype(np.float64)) if return_std else predictions

    def recommend(
        self,
        users: Any = None,
        n: int = 10,
        *,
        candidates: Any = None,
        exclude_seen: bool = True,
        by: str = "rating",
    ) -> pd.DataFrame:
        """The best `n` items for each user, as a DataFrame of user, item and score.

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
        """
        check_is_fitted(self)
        if by not in ("rating", "interest"):
            raise ValueError(f'by must be "rating" or "interest", not {by!r}.')
        users = self.users_ if users is None else as_ids(users)
        rows, cols = look_up(users, self.users_, "user"), self._candidates(candidates)
        n = _check_length(n, len(rows), len(cols))
        barred = None
        if exclude_seen:
            nothing = scipy.sparse.csr_array((1, len(self.items_)))
            barred = scipy.sparse.vstack([self.ratings_, nothing]) if -1 in rows else self.ratings_
            barred = barred[rows] if candidates is None else barred[rows][:, cols]
        with using_threads(check_threads(self.n_threads)):
            whole = self._with_strangers.matrix
            left, right = (whole.left, whole.right) if by == "rating" else self._interest
            asked, chosen, scores = ranking.best(left[rows], right[cols], n, barred)
        if by == "rating":
            scores = self._on_scale(self.result_.loss.predict(scores))
        lists = {"user": users[asked], "item": self.items_[cols[chosen]]}
        return pd.DataFrame(lists | {"score": scores.astype(np.float64)})

    def _candidates(self, candidates: Any) -> Array:
        if candidates is None:
            return np.arange(len(self.items_))
        ids = as_ids(candidates)
        cols = look_up(ids, self.items_, "item")
        if unknown := ids[cols < 0].tolist():
            warn(f"Left out {len(unknown):,} of the candidates as unknown, such as {unknown[0]!r}.")
        return np.unique(cols[cols >= 0])

    def similar_items(self, items: Any, n: int = 10) -> pd.DataFrame:
        """The `n` items most like each of `items`, as a DataFrame of item, similar and score.

        The score, from -1 to 1, is the correlation between users' tastes for the two.
        """
        check_is_fitted(self)
        items = as_ids(items)
        cols = look_up(items, self.items_, "item")
        if unknown := items[cols < 0].tolist():
            raise ValueError(f"The item {unknown[0]!r} is unknown: it has no ratings.")
        n = _check_length(n, len(cols), len(self.items_))
        own = scipy.sparse.eye_array(len(self.items_), format="csr")[cols]
        with using_threads(check_threads(self.n_threads)):
            directions = ranking.item_directions(self.result_)
            asked, chosen, scores = ranking.best(directions[cols], directions, n, own)
        lists = {"item": items[asked], "similar": self.items_[chosen]}
        return pd.DataFrame(lists | {"score": np.clip(scores.astype(np.float64), -1, 1)})

    def _state(self) -> dict[str, Any]:
        state = entries.to_state(self._fitted, self) | self._ratings.to_state()
        names = {key: value for key, value in vars(self).items() if key.endswith("_in_")}
        return state | names | {"count_at_fit": self._count_at_fit}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        ratings, fitted = Ratings.from_state(state), entries.from_state(state)
        if ratings.matrix.shape != fitted.factors.shape:
            raise ValueError("its ids do not match its factors")
        self._adopt(ratings, fitted)
        self._count_at_fit = state["count_at_fit"]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = tags.input_tags.categorical = True
        return tags


def _suits_single_precision(values: Array) -> bool:
    """Whether float32, which is twice as fast, resolves these ratings far below their noise."""
    spread = float(values.std(dtype=np.float64))
    return 1e-3 < spread < 1e4 and abs(float(values.mean())) < 20 * spread


def _check_length(n: int, lists: int, eligible: int) -> int:
    n = min(check_count(n, "n"), eligible)
    check_memory(64 * n * lists, f"{lists:,} lists of {n:,} items", "Ask for fewer at a time.")
    return n
