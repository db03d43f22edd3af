"""What fitted `Dynamics` say of every cell of a table, from the rows on both sides of it.

The means of the rows and of the drifts solve one linear system. The drifts are eliminated from it,
and conjugate gradients solve the rest, with the rows' own precision as the preconditioner.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from manilr.kernels import systems
from manilr.solvers.bayes.gaussians import Gaussians
from manilr.solvers.bayes.series.dynamics import Dynamics, second_moments
from manilr.solvers.bayes.series.timeline import Timeline
from manilr.support.types import Array, Pair

_TOL, _MOST_STEPS = 1e-5, 200


class Smoother:
    """For rows at sorted times in units of the step, of which these cells are `seen`."""

    def __init__(self, model: Dynamics, seen: Array, steps: Array) -> None:
        self._model, self._steps, self._line = model, steps, Timeline.of(steps)
        self._precisions = seen / model.noise
        self._chain = model.rows.given(self._line, self._precisions @ second_moments(model.columns))
        self._drifts = model.drift.given(self._line, self._precisions)

    def _cells(self, nodes: Array) -> Array:
        return self._line.between @ nodes @ self._model.columns.means.T

    def _pulls(self, cells: Array) -> Array:
        return self._line.between.T @ (self._precisions * cells @ self._model.columns.means)

    def _drift(self, cells: Array) -> Array:
        nearest = self._line.nearest
        return nearest @ self._drifts.solve(nearest.T @ (self._precisions * cells))

    def parts(self, deviations: Array, tol: float = _TOL) -> Pair:
        """The means of the low-rank part and of the drifts, for these deviations from the cycle."""
        targets = np.where(self._precisions > 0, deviations, 0)
        residual = self._pulls(targets - self._drift(targets))
        # `image` is the rows' own precision times `direction`, which the recurrence gives for free.
        direction, image = self._chain.solve(residual), residual
        nodes, first = np.zeros_like(direction), np.vdot(residual, direction)
        size = first
        for _ in range(_MOST_STEPS):
            if size <= tol**2 * first:
                break
            product = image - self._pulls(self._drift(self._cells(direction)))
            length = size / np.vdot(direction, product)
            nodes, residual = nodes + length * direction, residual - length * product
            solved = self._chain.solve(residual)
            size, last = np.vdot(residual, solved), size
            direction, image = solved + size / last * direction, residual + size / last * image
        common = self._cells(nodes)
        return common, self._drift(targets - common)

    def means(self, table: Array) -> Array:
        mean = self._model.cycle.at(self._steps)
        return sum(self.parts(table - mean), mean)

    def variances(self) -> Array:
        """Of a new reading in each cell. The rows and the drifts count as independent."""
        model, rank = self._model, self._model.columns.rank
        doubled = systems.pack(2 - np.eye(rank))
        common = self._chain.covariances()[0] @ (second_moments(model.columns) * doubled).T
        loadings = (
            model.columns.covariances * doubled @ systems.pack(model.rows.start[:rank, :rank])
        )
        return common + loadings + self._line.nearest @ self._drifts.variances() + model.noise

    def draw(self, table: Array, columns: Gaussians, rng: np.random.Generator) -> Array:
        """Of all cells together, given these drawn `columns`. A series is drawn from the prior, and
        moved by the smoothed difference between it and the data (Durbin and Koopman, 2002)."""
        model, line = self._model, self._line
        drawn = replace(columns, covariances=0 * columns.covariances)
        given = Smoother(replace(model, columns=drawn), self._precisions > 0, self._steps)
        nothing = np.zeros((len(table), drawn.covariances.shape[1]))
        series = given._cells(model.rows.given(line, nothing).draw(rng))
        series += line.nearest @ model.drift.given(line, 0 * self._precisions).draw(rng)
        series += rng.normal(model.cycle.at(self._steps), np.sqrt(model.noise))
        return sum(given.parts(table - series), series)
