"""The model of how users rate: its full fit, and its update for some users and items."""

from dataclasses import replace
from typing import Any

import numpy as np

from manilr.api.features import Encoded
from manilr.api.recovery import complete
from manilr.estimators import choices, results
from manilr.estimators.recommender.features import Described
from manilr.estimators.recommender.fitted import Fitted
from manilr.estimators.recommender.offsets import anchored
from manilr.estimators.recommender.pattern import pattern_features
from manilr.estimators.recommender.priors import Priors
from manilr.estimators.recommender.ratings import Ratings
from manilr.kernels.threads import using_threads
from manilr.observations import Observations, observe
from manilr.result import Result
from manilr.solvers import VariationalBayes
from manilr.support.checks import check_number, check_threads
from manilr.support.types import Array

_HASTY = 0.01  # With this `tol` or more, a fit ends before the pattern has paid for its time.
_LIKELY_RANK = 16


def fitted(
    model: Any,
    ratings: Ratings,
    history: Ratings,
    features: Described,
    old: Fitted | None,
    callback: Any,
) -> Fitted:
    options = choices.solve_options(model, ratings.matrix.shape)
    # The Bayes loop evaluates any loss in double precision, whatever the data's.
    single = isinstance(options["solver"], VariationalBayes)
    single = single or choices.is_least_squares(model.loss)
    single = single and _suits_single_precision(ratings.matrix.data)
    seen = observe(ratings.matrix.astype(np.float32 if single else np.float64, copy=False))
    init = None if old is None or old.implicit else _start_for(ratings, old)
    given = [x.of(ids) if x else None for x, ids in zip(features, ratings.ids, strict=True)]
    with using_threads(check_threads(model.n_threads)):
        patterns, derived = zip(*_patterns(seen, options), strict=True)
        rows, columns = map(_joined, given, derived)
        options |= {"row_features": rows, "column_features": columns}
        found = complete(seen, offsets=True, init=init, callback=callback, **options)
        found = anchored(found, seen) if patterns[0] else found
        new = Fitted(ratings, history, found, seen.count, seed=model.random_state)
        if posterior := results.posterior_of(found):
            users, items = map(Priors.learned, posterior.sides, seen.totals, given, patterns)
            new.features, new.priors = features, (users, items)
            new.found = updated(model, new, *(np.flatnonzero(x == 0) for x in seen.totals))
    return new


def _patterns(seen: Observations, options: dict[str, Any]) -> Any:
    """The map and the features of who rated what, for the users and for the items."""
    neither = [(None, None)] * 2
    hasty = options["tol"] is not None and check_number(options["tol"], "tol") >= _HASTY
    if hasty or not choices.learns_priors(options):
        return neither
    rank = options["rank"]
    return pattern_features(seen, rank if isinstance(rank, int) else _LIKELY_RANK) or neither


def _joined(*features: Array | None) -> Encoded | None:
    parts = [part for part in features if part is not None]
    return Encoded(np.hstack(parts) if len(parts) > 1 else parts[0]) if parts else None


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


def _refolded(result: Result, state: Fitted, side: int, lines: Array) -> Result:
    if not lines.size:
        return result
    matrix, features = state.ratings.matrix, state.features[side]
    rows = (matrix[:, lines].T.tocsr() if side else matrix[lines]).astype(result.factors.dtype)
    result, rated = results.transposed(result) if side else result, np.diff(rows.indptr) > 0
    for chosen, prior in zip((rated, ~rated), state.priors[side], strict=True):
        given = features.of(state.ratings.ids[side][lines[chosen]]) if features else None
        own = prior.at(rows[chosen], given) if prior else None
        result = results.refolded(result, lines[chosen], rows[chosen], own)
    return results.transposed(result) if side else result


def updated(model: Any, state: Fitted, users: Array, items: Array) -> Result:
    """The fit in `state`, with these rows and columns fitted afresh to its ratings."""
    assert state.found is not None
    result, shape = choices.with_loss_of(model, state.found), state.ratings.matrix.shape
    new = items[items >= result.factors.shape[1]]
    result = result if result.factors.shape == shape else results.with_shape(result, shape)
    # New items go first, or their raters would be blamed for what is the items' doing.
    for side, lines in ((1, new), (0, users), (1, items), (0, users)):
        result = _refolded(result, state, side, lines)
    return result
