"""Rank searches. Each wraps any solver, and the history shows the ranks that it tried."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from manilr.problems.estimate import Estimate
from manilr.problems.terms import Terms
from manilr.solvers.base import Fit, Run, Solver
from manilr.strategy import diagnostics, thresholds
from manilr.strategy.spectral import Spectrum, extended, residual_spectrum, widest_gap
from manilr.strategy.start import Start
from manilr.support.checks import check_count

_AT_THE_RADIUS = 1.005  # a rough fit's own components pull a little harder than the optimum's
_WIDEST_FIRST_LOOK = 64  # a bound up to this is cheaper to look at in one go than in three


def _survey(spectrum_at: Callable[[int], Spectrum], room: int, block: int) -> Spectrum:
    """A spectrum wide enough to hold all the signal, or `room` values."""
    while True:
        spectrum = spectrum_at(min(block, room))
        if spectrum.signal < block or block >= room:
            return spectrum
        block *= 3


def first_estimate(problem: Terms, most: int, run: Run, *, likely: bool = False) -> Estimate:
    """A start at the rank that the data's own spectrum shows. The bound may be `likely` itself."""
    start, data = Start(problem, run.rng), problem.observations

    def spectrum_at(width: int) -> Spectrum:
        ample = data.count > thresholds.AMPLE * width * sum(data.extent)
        return start.spectrum(width, spread_out=not ample)

    spectrum = _survey(
        spectrum_at, most, most if likely and most <= _WIDEST_FIRST_LOOK else thresholds.BLOCK
    )
    least = min(1 + problem.manifold.unit_diagonal, most)  # at rank 1, a unit row cannot move
    rank = max(min(spectrum.clear, diagnostics.safe_rank(problem)), least)
    return start.at_rank(rank, spectrum)


def grown(fit: Fit, most: int, run: Run, step: int | None = None) -> Estimate | None:
    """`fit`, extended along the gradient's top singular subspace, if that holds any signal."""
    problem, room = fit.problem, most - fit.rank
    if room <= 0 or diagnostics.is_exact(fit) or not run.budget.claim():
        return None

    if problem.penalty is None and trimmed(fit, to_noise=True).rank < fit.rank - 1:
        return None  # it is fitting noise already, and that makes the rest look like signal

    def spectrum_at(width: int) -> Spectrum:
        spectrum = residual_spectrum(problem, fit.estimate, width, run.rng)
        if not (problem.loss.smooth and problem.penalty and problem.penalty.zero_radius):
            return spectrum
        # The penalty says what is noise: the optimum has no gradient above its radius.
        radius = problem.penalty.zero_radius / problem.cell_curvature
        return replace(spectrum, edge=radius * _AT_THE_RADIUS / thresholds.SIGNAL)

    spectrum = (
        spectrum_at(min(step, room)) if step else _survey(spectrum_at, room, thresholds.BLOCK)
    )
    count = len(spectrum.values) if step and spectrum.signal else spectrum.clear
    return extended(problem, fit.estimate, *spectrum.factors(count)) if count else None


def trimmed(fit: Fit, *, to_noise: bool = False) -> Estimate:
    """`fit` without the components that are zero, or `to_noise` those that noise explains."""
    values = fit.estimate.singular_values()
    floor = diagnostics.resolution(fit) * values.max(initial=0)
    floor = max(floor, 1e-30 * fit.problem.observations.summary.size)  # a manifold's own zero
    floor = max(floor, diagnostics.noise_level(fit) if to_noise else 0)
    rank = int(np.count_nonzero(values > floor))
    return fit.estimate if rank == fit.rank else fit.estimate.leading(rank)


@dataclass(frozen=True, kw_only=True)
class RankSearch(ABC):
    """The base of rank searches, which `solve` takes as its `rank`.

    Parameters
    ----------
    max_rank : int, optional
        The default is the largest rank that the number of observations can determine.
    """

    max_rank: int | None = None

    def __post_init__(self) -> None:
        for name in ("max_rank", "step", "start"):
            if getattr(self, name, None) is not None:
                check_count(getattr(self, name), name)

    def most(self, problem: Terms) -> int:
        return min(self.max_rank or diagnostics.largest_rank(problem), *problem.shape)

    @abstractmethod
    def search(self, problem: Terms, solver: Solver, run: Run, init: Estimate | None) -> Fit: ...

    def explore(
        self, problem: Terms, solver: Solver, run: Run, init: Estimate | None, gain: float = 0.0
    ) -> Fit:
        """The search, or as much of it as shows whether the data is exactly low-rank."""
        return self.search(problem, solver, run, init)


def roughly(solver: Solver, problem: Terms, start: Estimate, run: Run) -> Fit:
    """A fit that ends as soon as it levels off: enough to judge its rank by."""
    if problem.invariant:  # under constraints on the factors, progress is too uneven to judge
        run = run.but(until=partial(diagnostics.has_levelled_off, floor=problem.floor))
    fit = solver.minimise(problem, start, run)
    final = fit.monitor.converged or run.budget.spent
    return fit if final else replace(fit, outliers=None)  # they are as large as the data


def _cut_at_gap(fit: Fit, sure: int, solver: Solver, run: Run) -> Fit:
    """Too high a rank never quite converges, or hides errors in the gaps. So if the components
    after the first `sure` show a wide gap, try stopping there."""
    problem, data = fit.problem, fit.problem.observations
    harmless = problem.loss.smooth and data.count == np.prod(data.shape)
    if problem.penalty is not None or run.budget.spent or harmless:
        return fit
    sure = max(sure - 1, 0)
    kept = widest_gap(fit.estimate.singular_values()[sure:], 2 * thresholds.GAP)
    if not kept:
        return fit
    trial = roughly(solver, problem, fit.estimate.leading(sure + kept), run)
    closer = diagnostics.residual_scale(trial) < diagnostics.residual_scale(fit)
    return trial if closer or diagnostics.is_exact(trial) else fit


