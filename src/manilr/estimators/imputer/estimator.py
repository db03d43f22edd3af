"""`LowRankImputer`: fills the holes in a table from the other cells of each row."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from manilr.estimators import tables
from manilr.estimators.imputer import clock, filling, holdout, in_time, variables
from manilr.estimators.imputer.answers import Answers
from manilr.estimators.imputer.coding import Coding
from manilr.estimators.imputer.mixtures import Mixtures
from manilr.estimators.imputer.model import Model
from manilr.estimators.imputer.selection import Selection
from manilr.estimators.imputer.series import Series
from manilr.estimators.imputer.subspace import Subspace
from manilr.estimators.saving import Saveable, check_positions
from manilr.kernels.threads import using_threads
from manilr.result import Step
from manilr.support.checks import check_count, check_number, check_threads, generator, warn
from manilr.support.types import Array, Pair, Seed
from manilr.support.wording import MOST_NAMES, brief, listing
from manilr.tabular.types import Variable

_HELPFUL = 0.95  # of the error of mean filling


def _restored(state: dict[str, Any]) -> Model:
    if "series.loadings" in state:
        return Series.from_state(state)
    return (Mixtures if "mixtures.sizes" in state else Subspace).from_state(state)


def _listed(names: list[Any]) -> str:
    more = len(names) - MOST_NAMES
    return f"{names[:MOST_NAMES]}" + (f" and {more:,} more" if more > 0 else "")


class LowRankImputer(OneToOneFeatureMixin, TransformerMixin, Saveable):
    """Fills missing cells with a low-rank model, or with a mixture where one is not enough.

    Columns are scaled inside, and observed cells are never changed. A frame of pandas, polars
    or Arrow comes back as it came, with its measurements and counts filled, and with `types` its
    categories: not its ids, times, notes or totals.

    Parameters
    ----------
    rank : int or "auto"
        An integer asks for one subspace, of at most that rank.
    types : "auto" or dict, optional
        Fills each column in its own type and dtype. A dict gives some columns' types by name:
        "continuous", "positive", "count", "binary", "ordered", "unordered", or a list of labels in
        their order. The rest are found. Without it, categories only inform the numbers.
    time : "index", a column or a list of them, optional
        When each row was: dates, durations or numbers, in any order and at any spacing. The rows
        on both sides then inform each cell. An array's "index" counts its rows.
    period : "auto", None, number or duration, default "auto"
        With `time`, the length of a cycle, such as ``"24h"``. Beside dates, a number counts steps.
    robust : bool, default False
        Whether to ignore the cells that the rest of their row makes implausible.
    min_value, max_value : number, array or dict, optional
        Bounds on what is filled in: one for all columns, one for each, or some by name. By
        default a column stays within its evident range, such as above 0.
    holdout : float, default 0.1
        The share of cells that first fits hide, to choose the model and to measure `report_`. 0
        skips that, and so mixtures, unless the table is so large that its rank must be bounded.
    loss, penalty, manifold, solver, tol, max_iter, n_threads, random_state
        As for `manilr.complete`. `robust` needs the defaults of the first four, and error bars a
        smooth loss with the default penalty and manifold.

    Attributes
    ----------
    report_ : DataFrame
        For each column that is filled: how many cells are ``missing`` and how many were
        ``held_out``, and the error on the latter of this model (``rmse``) and of the mean
        (``mean_rmse``). Categories have ``accuracy`` and ``mode_accuracy`` instead. With `time`,
        ``interpolation_rmse`` is that of straight lines.
    period_ : Timedelta, float or None
        The period that is used, in the units of `time`.
    rank_ : int
        That of the one subspace, on which any full-rank model leans.
    n_iter_ : int
        The solver's steps in the last fit.

    Examples
    --------
    >>> table = np.outer(np.arange(1.0, 41), [1, 2, 300])
    >>> table[4, 2] = np.nan
    >>> round(LowRankImputer().fit_transform(table)[4, 2])
    1500
    """

    _kept = ("columns", "empty", "report", *tables.KEPT)
    _numbering: Array
    _clock: clock.Clock | None = None
    _decimal = _symbols = None

    def __init__(
        self,
        rank: Any = "auto",
        *,
        types: Any = None,
        time: Any = None,
        period: Any = "auto",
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
        self.rank, self.types, self.robust, self.holdout = rank, types, robust, holdout
        self.time, self.period, self.min_value, self.max_value = time, period, min_value, max_value
        self.loss, self.penalty, self.manifold, self.solver = loss, penalty, manifold, solver
        self.tol, self.max_iter = tol, max_iter
        self.n_threads, self.random_state = n_threads, random_state

    def fit(self, X: Any, y: Any = None, *, callback: Callable[[Step], Any] | None = None) -> Self:
        """Learn from a table with NaN in its holes. `callback` is as for `manilr.solve`."""
        if check_number(self.holdout, "holdout") > 0.5:
            raise ValueError(f"holdout must be at most 0.5, not {self.holdout!r}.")
        table, found = clock.without_time(self, *variables.read_to_fit(self, X))
        known, empty = [x for x in found if x], np.array([x is None for x in found])
        if not any(variable.filled for variable in known):
            raise ValueError("Nothing is observed: every cell is missing.")
        self._columns, self._empty = table.columns[~empty], table.columns[empty]
        values = table.values[table.rows.data]
        if empty.any():
            values, names = values[:, ~empty], _listed(self._names(self._empty))
            outcome = "are filled with 0" if table.frame is None else "stay empty"
            warn(f"Nothing is observed in the columns {names}: they {outcome}.")
        self._clock = None if self.time is None else clock.Clock.of(self, table)
        task = values, known, self._bounded(known), self, callback
        with using_threads(check_threads(self.n_threads)):
            if self._clock:
                times = self._clock.steps(table)[table.rows.data]
                self._coding, self._model, self._report = in_time.fitted(self._clock, times, *task)
            else:
                self._coding, self._model, self._report = Selection(*task).fitted()
                in_time.warn_if_in_order(values, known, self._report[:, 2])
        self.rank_, self.n_iter_ = self._model.rank, self._model.steps
        self._warn_if_useless()
        return self

    def _names(self, columns: Array) -> list[Any]:
        return getattr(self, "feature_names_in_", self._numbering)[columns].tolist()

    def _bounded(self, found: list[Variable]) -> list[Variable]:
        bounds, names = variables.bounds(self), self._names(self._columns)
        each = zip(found, self._columns, names, strict=True)
        return [variable.within(bounds[at], name) for variable, at, name in each]

    def _where(self, trait: str) -> Array:
        return np.array([bool(getattr(variable, trait)) for variable in self._coding.variables])

    def _warn_if_useless(self) -> None:
        missing, count, error, baseline = self._report.T[:4]
        useless = (missing > 0) & (count >= holdout.FEWEST_HELD) & (error > _HELPFUL * baseline)
        useless &= (self._coding.scale > 0) & ~self._where("is_judged_by_accuracy")
        if names := self._names(self._columns[useless]):
            warn(
                f"Low rank does not help in the columns {_listed(names)}: on held-out cells, it "
                "does little or no better than the column's mean."
            )

    @property
    def _figures(self) -> list[str]:
        return holdout.COLUMNS + ["interpolation_rmse"] * bool(self._clock)

    @property
    def period_(self) -> Any:
        """The period that was given or found."""
        check_is_fitted(self)
        period = getattr(self._model, "period", None)
        return self._clock.span(period) if self._clock and period else None

    @property
    def report_(self) -> pd.DataFrame:
        """The held-out errors of each column."""
        check_is_fitted(self)
        names = pd.Index(self._names(self._columns), name="column")
        report = pd.DataFrame(self._report, names, self._figures)
        filled, labels = self._where("filled"), self._where("is_judged_by_accuracy")
        for error in report.columns[2:] if (filled & labels).any() else ():
            report[holdout.FOR_LABELS[error]] = report[error].where(labels)
            report[error] = report[error].mask(labels)
        return report[filled].astype({"missing": int, "held_out": int})

    def _read(self, X: Any) -> tuple[tables.Table, Answers]:
        """The modelled columns of X, and what may be in the holes in their rows of data."""
        check_is_fitted(self)
        found = self._coding.variables
        labels = {int(at): x.labels for at, x in zip(self._columns, found, strict=True) if x.labels}
        table, filled = tables.read(self, X, self._columns, labels), self._where("filled")
        table.warn_of_holes_in_columns(but=self._empty)
        table.warn_of_holes_in_rows()
        holes = np.isnan(table.values)
        holes[list(table.rows.aside)] = False
        left = zip(self._names(self._columns[~filled]), holes[:, ~filled].sum(axis=0), strict=True)
        if names := listing([f"{brief(name)[:30]} ({n:,}, category)" for name, n in left if n]):
            warn(f'Holes stay in the categories: {names}. To fill them, pass types="auto".')
        holes &= filled
        when = self._clock
        times = in_time.steps_of(table, when, self._coding, self._model) if when else None
        bounded = self._bounded(found)
        return table, Answers(self._model, self._coding, bounded, table.values, holes, self, times)

    def _filled(self, table: tables.Table, holes: Pair, found: Array) -> Any:
        """A copy of X, with what was `found` in its holes."""
        values = table.values.copy()
        values[holes] = found
        if table.frame is not None:
            return filling.filled_frame(table, values, holes, typed=self.types is not None)
        if len(self._columns) == self.n_features_in_:
            return values
        whole = tables.read(self, table.given, None).values.copy()
        whole[:, self._columns] = values
        zeros = [
            Variable().within(ends, "").admissible(np.zeros(())) for ends in variables.bounds(self)
        ]
        return np.where(np.isnan(whole), np.array(zeros, whole.dtype), whole)

    def transform(self, X: Any, return_std: bool = False) -> Any:
        """`X` with its holes filled. Each row is filled from its own cells alone, or
        with `time` from the other rows of `X` too.

        With `return_std`, also the standard deviation of each cell in the same shape: 0 where the
        cell was not filled, and NaN in a column that was empty during the fit. For a category it
        is the chance that the label is wrong.
        """
        with using_threads(check_threads(self.n_threads)):
            table, answers = self._read(X)
            std, holes = answers.spreads() if return_std else None, answers.cells
            filled = self._filled(table, holes, answers.points())
        if std is None:
            return filled
        spread: Any = np.zeros((len(table.values), self.n_features_in_), table.values.dtype)
        spread[holes[0], self._columns[holes[1]]] = std
        if self._empty.size:
            unknown = np.asarray(pd.isna(X if table.frame is None else table.frame))[:, self._empty]
            spread[:, self._empty] = np.where(unknown, np.nan, 0)
        return filled, spread if table.frame is None else filling.frame_like(table, spread)

    def sample(self, X: Any, n: int = 5, *, random_state: Seed = None) -> list[Any]:
        """Multiple imputations: `n` copies of `X`, each filled by a draw from the model.

        Each copy has its own draw of the model's parameters, so estimates from the copies can be
        pooled by Rubin's rules. `random_state` defaults to the model's own.
        """
        rng = generator(self.random_state if random_state is None else random_state)
        with using_threads(check_threads(self.n_threads)):
            table, answers = self._read(X)
            draws = answers.draws(check_count(n, "n"), rng)
            return [self._filled(table, answers.cells, found) for found in draws]

    def _state(self) -> dict[str, Any]:
        when = {"clock": vars(self._clock)} if self._clock else {}
        return super()._state() | when | self._coding.state() | self._model.state(self)

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._coding, self._model = Coding.from_state(state), _restored(state)
        self._clock = clock.Clock(**state["clock"]) if isinstance(self._model, Series) else None
        check_positions(np.concatenate([self._columns, self._empty]), self.n_features_in_)
        if len(self._coding.sources) != self._model.width:
            raise ValueError("its arrays disagree in size")

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = {
            "noise": (self._model.width,),
            "report": (len(self._columns), len(self._figures)),
        }
        return super()._shapes() | shapes

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
