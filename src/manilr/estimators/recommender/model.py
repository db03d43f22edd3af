"""`Recommender`: from users' ratings of items to predictions and top lists."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from manilr.api.recovery import complete
from manilr.estimators import choices, entries, results
from manilr.estimators.recommender import ranking
from manilr.estimators.recommender.fitted import Fitted, updating
from manilr.estimators.recommender.logs import columns_of, triplets_of
from manilr.estimators.recommender.ratings import Ratings, Triplets, as_ids, as_pairs, look_up
from manilr.estimators.saving import Saveable
from manilr.kernels.threads import using_threads
from manilr.observations import observe
from manilr.result import Result, Step
from manilr.solvers import VariationalBayes
from manilr.support.checks import check_count, check_memory, check_threads, warn
from manilr.support.types import Array, Seed
from manilr.tabular.frames import in_library
from manilr.tabular.libraries import library_of

_OUTGROWN = 1.25  # `partial_fit` refits once the ratings have grown by this factor


class Recommender(RegressorMixin, Saveable):
    """Predicts ratings, and recommends items, from a low-rank matrix with offsets.

    With any smooth loss it is fitted by variational Bayes, which leaves nothing to tune and
    gives error bars. Ids may be any numbers or text, and come back exactly as they were given.
    Lists are frames of the library that the fit was given: pandas, polars or Arrow.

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

    _kept = ("library",)
    _library: str | None = None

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

        Without `y`, the ratings are a third column. Columns with names such as "userId", "movie"
        and "score" may stand in any order. `callback` is as for `manilr.solve`.
        """
        columns = columns_of(X, rated=y is None)
        ratings = Ratings.gather(triplets_of(columns, y), self.repeats)
        with updating(self):
            self._refit(ratings, self.warm_start and hasattr(self, "result_"), callback)
            self.n_features_in_, self._library = 2, library_of(X)
            self.__dict__.pop("feature_names_in_", None)
            names = [getattr(column, "name", None) for column in columns[:2]]
            if all(isinstance(name, str) for name in names):
                self.feature_names_in_ = np.array(names, object)
        return self

    def _columns(self, X: Any, *, rated: bool = False) -> list[Any]:
        return columns_of(X, rated=rated, fitted=getattr(self, "feature_names_in_", ()))

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Add ratings, which may be from new users or of new items.

        Only the users and items that they name are updated. Once the ratings have grown by a
        quarter since the last full fit, it makes another, from where the model stands.
        Calls from several threads take turns, and `predict` and `recommend` may run meanwhile.
        """
        with updating(self):
            if not hasattr(self, "result_"):
                return self.fit(X, y)
            self._update(triplets_of(self._columns(X, rated=y is None), y))
        return self

    def _update(self, new: Triplets) -> None:
        old = self._fitted
        ratings = Ratings.gather(new, self.repeats, old.ratings)
        if ratings.matrix.nnz > _OUTGROWN * old.count_at_fit:
            self._refit(ratings, warm=True)
            return
        rows = ratings.users.get_indexer(new.users.unique())
        cols = ratings.items.get_indexer(new.items.unique())
        matrix = ratings.matrix.astype(old.found.factors.dtype, copy=False)
        result = results.with_shape(choices.with_loss_of(self, old.found), matrix.shape)
        with using_threads(check_threads(self.n_threads)):
            # New items go first, or their raters would be blamed for what is the items' doing.
            for items in (cols[cols >= len(self.items_)], cols):
                turned = results.refolded(results.transposed(result), items, matrix[:, items].T)
                result = results.refolded(results.transposed(turned), rows, matrix[rows])
        self._adopt(Fitted(ratings, result, old.count_at_fit))

    def _refit(self, ratings: Ratings, warm: bool, callback: Any = None) -> None:
        options = choices.solve_options(self, ratings.matrix.shape)
        # The Bayes loop evaluates any loss in double precision, whatever the data's.
        single = isinstance(options["solver"], VariationalBayes)
        single = single or choices.is_least_squares(self.loss)
        single = single and _suits_single_precision(ratings.matrix.data)
        seen = observe(ratings.matrix.astype(np.float32 if single else np.float64, copy=False))
        init = self._start_for(ratings) if warm else None
        found = complete(seen, offsets=True, init=init, callback=callback, **options)
        self._adopt(Fitted(ratings, found, seen.count))

    def _start_for(self, ratings: Ratings) -> Result | None:
        rows = self.users_.get_indexer(ratings.users)
        cols = self.items_.get_indexer(ratings.items)
        if min(np.mean(rows >= 0), np.mean(cols >= 0)) < 0.5:
            return None
        old = self._fitted.with_strangers
        assert old.offsets is not None
        factors = replace(old.factors, left=old.factors.left[rows], right=old.factors.right[cols])
        offsets = old.offsets._replace(
            rows=old.offsets.rows[rows], columns=old.offsets.columns[cols]
        )
        return replace(old, factors=factors, offsets=offsets, _posterior=None)

    def _adopt(self, fitted: Fitted) -> None:
        ratings, result = fitted.ratings, fitted.result
        self._fitted, self.result_, self.rank_ = fitted, result, result.rank
        self.users_, self.items_, self.ratings_ = ratings.users, ratings.items, ratings.matrix

    def _now(self) -> tuple[Fitted, Ratings]:
        check_is_fitted(self)
        fitted = self._fitted
        return fitted, fitted.ratings

    def _frame(self, columns: dict[str, Any]) -> Any:
        return in_library(pd.DataFrame(columns), self._library)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The ratings of these (user, item) pairs, kept within the range that was seen.

        An unknown user or item gets the mean plus whichever offset is known. With `return_std`,
        also the standard deviation of each rating, which needs a smooth loss, and the default
        penalty and manifold.
        """
        fitted, known = self._now()
        users, items = as_pairs(self._columns(X))
        rows, cols = look_up(users, known.users, "user"), look_up(items, known.items, "item")
        cells = rows % (len(known.users) + 1), cols % (len(known.items) + 1)
        found = fitted.with_strangers.predict(*cells, return_std=return_std)
        predictions = fitted.on_scale(found[0] if return_std else found)
        strangers = (rows < 0) & (cols < 0)
        if strangers.any() and not choices.has_link(fitted.result.loss):
            predictions[strangers] = known.matrix.data.mean(dtype=np.float64)
        return (predictions, found[1].astype(np.float64)) if return_std else predictions

    def recommend(
        self,
        users: Any = None,
        n: int = 10,
        *,
        candidates: Any = None,
        exclude_seen: bool = True,
        by: str = "rating",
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
        """
        fitted, known = self._now()
        if by not in ("rating", "interest"):
            raise ValueError(f'by must be "rating" or "interest", not {by!r}.')
        users = known.users if users is None else as_ids(users)
        rows, cols = look_up(users, known.users, "user"), _candidates(candidates, known.items)
        n = _check_length(n, len(rows), len(cols))
        barred = None
        if exclude_seen:
            nothing = scipy.sparse.csr_array((1, len(known.items)))
            barred = scipy.sparse.vstack([known.matrix, nothing]) if -1 in rows else known.matrix
            barred = barred[rows] if candidates is None else barred[rows][:, cols]
        with using_threads(check_threads(self.n_threads)):
            whole = fitted.with_strangers.matrix
            left, right = (whole.left, whole.right) if by == "rating" else fitted.interest
            asked, chosen, scores = ranking.best(left[rows], right[cols], n, barred)
        if by == "rating":
            scores = fitted.on_scale(fitted.result.loss.predict(scores))
        lists = {"user": users[asked], "item": known.items[cols[chosen]]}
        return self._frame(lists | {"score": scores.astype(np.float64)})

    def similar_items(self, items: Any, n: int = 10) -> Any:
        """The `n` items most like each of `items`, as a frame of item, similar and score.

        The score, from -1 to 1, is the correlation between users' tastes for the two.
        """
        fitted, known = self._now()
        items = as_ids(items)
        cols = look_up(items, known.items, "item")
        if unknown := items[cols < 0].tolist():
            raise ValueError(f"The item {unknown[0]!r} is unknown: it has no ratings.")
        n = _check_length(n, len(cols), len(known.items))
        own = scipy.sparse.eye_array(len(known.items), format="csr")[cols]
        with using_threads(check_threads(self.n_threads)):
            directions = ranking.item_directions(fitted.result)
            asked, chosen, scores = ranking.best(directions[cols], directions, n, own)
        lists = {"item": items[asked], "similar": known.items[chosen]}
        return self._frame(lists | {"score": np.clip(scores.astype(np.float64), -1, 1)})

    def _state(self) -> dict[str, Any]:
        fitted = self._fitted
        state = entries.to_state(fitted.found, self) | fitted.ratings.to_state()
        names = {key: value for key, value in vars(self).copy().items() if key.endswith("_in_")}
        return state | names | {"count_at_fit": fitted.count_at_fit, "library": self._library}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        ratings, fitted = Ratings.from_state(state), entries.from_state(state)
        if ratings.matrix.shape != fitted.factors.shape:
            raise ValueError("its ids do not match its factors")
        self._adopt(Fitted(ratings, fitted, state["count_at_fit"]))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = tags.input_tags.categorical = True
        return tags


def _candidates(candidates: Any, items: pd.Index) -> Array:
    if candidates is None:
        return np.arange(len(items))
    ids = as_ids(candidates)
    cols = look_up(ids, items, "item")
    if unknown := ids[cols < 0].tolist():
        warn(f"Left out {len(unknown):,} of the candidates as unknown, such as {unknown[0]!r}.")
    return np.unique(cols[cols >= 0])


def _suits_single_precision(values: Array) -> bool:
    """Whether float32, which is twice as fast, resolves these ratings far below their noise."""
    spread = float(values.std(dtype=np.float64))
    return 1e-3 < spread < 1e4 and abs(float(values.mean())) < 20 * spread


def _check_length(n: int, lists: int, eligible: int) -> int:
    n = min(check_count(n, "n"), eligible)
    check_memory(64 * n * lists, f"{lists:,} lists of {n:,} items", "Ask for fewer at a time.")
    return n
