"""A recommender's next state: from a log by a full fit, or from the last state and more rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from manilr.api.recovery import complete
from manilr.estimators import choices, results
from manilr.estimators.recommender import feedback
from manilr.estimators.recommender.fitted import Fitted
from manilr.estimators.recommender.interest import Interest
from manilr.estimators.recommender.ratings import REPEATS, Ratings, Triplets
from manilr.kernels.threads import using_threads
from manilr.observations import observe
from manilr.result import Result
from manilr.solvers import VariationalBayes
from manilr.support.checks import check_threads
from manilr.support.types import Array

_OUTGROWN = 1.25  # `partial_fit` refits once the ratings have grown by this factor


class DefaultRank(int):
    """A default that suits ratings. Clicks need far more, unless the user chose this number."""


def fitted_to(model: Any, log: Triplets, valued: bool, old: Fitted | None, callback: Any) -> Fitted:
    """A full fit, from `old` if there is one. Unless `valued`, the log has a 1 for each row."""
    _check_settings(model, valued)
    given = log.values[~np.isnan(log.values)]
    equal = model.feedback == "auto" and valued and len(given) > 1 and not np.ptp(given)
    if model.feedback == "implicit" or equal or not valued:
        counts = _counts(model, log, equal, None)
        fitted = _fit_clicks(model, counts, old, callback)
        return replace(fitted, constant=float(given[0]) if equal else None)
    ratings, history = _gathered(model, log, None)
    if model.feedback == "auto" and choices.is_least_squares(model.loss):
        feedback.warn_if_not_ratings(given)
    return _fit_ratings(model, ratings, history, old, callback)


def updated(model: Any, old: Fitted, log: Triplets, valued: bool) -> Fitted:
    """With the users and items of `log` updated, or by a full fit if it is time for one."""
    _check_settings(model, valued)
    if old.constant is not None and valued and np.nanmax(np.abs(log.values - old.constant)):
        # The first ratings were equal by chance.
        matrix = old.ratings.matrix.copy()
        matrix.data = np.full(matrix.nnz, old.constant)
        earlier = replace(old.ratings, matrix=matrix)
        ratings, history = _gathered(model, log, replace(old, ratings=earlier, history=earlier))
        return _fit_ratings(model, ratings, history, None, None)
    if old.implicit:
        if old.constant is None and not len((log := log.where(log.values != 0)).values):
            return old
        ratings = history = _counts(model, log, old.constant is not None, old.ratings)
    elif valued:
        ratings, history = _gathered(model, log, old)
    else:
        raise ValueError("This model is of ratings, and X has none. Give a third column, or y.")
    if ratings.matrix.nnz > _OUTGROWN * old.count_at_fit:
        if old.implicit:
            return replace(_fit_clicks(model, ratings, old, None), constant=old.constant)
        return _fit_ratings(model, ratings, history, old, None)
    new = replace(old, ratings=ratings, history=history)
    with using_threads(check_threads(model.n_threads)):
        if old.found is not None:
            new.found = _folded(model, old.found, ratings, log.where(~np.isnan(log.values)))
        if old.interest is not None:
            new.interest = old.interest.updated(history, new.preferences(), log)
    return new


def _check_settings(model: Any, valued: bool) -> None:
    for name, allowed in (("feedback", feedback.FEEDBACK), ("repeats", REPEATS)):
        if getattr(model, name) not in allowed:
            raise ValueError(f"{name} must be one of {allowed}, not {getattr(model, name)!r}.")
    if model.feedback == "ratings" and not valued:
        raise ValueError(
            "X has no ratings, only ids and perhaps times. Give them as a third column or as y, or "
            'use feedback="implicit".'
        )


def _counts(model: Any, log: Triplets, equal: bool, old: Ratings | None) -> Ratings:
    """Repeats add up. A row without a count is one click, and a count of 0 is none."""
    values = np.ones(len(log.values), np.float32) if equal else np.nan_to_num(log.values, nan=1)
    repeats = "error" if model.repeats == "error" else "sum"
    if old is None and not (values > 0).any():
        raise ValueError("There are no clicks: no count is above 0.")
    return Ratings.gather(log._replace(values=values).where(values != 0), repeats, old)


def _gathered(model: Any, log: Triplets, old: Fitted | None) -> tuple[Ratings, Ratings]:
    """The ratings, and the history that also has the pairs without one."""
    rated = ~np.isnan(log.values)
    ratings = Ratings.gather(log.where(rated), model.repeats, None if old is None else old.ratings)
    unrated = []
    if not rated.all():
        unrated.append(log.where(~rated & ~feedback.from_a_table(log.users, len(ratings.items))))
    if old is not None and old.history is not old.ratings:
        earlier = old.history.triplets()
        unrated.append(earlier.where(np.isnan(earlier.values)))
    history = ratings
    for pairs in unrated:
        if len(pairs.values) and (lacking := np.isnan(ratings.at(pairs.users, pairs.items))).any():
            history = Ratings.gather(pairs.where(lacking), "last", history)
    return ratings, history


def _fit_clicks(model: Any, counts: Ratings, old: Fitted | None, callback: Any) -> Fitted:
    options = choices.solve_options(model, counts.matrix.shape)
    options |= {"solver": model.solver, "callback": callback}
    if isinstance(model.rank, DefaultRank):
        options["rank"] = "auto"
    fitted = Fitted(counts, counts, None, counts.matrix.nnz)
    start = old.interest if old is not None and old.implicit else None
    fitted.interest = Interest.fit(counts, fitted.preferences(), start, **options)
    return fitted


def _fit_ratings(
    model: Any, ratings: Ratings, history: Ratings, old: Fitted | None, callback: Any
) -> Fitted:
    options = choices.solve_options(model, ratings.matrix.shape)
    # The Bayes loop evaluates any loss in double precision, whatever the data's.
    single = isinstance(options["solver"], VariationalBayes)
    single = single or choices.is_least_squares(model.loss)
    single = single and _suits_single_precision(ratings.matrix.data)
    seen = observe(ratings.matrix.astype(np.float32 if single else np.float64, copy=False))
    init = None if old is None or old.implicit else _start_for(ratings, old)
    found = complete(seen, offsets=True, init=init, callback=callback, **options)
    return Fitted(ratings, history, found, seen.count, seed=model.random_state)


def _suits_single_precision(values: Array) -> bool:
    """Whether float32, which is twice as fast, resolves these ratings far below their noise."""
    spread = float(values.std(dtype=np.float64))
    return 1e-3 < spread < 1e4 and abs(float(values.mean())) < 20 * spread


def _start_for(ratings: Ratings, fitted: Fitted) -> Result | None:
    rows = fitted.ratings.users.get_indexer(ratings.users)
    cols = fitted.ratings.items.get_indexer(ratings.items)
    if min(np.mean(rows >= 0), np.mean(cols >= 0)) < 0.5:
        return None
    old = fitted.with_strangers
    assert old.offsets is not None
    factors = replace(old.factors, left=old.factors.left[rows], right=old.factors.right[cols])
    offsets = old.offsets._replace(rows=old.offsets.rows[rows], columns=old.offsets.columns[cols])
    return replace(old, factors=factors, offsets=offsets, _posterior=None)


def _folded(model: Any, found: Result, ratings: Ratings, new: Triplets) -> Result:
    rows = ratings.users.get_indexer(new.users.unique())
    cols = ratings.items.get_indexer(new.items.unique())
    matrix = ratings.matrix.astype(found.factors.dtype, copy=False)
    result = results.with_shape(choices.with_loss_of(model, found), matrix.shape)
    # New items go first, or their raters would be blamed for what is the items' doing.
    for items in (cols[cols >= found.factors.shape[1]], cols):
        turned = results.refolded(results.transposed(result), items, matrix[:, items].T)
        result = results.refolded(results.transposed(turned), rows, matrix[rows])
    return result