def finished(fit: Fit, estimate: Estimate, solver: Solver, run: Run) -> Fit:
    """The full solve from `estimate`, unless `fit` already is that."""
    if (fit.monitor.converged and estimate is fit.estimate) or not run.budget.claim():
        return fit
    if not estimate.rank:  # a manifold needs one component
        zeros = fit.problem.observations.zeros(1)
        estimate = fit.estimate.leading(1) if fit.rank else estimate.with_factors(*zeros)
    return solver.minimise(fit.problem, estimate, run)


@dataclass(frozen=True, kw_only=True)
class Grow(RankSearch):
    """Add components along the gradient's top singular subspace, until only noise is left.

    Those that then prove to be noise are cut. This is ``rank="auto"`` in `solve`.

    Parameters
    ----------
    start : int, optional
        The first rank. The default is what the data's spectrum shows.
    step : int, optional
        Components added at a time. The default is all that stand clear of the noise.
    max_rank : int, optional
    """

    start: int | None = None
    step: int | None = None

    def explore(
        self, problem: Terms, solver: Solver, run: Run, init: Estimate | None, gain: float = 0.0
    ) -> Fit:
        """The search, without the cut and the full solve that end it. It also ends when a round
        of growth shrinks the residuals by less than the share `gain`."""
        most = self.most(problem)
        if init is None and self.start:
            init = Start(problem, run.rng).at_rank(min(self.start, most))
        init = init or first_estimate(problem, most, run, likely=self.max_rank is not None)
        fit, sure, before = roughly(solver, problem, init, run), 0, np.inf
        while trimmed(fit).rank == fit.rank:
            fit = _cut_at_gap(fit, sure, solver, run)
            now = diagnostics.residual_scale(fit)
            if now > (1 - gain) * before or not (larger := grown(fit, most, run, self.step)):
                break
            sure, before = fit.rank, now if gain else np.inf
            fit = roughly(solver, problem, larger, run)
        return fit

    def search(self, problem: Terms, solver: Solver, run: Run, init: Estimate | None) -> Fit:
        fit = self.explore(problem, solver, run, init)
        return finished(fit, trimmed(fit, to_noise=problem.penalty is None), solver, run)


@dataclass(frozen=True, kw_only=True)
class Cut(RankSearch):
    """Start from an overestimate, and cut at the spectrum's widest gap if that stands out.

    Parameters
    ----------
    max_rank : int, optional
        The overestimate. The default is twice what the data's spectrum shows.
    prominence : float, default 5
        How many times the mean of the other ratios of neighbouring squared singular values the
        widest must be.
    """

    prominence: float = 5.0

    def _overestimate(self, problem: Terms, run: Run) -> Estimate:
        most = self.most(problem)
        rank = most if self.max_rank else 2 * first_estimate(problem, most, run).rank + 1
        return Start(problem, run.rng).at_rank(min(rank, most))

    def _at_gap(self, estimate: Estimate, too_low: int = 0) -> Estimate | None:
        """`estimate` down to its widest gap above the rank `too_low`, if that stands out."""
        values = estimate.singular_values().astype(np.float64)
        ratios = (values[:-1] / values[1:]) ** 2
        if ratios.size <= too_low:
            return None
        widest = too_low + int(np.argmax(ratios[too_low:]))
        others = np.delete(ratios, widest).mean() if ratios.size > 1 else 1.0
        return estimate.leading(widest + 1) if ratios[widest] >= self.prominence * others else None

    def _cut(self, fit: Fit) -> Estimate:
        estimate = trimmed(fit)
        return (self._at_gap(estimate) or estimate) if estimate is fit.estimate else estimate

    def search(self, problem: Terms, solver: Solver, run: Run, init: Estimate | None) -> Fit:
        fit = roughly(solver, problem, init or self._overestimate(problem, run), run)
        estimate = self._cut(fit)
        if estimate is fit.estimate:  # spurious components may only fade in the full solve
            fit = finished(fit, estimate, solver, run)
            estimate = self._cut(fit)
        return finished(fit, estimate, solver, run)


@dataclass(frozen=True, kw_only=True)
class CoarseToFine(RankSearch):
    """Step up in strides until only noise is left, then bisect for the least rank that does it.

    Parameters
    ----------
    step : int, optional
        The stride. The default is 8, or less where the data could not carry that.
    max_rank : int, optional
    """

    step: int | None = None

    def search(self, problem: Terms, solver: Solver, run: Run, init: Estimate | None) -> Fit:
        most, too_low = self.most(problem), 0
        step = self.step or min(8, 1 + diagnostics.safe_rank(problem) // 4)
        init = init or Start(problem, run.rng).at_rank(min(step, most))
        fit = roughly(solver, problem, init, run)
        while larger := grown(fit, most, run, step):
            too_low, fit = fit.rank, roughly(solver, problem, larger, run)
            fit = _cut_at_gap(fit, too_low, solver, run)
        while fit.rank - too_low > 1 and not run.budget.spent:
            trial = roughly(solver, problem, fit.estimate.leading((too_low + fit.rank) // 2), run)
            if grown(trial, most, run, 1):
                too_low = trial.rank
            else:
                fit = trial
        return finished(fit, fit.estimate, solver, run)
