"""Constraints, which the ALM loop enforces: on the cells of X, or on a function of its factors."""

from typing import Any

from manilr.constraints.intervals import AtMost, Bounds, Constraint, Equal

__all__ = ["AtMost", "Bounds", "Equal"]


def resolve(constraints: Any) -> tuple[Constraint, ...]:
    """The constraints that None, one of them or a sequence of them stands for."""
    if constraints is None:
        return ()
    items = tuple(constraints) if isinstance(constraints, list | tuple) else (constraints,)
    for item in items:
        if not isinstance(item, Constraint):
            raise TypeError(
                f"A constraint must be Bounds, Equal or AtMost from manilr.constraints, not "
                f"{item!r}. Wrap a function in Equal or AtMost. A term with a proximal operator, "
                "such as NonNegative, goes in penalty."
            )
    return items
