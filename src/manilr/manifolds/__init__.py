"""Manifolds: the ways to hold a matrix of bounded rank. Each is a pymanopt manifold."""

from typing import Any

from manilr.manifolds.base import LowRankManifold
from manilr.manifolds.factored import Factored
from manilr.manifolds.fixed_rank import FixedRank
from manilr.manifolds.grassmann import Grassmann
from manilr.manifolds.psd import PSD, Elliptope
from manilr.manifolds.stiefel import Stiefel
from manilr.support.registry import Registry
from manilr.support.types import Vector

__all__ = [
    "PSD",
    "Elliptope",
    "Factored",
    "FixedRank",
    "Grassmann",
    "LowRankManifold",
    "Stiefel",
    "Vector",
]

registry = Registry(
    "manifold",
    "manifolds",
    {
        "auto": Factored,
        "factored": Factored,
        "fixed-rank": FixedRank,
        "stiefel": Stiefel,
        "grassmann": Grassmann,
        "psd": PSD,
        "elliptope": Elliptope,
    },
)


def resolve(manifold: Any) -> type[LowRankManifold]:
    """The class that a name or a class stands for."""
    kind = registry[manifold] if isinstance(manifold, str) else manifold
    if isinstance(kind, type) and issubclass(kind, LowRankManifold):
        return kind
    raise TypeError(
        "manifold must be a name or a subclass of manilr.manifolds.LowRankManifold "
        f"(the class, not an instance), not {manifold!r}."
    )
