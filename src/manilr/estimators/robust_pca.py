"""`RobustPCA`: principal components that gross errors in single cells do not move."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted

from manilr.api.recovery import decompose
from manilr.estimators import choices, entries, online, results, tables
from manilr.estimators.recommender.fitted import updating
from manilr.estimators.saving import Saveable, check_positions
from manilr.kernels.threads import using_threads
from manilr.lowrank import LowRank
from manilr.result import Result, Step
from manilr.support.checks import check_threads, is_auto
from manilr.support.types import Array, Pair, Seed

_UNLIKE = 20.0  # columns whose spreads differ by more than this factor are in different units
_FAR = 4.0  # a column's level is its own if it is this many times its spread and a typical value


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
        For each row, the root mean square of what `low_rank_` leaves unexplained.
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
    _decimal = _symbols = None

    def __init__(
        self,
        rank: Any = "auto",
        *,
        loss: Any = "l1",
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
        self.n_threads, self.random_state = n_threads, random_state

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
            new._record(history.stream.result(table), table)
            self.__dict__.update(vars(new))
        return self

    def _read_to_fit(self, X: Any) -> Array:
        if self.scale not in (True, False, "auto"):
            raise ValueError(f'scale must be True, False or "auto", not {self.scale!r}.')
        given = tables.read_to_fit(self, X, flags=True)
        given.warn_of_rows_kept()
        given.warn_of_holes_in_columns()
        self._columns, self._labels = given.columns, given.labels()
        return given.values

    def _split(self, values: Array, callback: Callable[[Step], Any] | None = None) -> None:
        scale, self._levels = (x.astype(values.dtype) for x in self._choose_units(values))
        self.scale_ = self._widened(scale, 1)
        table = self._scaled(values)
        result = decompose(table, callback=callback, **choices.solve_options(self, table.shape))
        self._history, self.n_iter_ = None, result.history[-1].iteration
        self._record(result, table)

    def _record(self, result: Result, table: Array) -> None:
        self._adopt(result, self._outliers_in_units(result.outliers))
        residuals = _residuals(table, result)
        self._cutoff = float(np.abs(residuals).max(where=result.outliers == 0, initial=0))
        self.outlier_scores_ = _misfit(table, residuals)

    def _choose_units(self, values: Array) -> Pair:
        """What each column is divided by, and the level that is first taken off it. The fit would
        take a column that lies far from all the others for outliers."""
        scale, levels = np.ones(values.shape[1]), np.zeros(values.shape[1])
        sample = values[:: 1 + len(values) // 1000]  # plenty for a rough spread
        seen = ~np.isnan(sample).all(axis=0)
        if choices.has_link(self.loss) or not seen.any():
            return scale, levels
        centres, spreads = tables.units(sample[:, seen], robust=True)
        if not spreads.any():
            return scale, levels
        low, middle, high, top = np.quantile(spreads[spreads > 0], [0.1, 0.5, 0.9, 1])
        if self.scale and (self.scale != "auto" or max(high / low, top / middle) > _UNLIKE):
            scale[seen] = np.where(spreads > 0, spreads, np.where(centres, np.abs(centres), 1))
        typical = np.median(np.hypot(centres, spreads) / scale[seen]) * scale[seen]
        if is_auto(self.penalty):  # any other is meant for the table as it is
            levels[seen] = centres * (np.abs(centres) > _FAR * np.maximum(spreads, typical))
        return scale, levels

    def _widened(self, modelled: Array, others: Any = 0) -> Array:
        """An array with a place for each column of X, from one for each modelled column."""
        if len(self._columns) == self.n_features_in_:
            return modelled
        kind = np.result_type(modelled, others)
        whole = np.empty((*modelled.shape[:-1], self.n_features_in_), kind)
        whole[..., self._columns] = modelled
        whole[..., np.delete(np.arange(self.n_features_in_), self._columns)] = others
        return whole

    def _scaled(self, values: Array) -> Array:
        if np.all(self.scale_ == 1) and not self._levels.any():
            return values
        scaled = (values - self._levels) / self.scale_[self._columns]
        return scaled.astype(values.dtype, copy=False)

    def _in_units(self, result: Result) -> LowRank:
        left, right = result.matrix.left, result.matrix.right * self.scale_[self._columns, None]
        if self._levels.any():
            left = np.column_stack([left, np.ones(len(left), left.dtype)])
            right = np.column_stack([right, self._levels])
        return LowRank(left, right)

    def _outliers_in_units(self, outliers: Array) -> Array:
        return self._widened(outliers) * self.scale_ + 0  # no negative zeros

    def _clean(self, fit: Result, labels: Array | None) -> Array:
        return self._widened(fit.loss.predict(self._in_units(fit).toarray()), labels)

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
        return self._clean(self._model, self._labels)

    def _fold(self, X: Any) -> tuple[tables.Table, Array, Result]:
        check_is_fitted(self)
        given = tables.read(self, X, self._columns)
        table = self._scaled(given.values)
        with using_threads(check_threads(self.n_threads)):
            return given, table, results.folded(choices.with_loss_of(self, self._model), table)

    def transform(self, X: Any) -> Array:
        """Each row's coordinates in `components_`, which its outliers and gaps do not affect."""
        _, table, fit = self._fold(X)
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

    def decompose(self, X: Any) -> Pair:
        """The low-rank part and the outliers of new rows, like `low_rank_` and `sparse_`."""
        given, table, fit = self._fold(X)
        outliers = fit.outliers
        if outliers is None:  # a smooth loss: take the residuals beyond any that the fit let stand
            outliers = _residuals(table, fit)
            outliers[np.abs(outliers) <= self._cutoff] = 0
        return self._clean(fit, given.labels()), self._outliers_in_units(outliers)

    def score_samples(self, X: Any) -> Array:
        """Minus each row's outlier score: as in scikit-learn, the lower, the more abnormal."""
        _, table, fit = self._fold(X)
        return -_misfit(table, _residuals(table, fit))

    def _state(self) -> dict[str, Any]:
        state = super()._state() | entries.to_state(self._model, self)
        for derived in ("components_", "singular_values_", "rank_", "n_components_", "sparse_"):
            del state[derived]
        state |= self._history.state() if self._history else {}
        cells = np.flatnonzero(self.sparse_)
        return state | {"outliers.cells": cells, "outliers.values": self.sparse_.flat[cells]}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore({"columns": np.arange(state["n_features_in_"])} | state)
        check_positions(self._columns, self.n_features_in_)
        result, self._history = entries.from_state(state), online.History.from_state(state)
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


def _misfit(table: Array, residuals: Array) -> Array:
    counts = np.maximum(np.count_nonzero(~np.isnan(table), axis=1), 1)
    return np.linalg.norm(residuals, axis=1) / np.sqrt(counts)
