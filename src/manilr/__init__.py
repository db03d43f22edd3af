"""Low-rank matrix recovery on manifolds, as a plugin suite for pymanopt."""

import importlib
from typing import TYPE_CHECKING, Any

from manilr import constraints, losses, manifolds, observations, penalties, solvers
from manilr.api.folding import fold_in
from manilr.api.recovery import complete, decompose
from manilr.api.solving import solve
from manilr.lowrank import LowRank
from manilr.observations import Observations, observe, observe_entries, observe_linear
from manilr.problems.problem import Problem
from manilr.result import Result, Stage, Step

if TYPE_CHECKING:
    from sklearn.exceptions import ConvergenceWarning

    from manilr import datasets, papers, plot, testing, vision
    from manilr.estimators import LowRankImputer, Recommender, RobustPCA, SubspaceClustering, load

__version__ = "0.1.0"

# Names that would make `import manilr` slow, and the module that each comes from.
_LAZY = {
    "ConvergenceWarning": "sklearn.exceptions",
    "LowRankImputer": "manilr.estimators",
    "Recommender": "manilr.estimators",
    "RobustPCA": "manilr.estimators",
    "SubspaceClustering": "manilr.estimators",
    "load": "manilr.estimators",
    "datasets": None,
    "papers": None,
    "plot": None,
    "testing": None,
    "vision": None,
}

__all__ = [
    "ConvergenceWarning",
    "LowRank",
    "LowRankImputer",
    "Observations",
    "Problem",
    "Recommender",
    "Result",
    "RobustPCA",
    "Stage",
    "Step",
    "SubspaceClustering",
    "complete",
    "constraints",
    "datasets",
    "decompose",
    "fold_in",
    "load",
    "losses",
    "manifolds",
    "observations",
    "observe",
    "observe_entries",
    "observe_linear",
    "papers",
    "penalties",
    "plot",
    "solve",
    "solvers",
    "testing",
    "vision",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'manilr' has no attribute {name!r}")
    source = _LAZY[name]
    if source is None:
        return importlib.import_module(f"manilr.{name}")
    return getattr(importlib.import_module(source), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
