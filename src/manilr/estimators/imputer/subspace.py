"""The imputer's plainest model: all rows lie near one subspace, which `complete` finds."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from manilr.api.recovery import complete
from manilr.estimators import choices, entries, results, screening
from manilr.result import Result
from manilr.solvers import VariationalBayes
from manilr.support.types import Array, Pair

_SCREENINGS = 3
_EXACT = 1e-10  # a noise below this share of a column's variance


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
        options = choices.solve_options(settings, table.shape, rank=bound, column_noise=True)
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
        posterior = results.posterior_of(self.result)
        noisy = posterior is not None and posterior.noise.by_column.max() > _EXACT
        return results.folded(self.result, table) if noisy else None

    @property
    def rank(self) -> int:
        return self.result.rank

    @property
    def width(self) -> int:
        return self.result.factors.shape[1]

    def predictive(
        self, table: Array, cells: Pair, settings: Any, times: Array | None = None
    ) -> FoldedRows:
        model = choices.with_loss_of(settings, self.result)
        if settings.robust and results.posterior_of(model):
            table = screening.screened(model, table)
        return FoldedRows(results.folded(model, table), cells)

    def state(self, settings: Any) -> dict[str, Any]:
        return entries.to_state(self.result, settings)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Subspace:
        return cls(entries.from_state(state))


@dataclass(frozen=True, eq=False)
class FoldedRows:
    fit: Result
    cells: Pair

    def means(self) -> Array:
        return self.fit.predict(*self.cells)

    def spreads(self) -> Array:
        self._check_error_bars()
        return self.fit.predict(*self.cells, return_std=True)[1]

    def draws(self, count: int, rng: np.random.Generator) -> Iterator[Array]:
        self._check_error_bars()
        posterior = self.fit._posterior
        if not posterior.likelihood.is_gaussian:
            raise ValueError("Draws need the squared loss, whose noise is Gaussian.")
        for _ in range(count):
            drawn = replace(
                posterior, rows=posterior.rows.draw(rng), columns=posterior.columns.draw(rng)
            )
            left, right = drawn.estimate.whole
            yield rng.normal((left @ right.T)[self.cells], np.sqrt(posterior.noise.at(*self.cells)))

    def _check_error_bars(self) -> None:
        if results.posterior_of(self.fit) is None:
            raise ValueError("Error bars need a smooth loss, and the default penalty and manifold.")
