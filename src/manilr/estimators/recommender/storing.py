"""A recommender's state as the entries of a model file, and back."""

from typing import Any

from manilr.estimators import entries
from manilr.estimators.recommender.features import KINDS, Features
from manilr.estimators.recommender.fitted import Fitted
from manilr.estimators.recommender.interest import Interest
from manilr.estimators.recommender.priors import Prior, Priors
from manilr.estimators.recommender.ratings import Ratings
from manilr.penalties.weighted import WeightedRidge

_MOST_UNASKED = 2_000_000  # ratings. With more, a fit of interest would hold up saving for long.


def to_state(fitted: Fitted, model: Any) -> dict[str, Any]:
    """It includes the model of interest, so that no list needs a fit after loading."""
    state: dict[str, Any] = {"count_at_fit": fitted.count_at_fit, "constant": fitted.constant}
    state["singular"] = fitted.singular
    state |= fitted.ratings.to_state()
    if fitted.found is not None:
        state |= entries.to_state(fitted.found, model)
    elif not isinstance(fitted.result.penalty, WeightedRidge):
        state["interest.penalty"] = model.penalty
    wanted = fitted.interest is not None or fitted.ratings.matrix.nnz <= _MOST_UNASKED
    if wanted and not fitted.singular:
        state |= fitted.with_interest().to_state()
    if fitted.history is not fitted.ratings:
        state |= {f"history.{name}": x for name, x in fitted.history.to_state().items()}
    for kind, features, priors in zip(KINDS, fitted.features, fitted.priors, strict=True):
        for part, value in {"features": features, **priors._asdict()}.items():
            own = value.to_state() if value else {}
            state |= {f"{kind}.{part}.{name}": x for name, x in own.items()}
    return state


def _part(state: dict[str, Any], prefix: str, kind: Any) -> Any:
    own = {name.removeprefix(prefix): x for name, x in state.items() if name.startswith(prefix)}
    return kind.from_state(own) if own else None


def _priors(state: dict[str, Any], kind: str) -> Priors:
    return Priors(*(_part(state, f"{kind}.{part}.", Prior) for part in Priors._fields))


def from_state(state: dict[str, Any], model: Any) -> Fitted:
    ratings = Ratings.from_state(state)
    history = _part(state, "history.", Ratings) or ratings
    found = entries.from_state(state) if "left" in state or "interest.left" not in state else None
    if found is not None and ratings.matrix.shape != found.factors.shape:
        raise ValueError("its ids do not match its factors")
    fitted = Fitted(ratings, history, found, state["count_at_fit"], seed=model.random_state)
    fitted.constant, fitted.singular = state.get("constant"), state.get("singular", True)
    users, items = (_part(state, f"{kind}.features.", Features) for kind in KINDS)
    fitted.features = users, items
    fitted.priors = _priors(state, "user"), _priors(state, "item")
    if "interest.left" in state:
        penalty = state.get("interest.penalty", "auto")
        fitted.interest = Interest.from_state(
            state, history, fitted.preferences(), fitted.features, penalty
        )
    return fitted
