"""`LowRankImputer`: fills the holes in a table from the other cells of each row."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from manilr.estimators import choices, tables
from manilr.estimators.imputer import filling, holdout
from manilr.estimators.imputer.model import Model, Predictive
from manilr.estimators.imputer.subspace import Subspace
from manilr.estimators.saving import Saveable, check_positions
from manilr.kernels.threads import using_threads
from manilr.result import Step
from manilr.solvers import VariationalBayes
from manilr.support.checks import check_count, check_number, check_threads, generator, is_auto, warn
from manilr.support.types import Array, Pair, Seed
from manilr.support.wording import MOST_NAMES

_FEWEST_HELD = 10  # cells, below which a column's held-out error says too little to warn about
_HELPFUL = 0.95  # of the error of mean filling
_REPORT_TOL = 3e-3  # for a fit that only has to give two digits of its error, and a start


def _restored(state: dict[str, Any]) -> Model:
    return Subspace.from_state(state)


def _listed(names: list[Any]) -> str:
    more = len(names) - MOST_NAMES
    return f"{names[:MOST_NAMES]}" + (f" and {more:,} more" if more > 0 else "")


class LowRankImputer(OneToOneFeatureMixin, TransformerMixin, Saveable):
    """Fills missing cells with a low-rank model that has a noise level for each column.

    Columns are scaled inside, and observed cells are never changed. A frame of pandas, polars
    or Arrow comes back as it came, with only its measurements and counts filled: not its ids,
    times, text, notes or totals.

    Parameters
    ----------
    rank : int or "auto"
        An integer is an upper bound.
    robust : bool, default False
        Whether to ignore the cells that the rest of their row makes implausible.
    min_value, max_value : number, array or dict, optional
        Bounds on what is filled in: one for all columns, one for each, or some by name.
    holdout : float, default 0.1
        The share of cells that a first fit hides, to measure `report_`. The final fit starts
        from it. 0 skips it, unless the table is so large that it is needed to bound the rank.
    loss, penalty, manifold, solver, tol, max_iter, n_threads, random_state
        As for `manilr.complete`. `robust` needs the defaults of the first four, and error bars a
        smooth loss with the default penalty and manifold.

    Attributes
    ----------
    report_ : DataFrame
        For each column of numbers: how many cells are ``missing`` and how many were ``held_out``,
        and the error on the latter of this model (``rmse``) and of the mean (``mean_rmse``).
    rank_ : int
        The number of components.
    n_iter_ : int
        The solver's steps in the last fit.

    Examples
    --------
    >>> table = np.outer(np.arange(1.0, 41), [1, 2, 300])
    >>> table[4, 2] = np.nan
    >>> round(LowRankImputer().fit_transform(table)[4, 2])
    1500
    """

    _kept = ("columns", "empty", "centre", "scale", "report", *tables.KEPT)
    _numbering: Array
    _decimal = _symbols = None

    def __init__(
        self,
        rank: Any = "auto",
        *,
        robust: bool = False,
        min_value: Any = None,
        max_value: Any = None,
        holdout: float = 0.1,
        loss: Any = "squared",
        penalty: Any = "auto",
        manifold: Any = "auto",
        solver: Any = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        n_threads: int | None = None,
        random_state: Seed = 0,
    ) -> None:
        self.rank, self.robust, self.holdout = rank, robust, holdout
        self.min_value, self.max_value = min_value, max_value
        self.loss, self.penalty, self.manifold, self.solver = loss, penalty, manifold, solver
        self.tol, self.max_iter = tol, max_iter
        self.n_threads, self.random_state = n_threads, random_state

    def fit(self, X: Any, y: Any = None, *, callback: Callable[[Step], Any] | None = None) -> Self:
        """Learn from a table with NaN in its holes. `callback` is as for `manilr.solve`."""
        if check_number(self.holdout, "holdout") > 0.5:
            raise ValueError(f"holdout must be at most 0.5, not {self.holdout!r}.")
        table = tables.read_to_fit(self, X)
        numeric, values = table.columns, table.values[table.rows.data]
        empty = np.isnan(values).all(axis=0)
        if empty.all():
            raise ValueError("Nothing is observed: every cell is missing.")
        self._columns, self._empty, values = numeric[~empty], numeric[empty], values[:, ~empty]
        if empty.any():
            outcome = "are filled with 0" if table.frame is None else "stay empty"
            names = _listed(self._names(self._empty))
            warn(f"Nothing is observed in the columns {names}: they {outcome}.")
        self._bounds()
        self._centre, self._scale = tables.units(values, robust=self.robust)
        if choices.has_link(self.loss):
            self._centre, self._scale = np.zeros_like(self._centre), np.ones_like(self._scale)
        with using_threads(check_threads(self.n_threads)):
            trial = self._measure(values, callback)
            self._model = self._learn(values, trial.bound, trial.model, callback=callback)
        self.rank_, self.n_iter_ = self._model.rank, self._model.steps
        return self

    def _names(self, columns: Array) -> list[Any]:
        return getattr(self, "feature_names_in_", self._numbering)[columns].tolist()

    def _standardised(self, values: Array) -> Array:
        return (values - self._centre) / np.where(self._scale > 0, self._scale, np.inf)

    def _learn(self, values: Array, bound: Any, earlier: Any = None, **given: Any) -> Model:
        return Subspace.fitted(self._standardised(values), self, bound, earlier, **given)

    def _guess(self, model: Model, values: Array, cells: Pair) -> Array:
        belief = model.predictive(self._standardised(values), cells, self)
        return self._in_units(belief.means(), cells[1])

    def _measure(self, values: Array, callback: Any) -> holdout.Trial:
        """Fill in `report_` from held-out cells, and find what bound on the rank to use."""
        bayes = isinstance(choices.solve_options(self, values.shape)["solver"], VariationalBayes)
        free = bayes and is_auto(self.rank)
        bounds = holdout.bounds_to_try(values.shape) if free else [self.rank]
        rough = bayes and len(bounds) == 1 and self.tol is None
        share = self.holdout or 0.1 * (len(bounds) > 1)
        # A child stream, or the same seed would pick the very cells that a user's test has hidden.
        rng = generator(self.random_state).spawn(1)[0]
        learn = partial(self._learn, callback=callback, tol=_REPORT_TOL if rough else self.tol)
        trial = holdout.trial(values, share, bounds, learn, self._guess, rng)
        self._report = trial.figures
        missing, count, error, baseline = self._report.T
        useless = (missing > 0) & (count >= _FEWEST_HELD) & (error > _HELPFUL * baseline)
        if names := self._names(self._columns[useless & (self._scale > 0)]):
            warn(
                f"Low rank does not help in the columns {_listed(names)}: on held-out cells, it "
                "does little or no better than the column's mean."
            )
        return trial

    @property
    def report_(self) -> pd.DataFrame:
        """The held-out errors of each column."""
        check_is_fitted(self)
        names = pd.Index(self._names(self._columns), name="column")
        report = pd.DataFrame(self._report, names, holdout.COLUMNS)
        return report.astype({"missing": int, "held_out": int})

    def _bounds(self) -> Pair:
        """The least and the greatest value that may go into each column of X."""
        names, bounds = self._names(np.arange(self.n_features_in_)), []
        for setting, default in (("min_value", -np.inf), ("max_value", np.inf)):
            given = getattr(self, setting)
            if isinstance(given, dict):
                if strange := [name for name in given if name not in names]:
                    raise ValueError(f"{setting} names {strange[0]!r}, which is not a column.")
                given = [given.get(name) for name in names]
            bound = np.array(given, np.float64)
            if bound.shape not in ((), (len(names),)):
                raise ValueError(f"{setting} must be one number, or {len(names)}, not {given!r}.")
            bounds.append(np.broadcast_to(np.where(np.isnan(bound), default, bound), len(names)))
        if np.any(bounds[0] > bounds[1]):
            name = names[np.argmax(bounds[0] > bounds[1])]
            raise ValueError(f"min_value is above max_value in the column {name!r}.")
        return bounds[0], bounds[1]

    def _in_units(self, standardised: Array, columns: Array) -> Array:
        low, high = (bound[self._columns[columns]] for bound in self._bounds())
        return np.clip(standardised * self._scale[columns] + self._centre[columns], low, high)

    def _read(self, X: Any) -> tuple[tables.Table, Pair, Predictive]:
        """The modelled columns of X, the holes in their rows of data, and what may be in them."""
        check_is_fitted(self)
        table = tables.read(self, X, self._columns)
        table.warn_of_holes_in_columns(but=self._empty)
        table.warn_of_holes_in_rows()
        holes = np.isnan(table.values)
        holes[list(table.rows.aside)] = False
        cells = holdout.cells_of(holes)
        with using_threads(check_threads(self.n_threads)):
            belief = self._model.predictive(self._standardised(table.values), cells, self)
        return table, cells, belief

    def _filled(self, table: tables.Table, holes: Pair, found: Array) -> Any:
        """A copy of X, with what was `found` in its holes."""
        values = table.values.copy()
        values[holes] = self._in_units(found, holes[1])
        if table.frame is not None:
            return filling.filled_frame(table, values, holes)
        if len(self._columns) == self.n_features_in_:
            return values
        whole = tables.read(self, table.given, None).values.copy()
        whole[:, self._columns] = values
        return np.where(np.isnan(whole), np.clip(0, *self._bounds()).astype(whole.dtype), whole)

    def transform(self, X: Any, return_std: bool = False) -> Any:
        """`X` with its holes filled. Each row is filled from its own cells alone.

        With `return_std`, also the standard deviation of each cell in the same shape: 0 where the
        cell was observed or is not a number, and NaN in a column that was empty during the fit.
        """
        table, holes, belief = self._read(X)
        if not return_std:
            return self._filled(table, holes, belief.means())
        found, std = belief.means(), belief.spreads()
        spread: Any = np.zeros((len(table.values), self.n_features_in_), table.values.dtype)
        spread[holes[0], self._columns[holes[1]]] = std * self._scale[holes[1]]
        if self._empty.size:
            unknown = np.asarray(pd.isna(X if table.frame is None else table.frame))[:, self._empty]
            spread[:, self._empty] = np.where(unknown, np.nan, 0)
        if table.frame is not None:
            spread = filling.frame_like(table, spread)
        return self._filled(table, holes, found), spread

    def sample(self, X: Any, n: int = 5, *, random_state: Seed = None) -> list[Any]:
        """Multiple imputations: `n` copies of `X`, each filled by a draw from the model.

        The draws include the noise and the uncertainty of both factors. `random_state` defaults
        to the model's own.
        """
        table, holes, belief = self._read(X)
        rng = generator(self.random_state if random_state is None else random_state)
        return [self._filled(table, holes, x) for x in belief.draws(check_count(n, "n"), rng)]

    def _state(self) -> dict[str, Any]:
        return super()._state() | self._model.state(self)

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._model = _restored(state)
        check_positions(np.concatenate([self._columns, self._empty]), self.n_features_in_)

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        width = self._model.width
        shapes = dict.fromkeys(("columns", "centre", "scale", "noise"), (width,))
        return super()._shapes() | shapes | {"report": (width, len(holdout.COLUMNS))}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
