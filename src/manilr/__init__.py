"""Low-rank matrix recovery on manifolds, as a plugin suite for pymanopt."""

# pandas and joblib import these two, which cannot be done once the main thread has ended.
import concurrent.futures.process
import concurrent.futures.thread  # noqa: F401
from typing import TYPE_CHECKING

from manilr.support.lazy import lazy_attributes

if TYPE_CHECKING:
    from sklearn.exceptions import ConvergenceWarning

    from manilr import (
        constraints,
        datasets,
        losses,
        manifolds,
        observations,
        papers,
        penalties,
        plot,
        solvers,
        testing,
        vision,
    )
    from manilr.api.folding import fold_in
    from manilr.api.recovery import complete, decompose
    from manilr.api.solving import solve
    from manilr.estimators import LowRankImputer, Recommender, RobustPCA, SubspaceClustering, load
    from manilr.lowrank import LowRank
    from manilr.observations import Observations, observe, observe_entries, observe_linear
    from manilr.problems.problem import Problem
    from manilr.result import Result, Stage, Step

__version__ = "0.1.0"

# Every name is imported on first use. The public names that are not here are submodules.
_SOURCES = {
    "ConvergenceWarning": "sklearn.exceptions",
    "LowRank": "manilr.lowrank",
    "LowRankImputer": "manilr.estimators",
    "Observations": "manilr.observations",
    "Problem": "manilr.problems.problem",
    "Recommender": "manilr.estimators",
    "Result": "manilr.result",
    "RobustPCA": "manilr.estimators",
    "Stage": "manilr.result",
    "Step": "manilr.result",
    "SubspaceClustering": "manilr.estimators",
    "complete": "manilr.api.recovery",
    "decompose": "manilr.api.recovery",
    "fold_in": "manilr.api.folding",
    "load": "manilr.estimators",
    "observe": "manilr.observations",
    "observe_entries": "manilr.observations",
    "observe_linear": "manilr.observations",
    "solve": "manilr.api.solving",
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

__getattr__ = lazy_attributes(__name__, _SOURCES)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
