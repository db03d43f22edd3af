"""The imputer's plainest model: all rows lie near one subspace, which `complete` finds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from manilr.api.recovery import complete
from manilr.estimators import choices, entries, results, screening
from manilr.estimators.imputer.parts import InParts
from manilr.result import Result
from manilr.solvers import VariationalBayes
from manilr.solvers.bayes.gaussians import Gaussians
from manilr.solvers.bayes.posterior import Posterior
from manilr.support.types import Array, Pair

_SCREENINGS = 3
_EXACT = 1e-10  # a noise below this share of a column's variance
_FEW_ROWS, _TIMES_AS_WIDE = 20, 3


def is_short(table: Array) -> bool:
    """Whether its columns say much about its rows, but have too few cells to be judged alone."""
    return len(table) < _FEW_ROWS and table.shape[1] > _TIMES_AS_WIDE * len(table)


@dataclass(frozen=True, eq=False)
class Subspace:
    """A `Result` without its rows."""

    result: Result
    steps: int = 0

    @classmethod
    def fitted(
        cls, table: Array, settings: Any, bound: Any, earlier: Subspace | None = None, **given: Any
    ) -> Subspace:
        """With this `bound` on the rank, and these other options of `complete`. An `earlier` fit
        gives Bayes its start, or `robust` its first screening."""
        table = table[~np.isnan(table).all(axis=1)]
        options = choices.solve_options(
            settings, table.shape, rank=bound, column_noise=not is_short(table)
        )
        options |= {"offsets": choices.has_link(settings.loss), **given}
        gaussian = choices.is_least_squares(settings.loss)
        if settings.robust and not (gaussian and isinstance(options["solver"], VariationalBayes)):
            raise ValueError("robust=True needs the default loss, penalty, manifold and solver.")

        def fit(cells: Array, init: Result | None = None) -> Result:
            return complete(cells, init=init, **options)

        if settings.robust:
            result = earlier.result if earlier else fit(screening.without_extremes(table))
            for _ in range(_SCREENINGS):
                result = fit(screening.screened(result, table))
        else:
            result = fit(table, earlier._start(table) if earlier else None)
        return cls(results.without_rows(result), result.history[-1].iteration)

    def _start(self, table: Array) -> Result | None:
        """This fit, extended to these rows, if Bayes can go on from it. It would stop at once at an
        exact fit, and learn nothing from the cells that that fit had not seen."""
        noisy = results.posterior_of(self.result) and not self.is_exact
        return results.folded(self.result, table) if noisy else None

    @property
    def is_exact(self) -> bool:
        posterior = results.posterior_of(self.result)
        return posterior is not None and posterior.noise.by_column.max() <= _EXACT

    @property
    def rank(self) -> int:
        return self.result.rank

    @property
    def width(self) -> int:
        return self.result.factors.shape[1]

    def predictive(
        self, table: Array, cells: Pair, settings: Any, times: Array | None = None
    ) -> InParts:
        model = choices.with_loss_of(settings, self.result)
        robust = settings.robust and results.posterior_of(model)

        def explain(rows: Array, own: Pair) -> _FoldedRows:
            rows = screening.screened(model, rows) if robust else rows
            return _FoldedRows(results.folded(model, rows), own)

        return InParts(table, cells, explain, self._drawn_columns, self.width + self.rank**2 // 2)

    def _drawn_columns(self, rng: np.random.Generator) -> Gaussians:
        if not (posterior := _with_error_bars(self.result)).likelihood.is_gaussian:
            raise ValueError("Draws need the squared loss, whose noise is Gaussian.")
        return posterior.columns.draw(rng)

    def state(self, settings: Any) -> dict[str, Any]:
        return entries.to_state(self.result, settings)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Subspace:
        return cls(entries.from_state(state))


@dataclass(frozen=True, eq=False)
class _FoldedRows:
    fit: Result
    cells: Pair

    def moments(self, spreads: bool) -> tuple[Array, Array | None]:
        if not spreads:
            return self.fit.predict(*self.cells), None
        _with_error_bars(self.fit)
        return self.fit.predict(*self.cells, return_std=True)

    def draw(self, parameters: Gaussians, rng: np.random.Generator) -> Array:
        posterior = self.fit._posterior
        rows = posterior.rows.draw(rng)
        left, right = replace(posterior, rows=rows, columns=parameters).estimate.whole
        return rng.normal((left @ right.T)[self.cells], np.sqrt(posterior.noise.at(*self.cells)))


def _with_error_bars(result: Result) -> Posterior:
    if (posterior := results.posterior_of(result)) is None:
        raise ValueError("Error bars need a smooth loss, and the default penalty and manifold.")
    return posterior
