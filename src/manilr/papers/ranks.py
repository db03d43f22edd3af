"""The papers' own rules for the rank, as searches that `solve` takes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Any

from manilr.api.session import check_bound
from manilr.problems.estimate import Estimate
from manilr.problems.terms import Terms
from manilr.result import Step
from manilr.solvers.base import Fit, Run, Solver
from manilr.strategy import diagnostics
from manilr.strategy.rank import Cut, RankSearch, finished, grown, trimmed
from manilr.strategy.spectral import residual_spectrum
from manilr.strategy.start import Start

_LONGEST_WAIT = 640  # steps between two looks at the spectrum
# LMaFit's growth, with the settings of Lara's section 5.3: ten times its tolerance of 1e-3, and
# two components at a time, or twice as many from this rank on.
_SLOW, _STRIDE, _DOUBLED_FROM = 0.01, 2, 50


def _stalled(steps: list[Step], share: float) -> bool:
    """The cost of a paper's loop can also rise, which is no stall."""
    enough = share * steps[-1].cost
    return diagnostics.is_stalled(steps, enough) and not diagnostics.is_stalled(steps, -enough)


def _settled(fit: Fit) -> bool:
    return fit.monitor.converged or _stalled(fit.monitor.steps, 1e-4)


@dataclass(frozen=True, kw_only=True)
class Falling(Cut):
    """`Cut`, looking for the gap as the solve goes on (Lara 5.1, Shang 4.4).

    The papers never go back, and their tables show what a wrong cut costs. Here the rank grows
    again if the residual still holds signal, and is never cut that far a second time.

    Parameters
    ----------
    max_rank : int, optional
    prominence : float, default 10
        As for `Cut`.
    patience : int, optional
        Steps before the first look at the spectrum; they double after each. The default is a
        full solve.
    """

    prominence: float = 10.0
    patience: int | None = None

    def search(self, problem: Terms, solver: Solver, run: Run, init: Estimate | None) -> Fit:
        most, too_low, wait = self.most(problem), 0, self.patience
        if init is None:
            # The papers start from zeros in the gaps, which keeps spurious components small.
            init = self._overestimate(problem, run)
            share = min(problem.observations.count / math.prod(problem.shape), 1)
            init = init.with_factors(share * init.left, init.right)
        while True:
            fit = solver.minimise(problem, init, run.but(limit=wait))
            if run.budget.spent:
                return fit
            if smaller := self._at_gap(trimmed(fit), too_low):
                init = smaller
            elif wait and wait < _LONGEST_WAIT and not _settled(fit):
                init, wait = fit.estimate, 2 * wait
            elif trimmed(fit).rank == fit.rank and (larger := grown(fit, most, run)):
                init, too_low, wait = larger, fit.rank, self.patience
            else:
                return finished(fit, trimmed(fit), solver, run) if wait else fit


@dataclass(frozen=True, kw_only=True)
class Rising(RankSearch):
    """From below, along the gradient's top singular subspace (Yan's Algorithm 3).

    Parameters
    ----------
    step : int, default 2
        Components added whenever the cost stalls.
    gain : float, optional
        The share of the score that each must save. By default the search ends only at
        `max_rank` or an exact fit.
    score : function of a fit, default its cost
    patience : int, default 1
        The search ends after this many rounds in a row without that gain, and drops them.
    max_rank : int, optional
    """

    step: int = 2
    gain: float | None = None
    score: Callable[[Fit], float] = attrgetter("cost")
    patience: int = 1

    def search(self, problem: Terms, solver: Solver, run: Run, init: Estimate | None) -> Fit:
        most, stage = self.most(problem), run.but(until=partial(_stalled, share=2e-3))
        init = init or Start(problem, run.rng).at_rank(1)
        best = fit = solver.minimise(problem, init, stage)
        while fit.rank < most and not diagnostics.is_exact(fit) and run.budget.claim():
            count = min(self.step, most - fit.rank)
            fit = solver.minimise(problem, _widened(fit, count, run), stage)
            added = fit.rank - best.rank
            if self.gain is None or self.score(fit) < (1 - self.gain * added) * self.score(best):
                best = fit
            elif added > (self.patience - 1) * self.step:
                break
        return finished(best, best.estimate, solver, run)


@dataclass(frozen=True, kw_only=True)
class Hurried(RankSearch):
    """From 1 up to `max_rank` by LMaFit's rule, as in Lara's Table 5.

    The rank grows as soon as a sweep changes the residual by under 1 %, so it soon passes that
    of an exact fit.

    Parameters
    ----------
    max_rank : int, optional
    """

    def search(self, problem: Terms, solver: Solver, run: Run, init: Estimate | None) -> Fit:
        most, stage = self.most(problem), run.but(until=_slowed)
        fit = solver.minimise(problem, init or Start(problem, run.rng).at_rank(1), stage)
        while fit.rank < most and not diagnostics.is_exact(fit) and run.budget.claim():
            count = min(_STRIDE * (1 + (fit.rank >= _DOUBLED_FROM)), most - fit.rank)
            fit = solver.minimise(problem, _widened(fit, count, run), stage)
        return finished(fit, fit.estimate, solver, run)


def _slowed(steps: list[Step]) -> bool:
    return len(steps) > 1 and abs(1 - math.sqrt(steps[-1].cost / steps[-2].cost)) < _SLOW


def _widened(fit: Fit, count: int, run: Run) -> Estimate:
    spectrum = residual_spectrum(fit.problem, fit.estimate, count, run.rng)
    return fit.estimate.extended(*spectrum.factors(count))


def bounded(search: type[RankSearch], rank: Any, problem: Terms, **settings: Any) -> Any:
    """`search` up to an integer `rank`, unless `rank` is the caller's own search."""
    if isinstance(rank, RankSearch):
        return rank
    return search(max_rank=check_bound(rank, problem), **settings)
