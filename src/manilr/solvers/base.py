"""What every solver takes and gives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from manilr.manifolds import Factored, LowRankManifold
from manilr.problems.estimate import Estimate
from manilr.problems.terms import Terms
from manilr.result import Step
from manilr.solvers.stopping import Budget, Monitor


@dataclass(frozen=True)
class Run:
    """The settings of one stage of a solve. None leaves a choice to the solver.

    Attributes
    ----------
    budget
        The history and limits that all stages share.
    tol
        The relative tolerance.
    limit
        The most steps in this stage.
    until
        Ends this stage early when it holds for the stage's steps so far.
    to_noise
        Whether, with no `tol`, a penalised fit may end once the rest is negligible beside the
        noise, and a split one once its matrix is exact. `complete` and `decompose` need no more.
    """

    budget: Budget = field(default_factory=Budget)
    manifold: type[LowRankManifold] = Factored
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    tol: float | None = None
    limit: int | None = None
    until: Callable[[list[Step]], bool] | None = None
    to_noise: bool = False

    def but(self, **changes: Any) -> Run:
        return replace(self, **changes)

    def monitor(self, stage: str, tol: float, limit: int) -> Monitor:
        """The stopping rule of this stage, given the solver's own defaults."""
        limit = self.limit or self.budget.max_iter or limit
        return Monitor(self.budget, stage, tol if self.tol is None else self.tol, limit, self.until)


@dataclass(frozen=True, eq=False)
class Fit:
    """Where a stage ended."""

    problem: Terms
    estimate: Estimate
    cost: float
    monitor: Monitor
    outliers: Any = None
    noise: Any = None
    posterior: Any = None
    doubt: str = ""  # why this is not yet the answer, if the stage knows
    bound: Any = None  # on the evidence, if the Bayes loop found this fit

    @property
    def rank(self) -> int:
        return self.estimate.rank

    @property
    def has_prior(self) -> bool:
        """Whether a learned prior does the work of a penalty."""
        return self.bound is not None


class Solver(ABC):
    """Anything that improves an estimate of a problem.

    Attributes
    ----------
    takes_prox : bool
        Whether it applies the proximal operator of a penalty by itself.
    ignores_manifold : bool
        Whether it works on the factors directly.
    splits : bool
        Whether it solves non-smooth problems by itself.
    """

    name = "solver"
    takes_prox = False
    ignores_manifold = False
    splits = False

    @abstractmethod
    def minimise(self, problem: Terms, start: Estimate, run: Run) -> Fit: ...
