"""What the user asked of one call: the solver, the start, and the settings of its runs."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from manilr.losses import Squared
from manilr.lowrank import LowRank
from manilr.manifolds import Factored
from manilr.observations import Observations
from manilr.problems.estimate import Estimate
from manilr.problems.terms import Terms
from manilr.result import Result, Stage
from manilr.solvers import VariationalBayes, lookup
from manilr.solvers.base import Run, Solver
from manilr.strategy import diagnostics, thresholds
from manilr.strategy.rank import RankSearch
from manilr.strategy.spectral import residual_spectrum
from manilr.strategy.start import Start
from manilr.support.checks import is_auto
from manilr.support.types import Array, Pair


@dataclass(frozen=True)
class Task:
    """`rank` is a bound, a search or None. `choice` is the solver as the user gave it."""

    problem: Terms
    rank: int | RankSearch | None
    run: Run
    choice: Any
    start: Result | LowRank | None
    stages: list[Stage] = field(default_factory=list)
    features: tuple[Any, Any] = (None, None)  # of the rows and of the columns, standardised

    @property
    def search(self) -> RankSearch | None:
        return self.rank if isinstance(self.rank, RankSearch) else None

    @property
    def names_bayes(self) -> bool:
        return isinstance(self.choice, VariationalBayes)

    @property
    def has_features(self) -> bool:
        return any(features is not None for features in self.features)

    @property
    def options(self) -> VariationalBayes:
        """Those of the Bayes loop."""
        return self.choice if self.names_bayes else VariationalBayes()

    @property
    def bound(self) -> int | None:
        """The lowest of the user's bounds on the rank."""
        own = self.rank.max_rank if isinstance(self.rank, RankSearch) else self.rank
        bounds = [bound for bound in (own, self.options.max_rank) if bound]
        return min(*bounds, *self.problem.shape) if bounds else None

    @property
    def most(self) -> int:
        return self.bound or min(*self.problem.shape, thresholds.MOST_UNASKED)

    @property
    def all_auto(self) -> bool:
        return is_auto(self.choice) and self.run.manifold is Factored

    @property
    def learns(self) -> bool:
        """Whether the Bayes loop can run. Its priors are on the rows of free factors."""
        return self.run.manifold.free_factors and self.problem.observations.entrywise

    @cached_property
    def inner(self) -> Solver | None:
        """The Bayes loop's solver for the means, or None for its own per-row sweeps."""
        choice = getattr(self.choice, "inner", self.choice)  # the user may have set up an ALM loop
        if is_auto(choice) or self.names_bayes:
            return None
        return lookup.inner_solver(choice, self.problem.but(loss=Squared()))

    @cached_property
    def originals(self) -> Pair:
        return diagnostics.originals(self.problem.observations)

    @cached_property
    def distinct(self) -> Observations:
        """The data without the lines that are copies. Their noise would pass for components."""
        data = self.problem.observations
        rows, columns = ((first == np.arange(len(first)))[:, None] for first in self.originals)
        if rows.all() and columns.all():
            return data
        return data.reweighted(_times, [(rows, columns)])[0]

    def solver(self, problem: Terms) -> Solver:
        """The solver that the user named, inside the ALM loop if the problem needs that."""
        choice = "auto" if self.names_bayes else self.choice
        return lookup.solver_for(choice, problem, self.run.manifold)

    def init(self, problem: Terms, most: int, *, exactly: bool = False) -> Estimate | None:
        """The user's start, cut to the rank `most`, or extended to it if that is wanted."""
        if self.start is None:
            return None
        estimate = _estimate_from(self.start, problem, self.run)
        if estimate.rank > most:
            return estimate.leading(most)
        if estimate.rank and not np.all(estimate.left.any(axis=0) & estimate.right.any(axis=0)):
            estimate = estimate.leading(int(np.count_nonzero(estimate.singular_values())))
        missing = (most if exactly else 1) - estimate.rank  # a zero component could never move
        if missing <= 0:
            return estimate
        if not estimate.rank or not problem.observations.count:
            return None
        spectrum = residual_spectrum(problem, estimate, missing, self.run.rng)
        return estimate.extended(*spectrum.factors(missing))


def _times(_: Array, __: Any, factors: Array) -> tuple[Array, None, int]:
    return factors, None, 0


def _estimate_from(init: Result | LowRank, problem: Terms, run: Run) -> Estimate:
    matrix, offsets, parameters = init, None, None
    if isinstance(init, Result):
        matrix = init.factors if problem.offsets else init.matrix
        if problem.offsets and init.offsets is not None:
            offsets = init.offsets.rows + init.offsets.mean, init.offsets.columns
        if init.thresholds is not None and getattr(problem.loss, "thresholds", None) is not None:
            same = init.thresholds.shape == problem.loss.thresholds.shape
            parameters = init.loss.parameters if same else None
    assert isinstance(matrix, LowRank)
    if matrix.shape != problem.shape:
        raise ValueError(f"init has shape {matrix.shape}, but the data has {problem.shape}.")
    if not (np.isfinite(matrix.left).all() and np.isfinite(matrix.right).all()):
        raise ValueError("init holds NaN or infinity.")
    dtype = problem.observations.dtype
    if problem.offsets:
        first: Any = offsets or Start(problem, run.rng).base.offsets
        offsets = first[0].astype(dtype), first[1].astype(dtype)
    return Estimate(matrix.left.astype(dtype), matrix.right.astype(dtype), offsets, parameters)
