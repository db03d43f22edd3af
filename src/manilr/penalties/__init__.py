"""Penalties: what is preferred in the matrix, or in its factors, before any data is seen."""

from typing import Any

from manilr.penalties.base import Penalty, Term
from manilr.penalties.factors import L1, FactorTerm, NonNegative, Ridge, Separable
from manilr.penalties.function import FunctionPenalty
from manilr.penalties.quadratic import Quadratic
from manilr.penalties.spectral import Frobenius, Nuclear
from manilr.support.registry import Registry

__all__ = ["L1", "FactorTerm", "Frobenius", "NonNegative", "Nuclear", "Penalty", "Ridge"]

registry = Registry(
    "penalty",
    "penalties",
    {
        "nuclear": Nuclear,
        "frobenius": Frobenius,
        "ridge": Ridge,
        "l1": L1,
        "non-negative": NonNegative,
    },
)


def _instance(penalty: Any) -> Any:
    if isinstance(penalty, str):
        penalty = registry[penalty]
    return penalty() if isinstance(penalty, type) else penalty


def resolve(penalty: Any) -> Term | None:
    """The penalty that a name, class, object, function or list of factor terms stands for."""
    several = isinstance(penalty, list | tuple)
    terms = [_instance(term) for term in (penalty if several else [penalty])]
    if not terms or terms == [None]:
        return None
    if len(terms) == 1 and isinstance(terms[0], Term):
        return terms[0]
    if any(hasattr(term, "groups") for term in terms):
        raise TypeError(f"{penalty!r} is a loss. For a penalty, use one from manilr.penalties.")
    if all(hasattr(term, "prox") for term in terms):
        separable = Separable(terms)
        weights = separable.ridge_weights()
        return separable if weights is None else Quadratic(weights)
    if len(terms) == 1 and callable(terms[0]):
        return FunctionPenalty(terms[0])
    raise TypeError(
        "penalty must be None, a name, an object from manilr.penalties, a function of "
        f"(left, right) or a list of terms on the factors, not {penalty!r}. "
        "For a strength, write manilr.penalties.Nuclear(weight)."
    )
