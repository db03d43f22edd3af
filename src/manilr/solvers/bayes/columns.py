"""The likelihood of a table with a loss for each column, and a noise for each too."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from manilr.losses.dispersed import Dispersed
from manilr.losses.grouping import needs_dispersion, predicts_the_data
from manilr.observations import Observations
from manilr.solvers.bayes.likelihoods import Quadrature, Sites, expected, newton_move
from manilr.solvers.bayes.noise import noise_floor
from manilr.solvers.bayes.posterior import Posterior
from manilr.support.targets import COLUMN, extras_of
from manilr.support.types import Array, Pair


def _column_means(data: Observations, rule: Any, pairs: list[Pair]) -> Array:
    """They are NaN for a column without entries."""
    with np.errstate(all="ignore"):
        return data.line_sums(rule, pairs)[1].astype(np.float64) / data.totals[1]


def with_dispersions(data: Observations, loss: Any, pairs: list[Pair]) -> Dispersed:
    """`loss` with the dispersions that suit these factors of the cells' means and variances."""
    loss = loss if hasattr(loss, "dispersions") else Dispersed(loss.losses)

    def value(y: Array, _: Any, mean: Array, variance: Array) -> Array:
        return expected(lambda p: loss.value(p, y.astype(np.float64)), mean, variance)

    return loss.refitted(_column_means(data, value, pairs), noise_floor(data))


@dataclass(frozen=True)
class ColumnQuadrature(Quadrature):
    """`relative` is each column's typical precision over the table's. `scatter` is by column."""

    relative: Any = 1.0

    def _expand(self, unit: Any, evaluate: Any, mean: Any, y: Any, *rest: Any) -> Any:
        relative = np.broadcast_to(self.relative, len(self.loss.losses))
        own = unit / np.sqrt(relative[extras_of(y)[COLUMN]])
        return super()._expand(own, evaluate, mean, y, *rest)

    def refitted(self, data: Observations, posterior: Posterior, sites: Sites) -> Posterior:
        if sites.statistics is None:
            return posterior
        posterior = super().refitted(data, posterior, sites)
        moved, (seen, kept) = posterior.likelihood, (x.totals[1] for x in (data, sites.data))
        relative = np.divide(kept / moved.curvature, seen, out=np.ones(len(seen)), where=kept > 0)
        loss = moved.loss
        if loss.where(needs_dispersion).any():
            loss = with_dispersions(data, loss, posterior.moments())
        return replace(posterior, likelihood=replace(moved, loss=loss, relative=relative))

    def _parameter_move(self, gradient: Array, predictions: Array, y: Array) -> Array:
        """Columns share no parameters, so each takes a step of its own."""
        move = np.zeros_like(gradient)
        for loss, slot, at in self.loss.learners(y):
            move[slot] = newton_move(
                loss, gradient[slot] * y.size / at.size, predictions[at], y[at]
            )
        return move

    def _squared_error(self, y: Array, _: Any, mean: Array, variance: Array) -> Array:
        columns = extras_of(y)[COLUMN]
        errors = y - self.loss.predict_in(columns, mean)
        return errors**2 + self._variances(columns, mean, variance)

    def with_scatter(self, data: Observations, posterior: Posterior) -> Quadrature:
        errors = np.nan_to_num(_column_means(data, self._squared_error, posterior.moments()))
        return replace(self, scatter=errors * self.loss.where(predicts_the_data))

    def noise(self, dispersion: float) -> Any:
        return np.sqrt(self.scatter) if self.scatter.any() else None

    def std(self, columns: Array, means: Array, variances: Array, noise: Array) -> Array:
        return np.sqrt(self._variances(columns, means, variances) + self.scatter[columns])
