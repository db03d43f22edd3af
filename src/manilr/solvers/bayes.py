"""Variational Bayes for the squared loss: the noise, both priors and the rank come from the data.

Each sweep updates a Gaussian for every row and then every column, each by one small system, and
re-estimates the priors and the noise. A component that the data does not support loses its mean
and is dropped. Whenever the fit settles, new ones are tried along the residual's top singular
subspace. On noiseless data the noise estimate falls geometrically, which is a continuation.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from manilr.kernels import linalg
from manilr.losses import Squared
from manilr.problems.estimate import Estimate
from manilr.problems.problem import Problem
from manilr.solvers import evidence
from manilr.solvers.base import Fit, Run, Solver
from manilr.solvers.posterior import Gaussians, Posterior
from manilr.solvers.spectral import noise_edge, residual_spectrum
from manilr.solvers.sweeps import distance
from manilr.support.checks import check_count
from manilr.support.summary import robust_scale
from manilr.support.types import Array, Pair

# A component is dropped when its mean holds less of its second moment than this. Noise alone
# can hold a quarter, at the edge of its spectrum. A new component gets more grace.
_DEAD, _STILLBORN = 0.25, 0.1
# After shrinkage, noise leaves a singular value near a quarter of its edge. A component lowers
# the free energy from about 0.55.
_EVIDENT = 0.45
_SETTLED = 3e-3  # a sweep's change in the predictions, in units of the noise
_SLOWING = 1e-2  # a sweep's relative change in the noise, below which more components are tried
_TRIAL = 8  # sweeps in which new components must prove themselves


def _silenced(side: Gaussians, shunned: Array) -> Gaussians:
    kept = ~shunned[:, None]
    return replace(side, means=side.means * kept, covariances=side.covariances * kept)


class _Sweeps:
    """The posterior of one problem, and the moves on it."""

    def __init__(self, problem: Problem, start: Estimate, column_noise: bool) -> None:
        self.problem, self.column_noise = problem, column_noise
        data = self.data = problem.observations
        self.eps = float(np.finfo(data.dtype).eps)
        self.squares = data.products(np.ones((data.shape[0], 1)), None, 2)[1][:, 0]
        self.power = float(self.squares.sum(dtype=np.float64)) / data.count or 1.0
        self.floor = (10 * self.eps) ** 2 * self.power
        noise = max(2 * self._misfit(start) / data.count, self.floor)
        offsets: Any = start.offsets or (None, None)
        rows, columns = map(Gaussians.around, start.pair, offsets)
        self.posterior = Posterior(rows, columns, np.full(data.shape[1], noise))
        self.noise = noise

    def _misfit(self, estimate: Estimate) -> float:
        return self.data.misfit(Squared(), *estimate.whole).value

    def sweep(self, shunned: Pair | None = None) -> None:
        """Update every row and then every column, deaf to the `shunned` ones of each."""
        data, (row_totals, column_totals) = self.data, self.data.totals
        old = self.posterior
        if shunned is not None:
            old = replace(old, columns=_silenced(old.columns, shunned[1]))
        rows = old.with_rows_of(data).rows
        heard = rows if shunned is None else _silenced(rows, shunned[0])
        grams = data.products(heard.moments(), None, 0)[1]
        sums = data.products(heard.regressors(), None, 1)[1]
        columns = old.columns.given(grams, sums, 1 / old.noise)
        self.posterior = Posterior(rows, columns, old.noise)
        if shunned is None:
            errors = np.maximum(columns.squared_errors(grams, sums, self.squares), 0)
            self.posterior = Posterior(
                rows.with_learned_prior(row_totals > 0),
                columns.with_learned_prior(column_totals > 0),
                self._next_noise(errors),
            )

    def looks_trapped(self) -> bool:
        """Whether the little that is left unexplained sits in a few entries, unlike noise."""
        loud = self.noise > 1e-2 * self.data.summary.spread**2 * self.data.total / self.data.count
        if loud or self.problem.offsets or self.column_noise:
            return False
        estimate = self.posterior.estimate
        if not estimate.rank or self.data.count > 3 * evidence.freedom(self.problem, estimate.rank):
            return False
        residuals = self.data.residual_sample(*estimate.whole)
        return bool(residuals.std() > 1.4 * robust_scale(residuals))

    def shake(self, share: float) -> None:
        """Escape a local minimum of thin sampling, where a few rows have run far out and bent
        the columns that they meet. The rest settle without them, and they then follow."""
        leverages = ((linalg.qr(x)[0] ** 2).sum(axis=1) for x in self.posterior.estimate.pair)
        rows, columns = (x >= np.quantile(x, 1 - share) for x in leverages)
        for _ in range(20):
            self.sweep((rows, columns))
        self.posterior = replace(self.posterior, columns=_silenced(self.posterior.columns, columns))

    def _next_noise(self, errors: Array) -> Array:
        data, estimate = self.data, self.posterior.estimate
        pooled = float(errors.sum(dtype=np.float64)) / data.count
        if pooled < 1e4 * self.eps * self.power:
            # Those sums have cancelled. With so little noise, each unknown adds its variance.
            unknowns = min(evidence.freedom(self.problem, estimate.rank), 0.9 * data.count)
            pooled = (2 * self._misfit(estimate) + unknowns * self.noise) / data.count
        elif self.column_noise:
            self.noise = pooled
            return (errors + pooled) / (data.coverage.columns + 1.0)  # one entry's worth of prior
        self.noise = max(pooled, self.floor)
        return np.full(len(errors), self.noise)

    def cut(self) -> bool:
        """Drop the components that are stable, but explain the data no better than noise would."""
        data, estimate = self.data, self.posterior.estimate
        if not estimate.rank or self.column_noise:
            return False
        shares = (
            totals * size / data.total
            for totals, size in zip(data.totals, data.extent, strict=True)
        )
        left, right = (x * np.sqrt(s)[:, None] for x, s in zip(estimate.pair, shares, strict=True))
        a, b, values = linalg.gauge(left, right)
        kept = values > _EVIDENT * noise_edge(data, math.sqrt(self.noise * data.count / data.total))
        if not kept.all():
            self._transform((a[:, kept], b[:, kept]))
        return not kept.all()

    def prune(self, least: float) -> bool:
        """Drop the components whose mean holds less than the share `least` of their second moment,
        judged on the side with more observations in each row."""
        side = int(self.data.extent[1] <= self.data.extent[0])
        own, r = (self.posterior.rows, self.posterior.columns)[side], self.posterior.rows.rank
        if not r:
            return False
        shares = self.data.totals[side] / self.data.total
        signal = linalg.gram(own.factor * np.sqrt(shares)[:, None])
        total = signal + own.uncertainty(shares)[:r, :r]
        size = np.sqrt(np.diag(total)) + 1e-150
        values, vectors = np.linalg.eigh(total / size / size[:, None])
        root = np.sqrt(linalg.floored(values))
        whiten, colour = vectors / root / size[:, None], vectors * root * size[:, None]
        alive, rotation = np.linalg.eigh(whiten.T @ signal @ whiten)
        if alive[0] >= least:
            return False
        kept = rotation[:, alive >= least]
        changes = (colour @ kept, whiten @ kept) if side else (whiten @ kept, colour @ kept)
        self._transform(changes)
        self.balance()
        return True

    def _transform(self, changes: Any, extras: Any = (None, None)) -> None:
        rows = self.posterior.rows.transformed(changes[0], extras[0])
        columns = self.posterior.columns.transformed(changes[1], extras[1])
        self.posterior = replace(self.posterior, rows=rows, columns=columns)

    def balance(self) -> None:
        """Turn to the singular vectors, so that small components are not lost among large ones."""
        if self.posterior.rows.rank:
            self._transform(linalg.gauge(*self.posterior.estimate.pair)[:2])

    def extend(self, room: int, least: int, rng: np.random.Generator) -> int:
        """Add many components if the residual shows signal, and else `least`. Say how many."""
        estimate = self.posterior.estimate
        count = min(room, max(estimate.rank // 2, 12))
        spectrum = residual_spectrum(self.problem, estimate, count, rng)
        count = count if spectrum.signal else min(count, least)
        self._transform([np.eye(estimate.rank)] * 2, spectrum.factors(count))
        return count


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
        The rank may grow to this. `complete` sets it to its own bound.
    """

    column_noise: bool = False
    max_rank: int | None = None

    ignores_manifold = True

    def __post_init__(self) -> None:
        if self.max_rank is not None:
            check_count(self.max_rank, "max_rank")

    def minimise(self, problem: Problem, start: Estimate, run: Run) -> Fit:
        data = problem.observations
        if not (problem.least_squares and data.entrywise and problem.penalty is None):
            raise ValueError(
                "VariationalBayes needs the squared loss on entries of the matrix, and learns its "
                'own penalty. For anything else, use solver="cg".'
            )
        state = _Sweeps(problem, start, self.column_noise)
        most, monitor = self.max_rank or start.rank, run.monitor("bayes", 0.0, 3000)
        needed, added, noise_at_trial, age = 0, 1, math.inf, _TRIAL - 2
        shakes = [0.01, 0.03, 0.003, 0.1, 0.01]
        while True:
            before, noise_before = state.posterior.estimate, state.noise
            state.sweep()
            estimate = state.posterior.estimate
            moved = distance(estimate.whole, before.whole) if estimate.whole[0].size else 0.0
            moved *= math.sqrt(data.density / data.count)  # for each observation
            change, drift = moved / math.sqrt(state.noise), abs(state.noise / noise_before - 1)
            age += 1
            pruned = age > 2 and state.prune(_STILLBORN if age < _TRIAL else _DEAD)
            rank = state.posterior.rows.rank
            # Try more components if most of the last lot lived, or the noise has fallen since.
            hopeful = rank < most and (rank >= needed or state.noise < noise_at_trial / 4)
            if hopeful and not pruned and age >= _TRIAL and (drift < _SLOWING or not needed):
                added = state.extend(most - rank, 2 * added if rank >= needed else 2, run.rng)
                needed, noise_at_trial, age = rank + math.ceil(0.9 * added), state.noise, 0
            elif shakes and age >= 3 * _TRIAL and drift < _SLOWING / 2 and state.looks_trapped():
                state.shake(shakes.pop(0))
                age = 0
            relative = moved / math.sqrt(state.power)
            settled = relative <= monitor.tol if run.tol else change <= _SETTLED
            vanished = state.noise <= max(1e-16, 1e4 * state.eps**2) * state.power
            met = vanished or (settled and not pruned and not hopeful and age > 2)
            met = met and (vanished or not shakes or not state.looks_trapped())
            if met and not vanished and state.cut():
                met, age, needed = False, 1, most + 1
            cost = state.noise * data.count / 2
            if monitor.done(cost, relative, rank, met=met):
                break
        state.prune(_DEAD if monitor.converged else _STILLBORN)
        # Weights are relative, so the noise is reported for an observation of the mean weight.
        posterior = replace(state.posterior, noise=state.posterior.noise * data.count / data.total)
        noise = np.sqrt(posterior.noise) if self.column_noise else math.sqrt(posterior.noise[0])
        return Fit(problem, posterior.estimate, cost, monitor, None, noise, posterior)
