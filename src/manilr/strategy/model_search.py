"""One stage's run of the Bayes loop: when to drop components, to try more, and to stop."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from manilr.losses import Squared
from manilr.solvers.base import Fit
from manilr.solvers.bayes import components
from manilr.solvers.bayes.loop import BayesLoop, Bound, Prices
from manilr.solvers.bayes.posterior import Posterior
from manilr.solvers.stopping import STALLED
from manilr.strategy import diagnostics, thresholds
from manilr.strategy.spectral import noise_edge, residual_spectrum
from manilr.strategy.task import Task

_MOST_TURNS = 3000


class ModelSearch:
    """`_age` counts the turns since components were last added. If the columns of `posterior` are
    `settled`, the rows' levels can be chosen as soon as the second turn."""

    def __init__(self, task: Task, posterior: Posterior, *, settled: bool = False) -> None:
        self._task, self._data = task, task.distinct
        for side, features in enumerate(task.features):
            posterior = posterior.with_side(side, posterior.sides[side].with_features(features))
        self._loop = BayesLoop(self._data, posterior, task.inner, task.run)
        self._monitor = task.run.monitor("bayes", 0, _MOST_TURNS)
        self._monitor.solver = "row-sweeps" if task.inner is None else task.inner.name
        self._age, self._unchanged, self._cost = (thresholds.WINDOW - 2) * settled, 0, math.nan
        self._growing = False

    @property
    def _posterior(self) -> Posterior:
        return self._loop.posterior

    def _has_few_entries(self) -> bool:
        """Whether one more component would leave too few entries for each unknown."""
        return self._posterior.rank + 1 >= diagnostics.safe_rank(self._task.problem)

    def _turn(self, prices: Prices | None = None) -> None:
        loop = self._loop
        if self._age > 2:  # by then both sides have seen each other's new covariances
            on_trial = self._age < thresholds.TRIAL
            least = thresholds.SUPPORT_ON_TRIAL if on_trial else thresholds.SUPPORT
            if (smaller := components.pruned(loop.posterior, self._data, least)) is not None:
                loop.restart(smaller)
        loop.turn(prices)
        comparable = math.isfinite(loop.gain)
        self._age, self._unchanged = self._age + 1, (self._unchanged + 1) * comparable
        self._cost = self._cost - loop.gain if comparable else -loop.bound.value
        change = loop.moved / self._data.summary.size
        self._monitor.done(
            self._cost, change, loop.posterior.rank, met=False, inner_iterations=loop.inner_steps
        )

    def _share_still_to_go(self) -> float:
        """Of the last change, by the sum of a geometric series if the changes are falling fast."""
        if self._unchanged < 2:
            return 1.0
        before, last = (step.gradient_norm for step in self._monitor.steps[-2:])
        return max(last / (before - last), thresholds.FASTEST) if before > 2 * last else 1.0

    def _is_settled(self) -> bool:
        data, steps, window = self._data, self._monitor.steps, 5 * thresholds.WINDOW
        if not steps or self._task.run.tol:
            return bool(steps) and steps[-1].gradient_norm <= (self._task.run.tol or 0)
        flat = diagnostics.is_stalled(steps, thresholds.FLAT_BOUND * data.count, window)
        ahead = self._loop.moved * self._share_still_to_go()
        still = ahead <= thresholds.SETTLED * self._posterior.noise_size(data)
        still = still and abs(self._loop.gain) < thresholds.ROUGH * data.count  # the noise too
        return still or (flat and self._unchanged >= window)

    def _is_final(self) -> bool:
        """Whether the fit has settled, and every component has support."""
        if not self._is_settled():
            return False
        return components.pruned(self._posterior, self._data, thresholds.SUPPORT) is None

    def roughly(
        self, fewest: int = thresholds.TRIAL + 1, rival: Bound | None = None
    ) -> ModelSearch:
        """Turn until the bound has all but stopped rising, or has no hope of passing a `rival`.

        Now and then the evidence chooses which lines have levels of their own. Against a rival it
        does not, or the levels would absorb the very misfit that is being judged. With few entries
        they can absorb a whole missing component, so they wait until the rank has grown. A lone
        first component needs them, to spread from the few lines on which its start lies.
        """
        task, loop, count = self._task, self._loop, self._data.count
        prices = Prices(thresholds.EVIDENT + thresholds.WORTH_LEVELS * count, thresholds.EVIDENT)
        chooses, calm = rival is None and not task.options.column_noise, 0
        while not self._monitor.reason:
            few = self._has_few_entries()
            due = chooses and (self._age + 1) % thresholds.WINDOW == 0
            held = few and self._growing and loop.posterior.rank > 1
            self._turn(prices if due and not held else None)
            delicate = few and diagnostics.is_quiet(loop.posterior, self._data)
            enough = count * (thresholds.ROUGH_IF_FEW if delicate else thresholds.ROUGH)
            if rival is not None and rival - loop.bound > 0:
                enough = min(enough, max(rival - loop.bound, thresholds.EVIDENT) / thresholds.HOPE)
            calm = (calm + 1) * (abs(loop.gain) < enough)
            waits = chooses and self._age < thresholds.WINDOW and not task.run.tol  # for levels
            if not waits and ((self._age >= fewest and calm >= 2) or self._is_final()):
                break
        return self

    def _expected_error(self) -> float:
        """The mean squared error on new entries, by generalised cross-validation. The noise
        exceeds the mean squared residual by what the unknowns have absorbed."""
        noise, sites = self._posterior.noise.mean, self._loop.sites
        residual = 2 * sites.misfit(Squared(), *self._posterior.whole).value / (sites.count or 1)
        return noise * (noise / max(residual, self._loop.floor))

    def _has_paid(self, error_before: float, error: float) -> bool:
        """The spectrum of real data fades slowly. Each round then finds components that survive,
        and doubles the time of a turn for no better predictions."""
        noise = self._posterior.noise.mean
        if self._has_few_entries() and error > thresholds.STRAINED * noise:
            return True  # the estimate needs entries to spare
        return error_before - error > thresholds.WORTH_GROWING * (error - noise)

    def _add_components(self, least: int) -> int:
        """A block of them if the residuals show signal, and else `least`. Says how many."""
        task, posterior, sites = self._task, self._posterior, self._loop.sites
        block = 3 * posterior.rank if task.bound else posterior.rank // 2
        count = min(task.most - posterior.rank, max(block, thresholds.BLOCK))
        problem, noise = task.problem.but(observations=sites, loss=Squared()), posterior.noise
        whitening = [np.sqrt(np.asarray(levels.precisions)) for levels in noise.levels]
        found = residual_spectrum(
            problem, posterior.estimate, count, task.run.rng, False, whitening
        )
        edge = noise_edge(sites, math.sqrt(noise.variance * sites.count / sites.total))
        weakest = components.strengths(posterior, sites)[-1:] * math.sqrt(math.prod(sites.extent))
        if not replace(found, edge=edge).signal:
            # A spectrum that fades into the noise goes on below it, as far as the entries can tell.
            fades = least and np.any(weakest < thresholds.GAP * edge)
            room = diagnostics.safe_rank(task.problem) - posterior.rank if fades else 0
            count = min(count, max(least, room))
        if count:
            self._loop.restart(components.extended(posterior, *found.factors(count)))
            self._age = 0
        return count

    def explore(self) -> ModelSearch:
        """Find the rank and the levels, roughly."""
        self._growing = True
        self.roughly(fewest=2)._grow()
        self._growing = False
        if self._has_few_entries() and not self._task.options.column_noise:
            self._age = thresholds.WINDOW - 1  # so that the next turn chooses them
            self.roughly(fewest=thresholds.WINDOW)
        return self

    def _grow(self) -> None:
        """Try more components for as long as they all find support, or some do and the bound rises.
        Without a bound on the rank, each block of them must also pay for its time."""
        judged, error, least = -math.inf, math.inf, 2
        while (rank := self._posterior.rank) < self._task.most and not self._monitor.reason:
            if not self._task.bound and rank >= judged + thresholds.BLOCK - 2:
                judged, error_before, error = rank, error, self._expected_error()
                if not self._has_paid(error_before, error):
                    break
            # In quiet data with entries to spare, a component that matters shows in the spectrum.
            plain = (
                diagnostics.is_quiet(self._posterior, self._data) and not self._has_few_entries()
            )
            before = self._loop.bound
            if not (added := self._add_components(0 if plain else least)):
                break
            gained = self.roughly()._posterior.rank - rank
            helped = gained > 0 and self._loop.bound - before > 0
            if not (helped or gained >= thresholds.NEARLY_ALL * added):
                break
            least = 4 * gained

    def converge(self, bound: Bound | None = None) -> ModelSearch:
        """If the `bound` of the first posterior is given, one turn can show that it has settled."""
        if bound is not None:
            self._loop.bound, self._cost = bound, -bound.value
        self._age = thresholds.TRIAL * (self._posterior.rows.log_determinants is not None)
        while not (self._monitor.reason or self._is_final()):
            self._turn()
        return self

    def fit(self) -> Fit:
        monitor, posterior = self._monitor, self._posterior.fetched()
        if self._is_final():
            monitor.stop("the tolerance was met", converged=True)
        monitor.reason = monitor.reason or STALLED
        problem = self._task.problem.but(observations=self._data, loss=posterior.likelihood.loss)
        noise = math.sqrt(max(posterior.noise_of(self._data) ** 2 - self._loop.floor, 0))
        cost, bound = noise**2 * self._data.total / 2, self._loop.bound
        return Fit(problem, posterior.estimate, cost, monitor, None, noise, posterior, bound=bound)
