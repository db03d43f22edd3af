"""The moves of variational Bayes: sweep, drop components, add them, and escape a trap."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from manilr.kernels import linalg
from manilr.losses import Squared
from manilr.problems.estimate import Estimate
from manilr.problems.terms import Terms
from manilr.solvers.bayes.posterior import Gaussians, Posterior
from manilr.strategy import diagnostics
from manilr.strategy.spectral import noise_edge, residual_spectrum
from manilr.support.summary import robust_scale
from manilr.support.types import Array, Pair

# After shrinkage, noise leaves a singular value near a quarter of its edge. A component lowers
# the free energy from about 0.55.
_EVIDENT = 0.45


def _silenced(side: Gaussians, shunned: Array) -> Gaussians:
    kept = ~shunned[:, None]
    return replace(side, means=side.means * kept, covariances=side.covariances * kept)


class Inference:
    """The posterior of one problem, and the moves on it."""

    def __init__(self, problem: Terms, start: Estimate, column_noise: bool) -> None:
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

    def expected_error(self) -> float:
        """The mean squared error on new entries, by generalised cross-validation. The noise
        exceeds the mean squared residual by what the unknowns have absorbed."""
        residual = 2 * self._misfit(self.posterior.estimate) / self.data.count
        return self.noise * (self.noise / max(residual, self.floor))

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

    def is_delicate(self) -> bool:
        """Whether the sampling is thin and little is left unexplained: there, a new component
        takes long to find its direction, and the fit can be trapped."""
        data, rank = self.data, self.posterior.rows.rank
        quiet = self.noise < 2e-2 * data.summary.spread**2 * data.total / data.count
        plain = rank > 0 and not (self.problem.offsets or self.column_noise)
        return quiet and plain and data.count < 3 * diagnostics.freedom(self.problem, rank)

    def looks_trapped(self) -> bool:
        """Whether what is left of a delicate fit sits in a few entries, unlike noise."""
        if not self.is_delicate():
            return False
        residuals = self.data.residual_sample(*self.posterior.estimate.whole)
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
            unknowns = min(diagnostics.freedom(self.problem, estimate.rank), 0.9 * data.count)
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
        if kept.all() or (kept.any() and values[kept][-1] < 2 * values[~kept][0]):
            return False  # in a spectrum that fades with no gap, weak components still predict
        self._transform((a[:, kept], b[:, kept]))
        return True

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
