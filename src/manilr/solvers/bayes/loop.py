"""Variational Bayes for the squared loss: the noise, both priors and the rank come from the data.

Each sweep updates a Gaussian for every row and then every column, each by one small system, and
re-estimates the priors and the noise. A component that the data does not support loses its mean
and is dropped. Whenever the fit settles, new ones are tried along the residual's top singular
subspace. On noiseless data the noise estimate falls geometrically, which is a continuation.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from manilr.kernels import linalg
from manilr.problems.estimate import Estimate
from manilr.problems.terms import Terms
from manilr.solvers.base import Fit, Run, Solver
from manilr.solvers.bayes.inference import Inference
from manilr.strategy import diagnostics
from manilr.support.checks import check_count

# A component is dropped when its mean holds less of its second moment than this. Noise alone
# can hold a quarter, at the edge of its spectrum. A new component gets more grace.
_DEAD, _STILLBORN = 0.25, 0.1
_SETTLED = 3e-3  # a sweep's change in the predictions, in units of the noise
_SLOWING = 1e-2  # a sweep's relative change in the noise, below which more components are tried
_TRIAL = 8  # sweeps in which new components must prove themselves
_ROUND = 10  # components whose gain is judged together
_WORTH = 0.15  # the least gain, as a share of the error that is not noise
_STRAINED = 1.5  # expected error over noise, when the fit has used up a third of the entries
MOST_UNASKED = 100  # the rank to which a fit may grow with no bound: its time goes as the square


class _Search:
    """When to drop components and when to try more. `age` counts sweeps since the last change."""

    def __init__(self, state: Inference, bound: int | None, rng: np.random.Generator) -> None:
        self._state, self._rng, self._bounded = state, rng, bound is not None
        self._most = bound or min(max(MOST_UNASKED, state.posterior.rows.rank), *state.data.shape)
        self._judged = -math.inf, math.inf  # a rank, and its expected error
        self._age, self._added, self._noise_then = _TRIAL - 2, 1, math.inf
        self._needed = 0  # the rank that shows that most of the last trial's components lived
        self._shakes, self._retries = [0.01, 0.03, 0.003, 0.1, 0.01], 3

    def _has_paid(self) -> bool:
        """Whether the last components lowered the expected error by enough to try more.

        The spectrum of real data fades slowly. Each round then finds components that survive, and
        doubles the time of a sweep for no better predictions.
        """
        state, rank = self._state, self._state.posterior.rows.rank
        if rank < self._judged[0] + _ROUND:  # too few new components to judge by
            return True
        error = state.expected_error()
        # The estimate needs entries to spare. Components that are shrunk hard use up few.
        if rank > diagnostics.safe_rank(state.problem) and error > _STRAINED * state.noise:
            return True
        gain, self._judged = self._judged[1] - error, (rank, error)
        return gain > _WORTH * (error - state.noise)

    def _extend(self, least: int) -> None:
        state, rank = self._state, self._state.posterior.rows.rank
        if not (self._bounded or self._has_paid()):
            self._most = rank
            return
        self._added = state.extend(self._most - rank, least, self._rng)
        self._needed = rank + math.ceil(0.9 * self._added)
        self._age, self._noise_then = 0, state.noise

    def advance(self, drift: float, settled: bool) -> bool:
        """Act after a sweep that changed the noise by the share `drift`. Say if all is done."""
        state, self._age = self._state, self._age + 1
        young = self._age < _TRIAL * (5 if state.is_delicate() else 1)
        if self._age <= 2 or state.prune(_STILLBORN if young else _DEAD):
            return False
        rank, ripe = state.posterior.rows.rank, self._age >= _TRIAL
        if rank < self._most and (rank >= self._needed or state.noise < self._noise_then / 4):
            if ripe and (drift < _SLOWING or not self._needed):
                self._extend(2 * self._added if rank >= self._needed else 2)
        elif self._shakes and state.looks_trapped():
            if self._age >= 3 * _TRIAL and drift < _SLOWING / 2:
                state.shake(self._shakes.pop(0))
                self._age = 0
        elif settled and self._retries and rank < self._most and state.is_delicate():
            self._retries -= 1  # a weak component can be missed by chance
            self._extend(2)
        elif settled and state.cut():
            self._age, self._needed = 1, self._most + 1
        else:
            return settled
        return False


@dataclass(frozen=True, kw_only=True)
class VariationalBayes(Solver):
    """A fit that learns its own penalty and rank, and gives error bars.

    `complete` turns to it when the data shows noise. Name it to use its options. It needs the
    squared loss on entries of the matrix, and no other penalty.

    Parameters
    ----------
    column_noise : bool, default False
        Whether each column has a noise level of its own, as in factor analysis.
    max_rank : int, optional
        Lets `solve` grow from its `rank` to this. In `complete`, the lower of the two is the bound.
    """

    column_noise: bool = False
    max_rank: int | None = None

    ignores_manifold = True

    def __post_init__(self) -> None:
        if self.max_rank is not None:
            check_count(self.max_rank, "max_rank")

    def minimise(self, problem: Terms, start: Estimate, run: Run) -> Fit:
        return self.explore(problem, start, run, self.max_rank or start.rank)

    def explore(self, problem: Terms, start: Estimate, run: Run, bound: int | None) -> Fit:
        """A fit whose rank may grow to `bound`, or without one for as long as that pays."""
        data = problem.observations
        if not (problem.least_squares and data.entrywise and problem.penalty is None):
            raise ValueError(
                "VariationalBayes needs the squared loss on entries of the matrix, and learns its "
                'own penalty. For anything else, use solver="cg".'
            )
        state, monitor = Inference(problem, start, self.column_noise), run.monitor("bayes", 0, 3000)
        search = _Search(state, bound, run.rng)
        while not monitor.reason:
            before, noise_before = state.posterior.estimate.whole, state.noise
            state.sweep()
            after = state.posterior.estimate.whole
            moved = linalg.distance(after, before) if before[0].size else 0.0
            moved *= math.sqrt(data.density / data.count)  # for each observation
            relative, cost = moved / math.sqrt(state.power), state.noise * data.count / 2
            settled = relative <= run.tol if run.tol else moved <= _SETTLED * math.sqrt(state.noise)
            vanished = state.noise <= max(1e-16, 1e4 * state.eps**2) * state.power
            met = vanished or search.advance(abs(state.noise / noise_before - 1), settled)
            monitor.done(cost, relative, state.posterior.rows.rank, met=met)
        state.prune(_DEAD if monitor.converged else _STILLBORN)
        # Weights are relative, so the noise is reported for an observation of the mean weight.
        posterior = replace(state.posterior, noise=state.posterior.noise * data.count / data.total)
        noise = np.sqrt(posterior.noise) if self.column_noise else math.sqrt(posterior.noise[0])
        return Fit(problem, posterior.estimate, cost, monitor, None, noise, posterior)
