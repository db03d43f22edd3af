"""A recommender's next state: from a log by a full fit, or from the last state and more rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from manilr import manifolds
from manilr.estimators import choices
from manilr.estimators.recommender import feedback, taste
from manilr.estimators.recommender.features import Described, Frames, described
from manilr.estimators.recommender.fitted import Fitted
from manilr.estimators.recommender.interest import Interest
from manilr.estimators.recommender.ratings import REPEATS, Ratings, Triplets
from manilr.kernels.threads import using_threads
from manilr.support.checks import check_threads, is_auto
from manilr.support.types import Array

_OUTGROWN = 1.25  # `partial_fit` refits once the ratings have grown by this factor


class DefaultRank(int):
    """A default that suits ratings. Clicks need far more, unless the user chose this number."""


def fitted_to(
    model: Any, log: Triplets, valued: bool, frames: Frames, old: Fitted | None, callback: Any
) -> Fitted:
    """A full fit, from `old` if there is one. Unless `valued`, the log has a 1 for each row."""
    _check_settings(model, valued)
    given, features = log.where(~np.isnan(log.values)).values, described(frames, log[:2])
    if not len(given):
        raise ValueError("There are no ratings: every one is missing.")
    equal = model.feedback == "auto" and valued and len(given) > 1 and not np.ptp(given)
    equal = equal and _suits_clicks(model)
    if model.feedback == "implicit" or equal or not valued:
        counts = _counts(model, log, equal, None, features)
        fitted = _fit_clicks(model, counts, features, old, callback)
        return replace(fitted, constant=float(given[0]) if equal else None)
    ratings, history = _gathered(model, log, None, features)
    if model.feedback == "auto" and choices.is_least_squares(model.loss):
        feedback.warn_if_not_ratings(ratings.matrix)
    return taste.fitted(model, ratings, history, features, old, callback)


def updated(model: Any, old: Fitted, log: Triplets, valued: bool, frames: Frames) -> Fitted:
    """With the users and items of `log` and `frames` updated, or by a full fit if it is time."""
    _check_settings(model, valued)
    features = described(frames, old.ratings.ids, old.features)
    given = log.values[~np.isnan(log.values)]
    if old.constant is not None and valued and np.any(given != old.constant):
        # The first ratings were equal by chance.
        matrix = old.ratings.matrix.copy()
        matrix.data = np.full(matrix.nnz, old.constant)
        earlier = replace(old.ratings, matrix=matrix)
        old = replace(old, ratings=earlier, history=earlier)
        return taste.fitted(model, *_gathered(model, log, old, features), features, None, None)
    if old.implicit:
        ratings = history = _counts(model, log, old.constant is not None, old.ratings, features)
    elif valued:
        ratings, history = _gathered(model, log, old, features)
    else:
        raise ValueError("This model is of ratings, and X has none. Give a third column, or y.")
    first_features = features.count(None) < old.features.count(None)
    if first_features or ratings.matrix.nnz > _OUTGROWN * old.count_at_fit:
        if old.implicit:
            return replace(_fit_clicks(model, ratings, features, old, None), constant=old.constant)
        return taste.fitted(model, ratings, history, features, old, None)
    new = replace(old, ratings=ratings, history=history, features=features)
    with using_threads(check_threads(model.n_threads)):
        if old.found is not None:
            named = map(_named, ratings.ids, log.where(~np.isnan(log.values)), frames)
            new.found = taste.updated(model, new, *named)
        if old.interest is not None:
            changed = list(map(_named, history.ids, log, frames))
            new.interest = old.interest.updated(history, new.preferences(), features, changed)
    return new


def _named(known: pd.Index, logged: pd.Index, frame: pd.DataFrame | None) -> Array:
    places = known.get_indexer(logged.unique())
    return places if frame is None else np.union1d(places, known.get_indexer(frame.index))


def _suits_clicks(model: Any) -> bool:
    """The unobserved cells need least squares, and the default penalty acts on the factors."""
    on_factors = not manifolds.resolve(model.manifold).needs_invariance
    return choices.is_least_squares(model.loss) and (on_factors or not is_auto(model.penalty))


def _check_settings(model: Any, valued: bool) -> None:
    for name, allowed in (("feedback", feedback.FEEDBACK), ("repeats", REPEATS)):
        if getattr(model, name) not in allowed:
            raise ValueError(f"{name} must be one of {allowed}, not {getattr(model, name)!r}.")
    if model.feedback == "ratings" and not valued:
        raise ValueError(
            "X has no ratings, only ids and perhaps times. Give them as a third column or as y, or "
            'use feedback="implicit".'
        )


def _counts(
    model: Any, log: Triplets, equal: bool, old: Ratings | None, features: Described
) -> Ratings:
    """Repeats add up. A row without a count is one click, and a count of 0 is none."""
    values = np.ones(len(log.values), np.float32) if equal else np.nan_to_num(log.values, nan=1)
    repeats = "error" if model.repeats == "error" else "sum"
    if old is None and not (values > 0).any():
        raise ValueError("There are no clicks: no count is above 0.")
    counts = Ratings.gather(log._replace(values=values).where(values != 0), repeats, old)
    return counts.with_ids(*(side and side.ids for side in features))


def _gathered(
    model: Any, log: Triplets, old: Fitted | None, features: Described
) -> tuple[Ratings, Ratings]:
    """The ratings, and the history that also has the pairs without one."""
    rated = ~np.isnan(log.values)
    ratings = Ratings.gather(log.where(rated), model.repeats, None if old is None else old.ratings)
    unrated = []
    if not rated.all():
        unrated.append(log.where(~rated & ~feedback.from_a_table(log.users, len(ratings.items))))
    ratings = ratings.with_ids(*(side and side.ids for side in features))
    if old is not None and old.history is not old.ratings:
        earlier = old.history.triplets()
        unrated.append(earlier.where(np.isnan(earlier.values)))
    history = ratings
    for pairs in unrated:
        if len(pairs.values) and (lacking := np.isnan(ratings.at(pairs.users, pairs.items))).any():
            history = Ratings.gather(pairs.where(lacking), "last", history)
    return ratings, history


def _fit_clicks(
    model: Any, counts: Ratings, features: Described, old: Fitted | None, callback: Any
) -> Fitted:
    options = choices.solve_options(model, counts.matrix.shape)
    if not choices.is_least_squares(model.loss):
        raise ValueError(f"Clicks need the squared loss, not loss={model.loss!r}.")
    options |= {"solver": model.solver, "callback": callback}
    if isinstance(model.rank, DefaultRank):
        options["rank"] = "auto"
    fitted = Fitted(counts, counts, None, counts.matrix.nnz, features=features)
    start = old.interest if old is not None and old.implicit else None
    fitted.interest = Interest.fit(counts, fitted.preferences(), features, start, **options)
    return fitted
