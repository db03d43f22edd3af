"""The Bayes loop with priors in time: a dynamic factor model (Banbura and Modugno, 2014).

    y_ij  =  cycle_j(t_i)  +  z(t_i) . v_j  +  drift_j(t_i)  +  noise_ij

The columns v, their prior and the noise's levels are those of `bayes.loop`, and are updated by the
same steps. The rows' prior is now an autoregression, so their posterior is one Gaussian over all
times. So is that of each column's drift. The bound loses the divergence of each from its prior.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from manilr.losses import Squared
from manilr.observations import observe
from manilr.solvers.base import Run
from manilr.solvers.bayes import components
from manilr.solvers.bayes.gaussians import Gaussians
from manilr.solvers.bayes.levels import Levels
from manilr.solvers.bayes.likelihoods import Gaussian
from manilr.solvers.bayes.noise import Noise
from manilr.solvers.bayes.posterior import Posterior
from manilr.solvers.bayes.regression import regressed, squared_errors
from manilr.solvers.bayes.series.autoregression import Autoregression, Chain, lagged_scatter
from manilr.solvers.bayes.series.cycle import Folding
from manilr.solvers.bayes.series.drift import Drift
from manilr.solvers.bayes.series.dynamics import LEAST_NOISE, Dynamics, second_moments
from manilr.solvers.bayes.series.smoothing import Smoother
from manilr.solvers.bayes.series.timeline import ORDER, Timeline
from manilr.solvers.bayes.starts import ONE_ENTRY
from manilr.solvers.stopping import Monitor
from manilr.support.types import Array

_TOL = 5e-4  # nats for each entry and turn
_MOST_TURNS, _WINDOW = 100, 4  # the gain is judged over a few turns, since momentum makes it uneven
_LEAST_SUPPORT = 0.25  # as for `components.pruned`
_ROUGHLY = 1e-2


class SeriesLoop:
    """The state of one fit, of rows at sorted times that are in units of the step."""

    def __init__(self, table: Array, steps: Array, period: float | None, start: Dynamics) -> None:
        self._table, self._steps, self.model = table, steps, start
        self._folding = Folding(steps, period)
        self._seen, self._timeline = ~np.isnan(table), Timeline.of(steps)
        smoother, typical = Smoother(start, self._seen, steps), float(np.median(start.noise))
        self._drift = smoother.parts(table - start.cycle.at(steps), _ROUGHLY)[1]
        levels = Levels.ones(len(table)), Levels(typical / start.noise, ONE_ENTRY)
        self._noise, self._bound = Noise(typical, levels), -np.inf
        self._before, self._streak = (start, self._drift), 0  # for momentum

    def _rows(self, model: Dynamics, targets: Array) -> tuple[Gaussians, Array, Chain]:
        """Their posteriors, the nodes' expected `lagged_scatter`, and the nodes' covariance."""
        line, precisions = self._timeline, self._seen / model.noise
        chain = model.rows.given(line, precisions @ second_moments(model.columns))
        pulls = np.where(self._seen, precisions * targets, 0) @ model.columns.means
        nodes, (covariances, scatter) = chain.solve(line.between.T @ pulls), chain.covariances()
        rows = replace(Gaussians.around(line.between @ nodes, None), covariances=covariances)
        return rows, scatter + lagged_scatter(nodes, line), chain

    def _drifts(self, model: Dynamics, targets: Array) -> tuple[Drift, Array, float]:
        """Updates their means. Returns their new prior, the variance that they add to each column's
        squared errors, and their divergence."""
        line, precisions = self._timeline, self._seen / model.noise
        drifts = model.drift.given(line, precisions)
        means = drifts.solve(line.nearest.T @ np.where(self._seen, precisions * targets, 0))
        self._drift, variances = line.nearest @ means, drifts.variances()
        prior = Drift.likeliest(means, variances, drifts)
        added = np.einsum("ij,ij->j", self._seen, line.nearest @ variances)
        return prior, added, prior.divergence(drifts)

    def turn(self) -> float:
        """Update each part once, and return the bound. If momentum lowers that, the turn is taken
        again without."""
        (model, drift), self._before = self._before, (self.model, self._drift)
        noise, bound, streak = self._noise, self._bound, self._streak
        if momentum := max(streak - 1, 0) / (streak + 2):  # Nesterov's sequence
            ahead = self._drift + momentum * (self._drift - drift)
            if self._update(self.model.past(model, momentum), ahead) >= bound:
                return self._bound
            self._noise, self._streak = noise, 0
        return self._update(*self._before)

    def _update(self, model: Dynamics, drift: Array) -> float:
        rest = self._table - model.cycle.at(self._steps)
        rows, scatter, chain = self._rows(model, rest - drift)
        prior, added, divergence = self._drifts(model, rest - rows.means @ model.columns.means.T)

        sites, known = observe(rest - self._drift), self._seen.any(axis=0)
        posterior = Posterior(rows, model.columns, self._noise, Gaussian(Squared()))
        columns, sums = regressed(sites, posterior, 1)
        posterior = replace(posterior, columns=columns.with_learned_prior(known))
        errors, counts = squared_errors(sites, sites, posterior, 1, sums)
        errors += added + LEAST_NOISE * counts
        self._noise, bound = self._noise.learned(1, errors, counts, None)

        windows = int(np.sum(self._timeline.ages >= ORDER))
        dynamics = Autoregression.likeliest(scatter, windows)
        bound -= divergence + dynamics.divergence(chain) + posterior.columns.divergence(known)
        self._streak, self._bound = self._streak + 1, bound
        if (smaller := components.pruned(posterior, sites, _LEAST_SUPPORT)) and smaller.rank:
            change = np.kron(np.eye(ORDER + 1), np.linalg.lstsq(rows.means, smaller.rows.means)[0])
            dynamics = Autoregression.likeliest(change.T @ scatter @ change, windows)
            posterior, self._streak = smaller, 0

        # From the filled table. The noise alone would hardly move it, since the rows can mimic it.
        fills = rows.means @ columns.means.T + self._drift
        cycle = self._folding.improved(model.cycle, np.where(self._seen, rest, fills))
        self.model = Dynamics(posterior.columns, self._noise.by_column, dynamics, prior, cycle)
        return bound

    def run(self, run: Run) -> Monitor:
        """Take turns until the bound levels off."""
        monitor, bounds = run.monitor("series", _TOL, _MOST_TURNS), [-np.inf] * _WINDOW
        while not monitor.reason:
            bounds.append(self.turn())
            gain = (max(bounds[-_WINDOW:]) - bounds[-_WINDOW - 1]) / _WINDOW / self._seen.sum()
            monitor.done(-bounds[-1], np.clip(gain, 0, 1), self.model.columns.rank)
        return monitor
