"""What the user asked of one call: the solver, the start, and the settings of its runs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from manilr.lowrank import LowRank
from manilr.problems.estimate import Estimate
from manilr.problems.terms import Terms
from manilr.result import Result
from manilr.solvers import lookup
from manilr.solvers.base import Run, Solver
from manilr.strategy.spectral import residual_spectrum
from manilr.strategy.start import Start


@dataclass(frozen=True)
class Task:
    """`choice` is the solver as the user gave it."""

    run: Run
    choice: Any
    all_auto: bool
    _init: Result | LowRank | None

    def solver(self, problem: Terms) -> Solver:
        """The solver that the user named, inside the ALM loop if the problem needs that."""
        return lookup.solver_for(self.choice, problem, self.run.manifold)

    def init(self, problem: Terms, most: int, *, exactly: bool = False) -> Estimate | None:
        """The user's start, cut to the rank `most`, or extended to it if that is wanted."""
        if self._init is None:
            return None
        estimate = _estimate_from(self._init, problem, self.run)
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
