"""Penalties: what is preferred in the matrix, or in its factors, before any data is seen."""

from typing import Any

from manilr.penalties.base import Penalty, Term
from manilr.penalties.composite import OnCells
from manilr.penalties.factors import L1, FactorTerm, NonNegative, Ridge, Separable
from manilr.penalties.function import FunctionPenalty
from manilr.penalties.quadratic import Quadratic
from manilr.penalties.smoothness import Smooth
from manilr.penalties.spectral import Frobenius, Nuclear
from manilr.penalties.sums import total
from manilr.support.registry import Registry

__all__ = ["L1", "FactorTerm", "Frobenius", "NonNegative", "Nuclear", "Penalty", "Ridge", "Smooth"]

registry = Registry(
    "penalty",
    "penalties",
    {
        "nuclear": Nuclear,
        "frobenius": Frobenius,
        "ridge": Ridge,
        "l1": L1,
        "non-negative": NonNegative,
        "smooth": Smooth,
    },
)


def _instance(penalty: Any) -> Any:
    if isinstance(penalty, str):
        penalty = registry[penalty]
    return penalty() if isinstance(penalty, type) else penalty


def _as_term(given: Any) -> Term:
    """One item that is not a term on the factors."""
    if isinstance(given, Term):
        return given
    if hasattr(given, "prox"):
        return OnCells(given)
    if callable(given):
        return FunctionPenalty(given)
    raise TypeError(
        "penalty must be None, a name, an object from manilr.penalties, a function of "
        f"(left, right) or a list of those, not {given!r}. "
        "For a strength, write manilr.penalties.Nuclear(weight)."
    )


def _acts_on_factors(given: Any) -> bool:
    proximal = not isinstance(given, Term) and hasattr(given, "prox")
    return proximal and getattr(given, "factor", "both") != "product"


def listed(penalty: Any) -> list[Any]:
    """The objects that a name, class, object, function or list of those stands for."""
    items = penalty if isinstance(penalty, list | tuple) else [penalty]
    terms = [_instance(item) for item in items if item is not None]
    for term in terms:
        if not isinstance(term, Term) and (hasattr(term, "groups") or hasattr(term, "slope")):
            raise TypeError(f"{term!r} is a loss. For a penalty, use one from manilr.penalties.")
        if getattr(term, "is_constraint", False):
            raise TypeError(f"{term!r} is a constraint. Give it as constraints=[...], not penalty.")
    return terms


def proximal(penalty: Any) -> list[Any]:
    """The terms that are `listed`, for a point that is not a pair of factors."""
    terms = listed(penalty)
    for term in terms:
        if isinstance(term, Term) or not hasattr(term, "prox"):
            raise TypeError(
                f"On a pymanopt problem a penalty needs value(x) and prox(v, step), as "
                f"manilr.penalties.L1 has, and {term!r} does not. Add a smooth term to the cost."
            )
    return terms


def resolve(penalty: Any) -> Term | None:
    """The sum of the terms that are `listed`."""
    given = listed(penalty)
    terms = [_as_term(item) for item in given if not _acts_on_factors(item)]
    if on_factors := list(filter(_acts_on_factors, given)):
        separable = Separable(on_factors)
        weights = separable.ridge_weights()
        terms.append(separable if weights is None else Quadratic(weights))
    return total(terms)
