"""`RobustPCA`: principal components that gross errors in single cells do not move."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted

from manilr.api.recovery import decompose
from manilr.estimators import choices, entries, online, results, scaling, tables
from manilr.estimators.detector import Detector
from manilr.estimators.saving import Saveable, check_positions
from manilr.kernels.threads import using_threads
from manilr.lowrank import LowRank
from manilr.result import Result, Step
from manilr.support.checks import check_number, check_threads, warn
from manilr.support.locks import updating
from manilr.support.types import Array, Pair, Seed
from manilr.support.wording import count


class RobustPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Saveable):
    """Splits a table, which may have gaps, into a low-rank part, sparse outliers and noise.

    The data is not centred: a mean, if there is one, lies in the span of the components. A frame's
    ids, times and text take no part. They keep their places in every array, as zeros in
    `components_` and `sparse_`, and in `low_rank_` as their own numbers or else NaN.

    Parameters
    ----------
    rank : int or "auto"
        An integer is an upper bound on the number of components.
    loss : default "l1"
        As for `manilr.decompose`. ``"l21"`` is for rows that are wholly wrong.
    false_alarms : float, default 0.01
        The share of clean rows for which `predict` raises an alarm. It may be set after the fit.
    scale : bool or "auto"
        Whether to divide each column by its spread during the fit. "auto" does so if the spreads
        differ more than twentyfold. Everything that is returned is in the data's units.
    penalty, manifold, solver, tol, max_iter, n_threads, random_state
        As for `manilr.decompose`.

    Attributes
    ----------
    components_ : array of shape (n_components_, n_features_in_)
        Orthonormal rows, in the order of `singular_values_`.
    low_rank_ : array
        The clean table, with its gaps filled.
    sparse_ : array
        The outliers: 0 in most cells, and in every gap.
    outlier_scores_ : array
        For each row, the largest distance of a cell from what the others predict, in units of that
        prediction's spread. Without noise, the root mean square of its outliers. It is NaN for an
        empty row.
    singular_values_ : array
        Those of `low_rank_`, largest first.
    scale_ : array
        What each column was divided by.
    rank_ : int
        The rank of `low_rank_`.
    n_components_ : int
        The same, under the name that scikit-learn's PCA uses.
    n_iter_ : int
        The solver's steps.

    Examples
    --------
    >>> import manilr
    >>> planted = manilr.datasets.make_low_rank((100, 60), 3, outliers=0.05, random_state=0)
    >>> model = RobustPCA().fit(planted.data)
    >>> model.components_.shape, planted.error(model.low_rank_) < 1e-6
    ((3, 60), True)
    """

    _kept = ("cutoff", "levels", "columns", "labels", *tables.KEPT)
    _labels: Any = None
    _history: online.History | None = None  # after `partial_fit`
    _detector: Detector | None = None  # the first release had none
    _decimal = _symbols = None

    def __init__(
        self,
        rank: Any = "auto",
        *,
        loss: Any = "l1",
        false_alarms: float = 0.01,
        scale: Any = "auto",
        penalty: Any = "auto",
        manifold: Any = "auto",
        solver: Any = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        n_threads: int | None = None,
        random_state: Seed = 0,
    ) -> None:
        self.rank, self.loss, self.scale, self.penalty = rank, loss, scale, penalty
        self.manifold, self.solver, self.tol, self.max_iter = manifold, solver, tol, max_iter
        self.false_alarms, self.n_threads, self.random_state = false_alarms, n_threads, random_state

    def fit(self, X: Any, y: Any = None, *, callback: Callable[[Step], Any] | None = None) -> Self:
        """Split a table with NaN in any gaps. `callback` is as for `manilr.solve`."""
        self._split(self._read_to_fit(X), callback)
        return self

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Follow one or more rows as they arrive, with their gaps and outliers, in constant memory.

        It goes on from any earlier fit, and learns how quickly the subspace drifts. Afterwards
        `low_rank_`, `sparse_` and `outlier_scores_` are those of `X`.
        """
        if choices.has_link(self.loss):
            raise ValueError(f"partial_fit needs a loss on the data's scale, not {self.loss!r}.")
        with updating(self), using_threads(check_threads(self.n_threads)):
            new = copy.copy(self)  # so that a failure leaves the model as it was
            if hasattr(self, "_model"):
                given = tables.read(self, X, self._columns)
                values, new._labels = given.values, given.labels()
                history = online.continued(new, values)
            else:
                history = online.started(new, values := new._read_to_fit(X))
            new._history, table = history, new._scaled(values)
            result = history.stream.result(table)
            if new._detector and new._detector is self._detector:  # it was not fitted afresh
                scored = new._detector.with_scores_of(table, result.outliers)
                new._detector = scored.following(result, table)
            new._record(result, table)
            self.__dict__.update(vars(new))
        return self

    def _read_to_fit(self, X: Any) -> Array:
        if self.scale not in (True, False, "auto"):
            raise ValueError(f'scale must be True, False or "auto", not {self.scale!r}.')
        self._rate()
        given = tables.read_to_fit(self, X, flags=True)
        given.warn_of_rows_kept()
        given.warn_of_holes_in_columns()
        self._columns, self._labels = given.columns, given.labels()
        return given.values

    def _split(self, values: Array, callback: Callable[[Step], Any] | None = None) -> None:
        scale, self._levels = (x.astype(values.dtype) for x in scaling.choose(self, values))
        self.scale_ = self._widened(scale, 1)
        table = self._scaled(values)
        result = decompose(table, callback=callback, **choices.solve_options(self, table.shape))
        self._history, self.n_iter_ = None, result.history[-1].iteration
        with using_threads(check_threads(self.n_threads)):
            self._detector = Detector.after(result, table)
            self._record(result, table)

    def _record(self, result: Result, table: Array) -> None:
        self._adopt(result, self._widened(result.outliers * self._units + 0))  # no negative zeros
        residuals = _residuals(table, result)
        self._cutoff = float(np.abs(residuals).max(where=result.outliers == 0, initial=0))
        self.outlier_scores_ = self._scores(table)

    def _scores(self, table: Array) -> Array:
        if self._detector and not self._detector.is_noiseless:
            return self._detector.worst(table)[0].astype(table.dtype, copy=False)
        counts = np.count_nonzero(~np.isnan(table), axis=1)
        sizes = np.linalg.norm(_residuals(table, self._fold(table)), axis=1)
        return sizes / np.sqrt(np.where(counts > 0, counts, np.nan if self._detector else 1))

    def _widened(self, modelled: Array, others: Any = 0) -> Array:
        """An array with a place for each column of X, from one for each modelled column."""
        if len(self._columns) == self.n_features_in_:
            return modelled
        kind = np.result_type(modelled, others)
        whole = np.empty((*modelled.shape[:-1], self.n_features_in_), kind)
        whole[..., self._columns] = modelled
        whole[..., np.delete(np.arange(self.n_features_in_), self._columns)] = others
        return whole

    @property
    def _units(self) -> Array:
        return self.scale_[self._columns]

    def _scaled(self, values: Array) -> Array:
        if np.all(self.scale_ == 1) and not self._levels.any():
            return values
        scaled = (values - self._levels) / self._units
        return scaled.astype(values.dtype, copy=False)

    def _in_units(self, result: Result) -> LowRank:
        left, right = result.matrix.left, result.matrix.right * self._units[:, None]
        if self._levels.any():
            left = np.column_stack([left, np.ones(len(left), left.dtype)])
            right = np.column_stack([right, self._levels])
        return LowRank(left, right)

    def _adopt(self, result: Result, outliers: Array) -> None:
        self._model, self.sparse_ = replace(result, outliers=None), outliers
        if self._history:  # its latest rows may be fewer than the components
            result = replace(result, factors=self._history.stream.typical_rows())
        _, self.singular_values_, components = self._in_units(result).svd()
        self.rank_ = self.n_components_ = self._n_features_out = len(components)
        largest = np.take_along_axis(components, np.abs(components).argmax(1, keepdims=True), 1)
        self.components_ = self._widened(components * np.sign(largest))

    @property
    def low_rank_(self) -> Array:
        """The clean table, formed from its factors on each request."""
        check_is_fitted(self)
        clean = self._model.loss.predict(self._in_units(self._model).toarray())
        return self._widened(clean, self._labels)

    def _read(self, X: Any) -> tuple[tables.Table, Array]:
        check_is_fitted(self)
        given = tables.read(self, X, self._columns)
        return given, self._scaled(given.values)

    def _fold(self, table: Array) -> Result:
        with using_threads(check_threads(self.n_threads)):
            return results.folded(choices.with_loss_of(self, self._model), table)

    def transform(self, X: Any) -> Array:
        """Each row's coordinates in `components_`, which its outliers and gaps do not affect."""
        fit = self._fold(table := self._read(X)[1])
        clean, components = self._in_units(fit), self.components_[:, self._columns]
        return (clean.left @ (components @ clean.right).T).astype(table.dtype, copy=False)

    def inverse_transform(self, X: Any) -> Array:
        """The clean rows that have these coordinates."""
        check_is_fitted(self)
        coordinates = check_array(X, dtype=[np.float64, np.float32], ensure_min_features=0)
        if coordinates.shape[1] != self.n_components_:
            raise ValueError(
                f"X has {coordinates.shape[1]} columns, and the model has {self.n_components_} "
                "components."
            )
        clean = self._model.loss.predict(coordinates @ self.components_[:, self._columns])
        return self._widened(clean, np.nan)

    def _parts(self, table: Array) -> Pair:
        """The clean rows and their outliers, in the data's units."""
        fit = self._fold(table)
        outliers = fit.outliers
        if outliers is None:  # a smooth loss: take the residuals beyond any that the fit let stand
            outliers = _residuals(table, fit)
            outliers[np.abs(outliers) <= self._cutoff] = 0
        return fit.loss.predict(self._in_units(fit).toarray()), outliers * self._units + 0

    def decompose(self, X: Any) -> tuple[Any, Any]:
        """The low-rank part and the outliers of new rows, like `low_rank_` and `sparse_`.

        Each row that raises an alarm has an outlier, in the cell to blame. A frame gives two
        frames, with its index and its labels.
        """
        given, table = self._read(X)
        clean, outliers = self._parts(table)
        if self._detector:
            _, alarms, blame = self._alarms(table)
            if (rows := np.flatnonzero(alarms & ~outliers.any(axis=1))).size:
                rest, cells = table[rows], (rows, blame[rows])
                rest[np.arange(len(rows)), blame[rows]] = np.nan
                clean[rows], outliers[rows] = self._parts(rest)
                outliers[cells] = given.values[cells] - clean[cells]
            if given.frame is not None:
                return given.with_values(clean), given.with_values(outliers)
        return self._widened(clean, given.labels()), self._widened(outliers)

    def score_samples(self, X: Any) -> Array:
        """Minus each row's outlier score: as in scikit-learn, the lower, the more abnormal."""
        return -self._scores(self._read(X)[1])

    def _rate(self) -> float:
        if not 0 < check_number(self.false_alarms, "false_alarms") <= 0.5:
            raise ValueError(
                f"false_alarms must be above 0 and at most 0.5, not {self.false_alarms!r}."
            )
        return float(self.false_alarms)

    def _alarms(self, table: Array) -> tuple[Array, Array, Array]:
        """Each row's score, whether that raises an alarm, and the modelled column to blame."""
        if self._detector is None:
            raise ValueError("This model is from a manilr without alarms. Fit it again.")
        with using_threads(check_threads(self.n_threads)):
            scores, blame = self._detector.worst(table)
        return scores, scores > self._detector.threshold(self._rate()), blame

    def predict(self, X: Any) -> Array:
        """-1 for each row that raises an alarm, and 1 for the others, as in scikit-learn.

        Clean rows that are like the fitted ones raise one at the rate `false_alarms`.
        """
        scores, alarms, _ = self._alarms(self._read(X)[1])
        if empty := int(np.isnan(scores).sum()):
            warn(f"{count(empty, 'row')} cannot raise an alarm: nothing is observed there.")
        return np.where(alarms, -1, 1)

    def _state(self) -> dict[str, Any]:
        state = super()._state() | entries.to_state(self._model, self)
        for derived in ("components_", "singular_values_", "rank_", "n_components_", "sparse_"):
            del state[derived]
        state |= self._history.state() if self._history else {}
        state |= self._detector.state() if self._detector else {}
        cells = np.flatnonzero(self.sparse_)
        return state | {"outliers.cells": cells, "outliers.values": self.sparse_.flat[cells]}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore({"columns": np.arange(state["n_features_in_"])} | state)
        check_positions(self._columns, self.n_features_in_)
        result, self._history = entries.from_state(state), online.History.from_state(state)
        self._detector = Detector.from_state(state)
        outliers = np.zeros((result.factors.shape[0], self.n_features_in_), result.factors.dtype)
        cells, values = state["outliers.cells"], state["outliers.values"]
        outliers.flat[cells] = values.reshape(cells.shape)  # or NumPy would repeat too few values
        self._adopt(result, outliers)

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        height, width = self._model.factors.shape
        stream = self._history.shapes(self._model.rank, width) if self._history else {}
        return (
            super()._shapes()
            | stream
            | (self._detector.shapes(width) if self._detector else {})
            | {
                "columns": (width,),
                "levels": (width,),
                "scale_": (self.n_features_in_,),
                "labels": (height, self.n_features_in_ - width),
                "outlier_scores_": (height,),
            }
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _residuals(table: Array, fit: Result) -> Array:
    residuals = table - fit.loss.predict(fit.matrix.toarray())
    residuals[np.isnan(table)] = 0
    return residuals
