"""Users' tables as matrices of floats, checked as scikit-learn does, and the units of columns."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from sklearn.utils.validation import check_array, validate_data

from manilr.observations.numbers import as_numbers, check_finite
from manilr.support.summary import MAD_TO_SIGMA
from manilr.support.types import Array, Pair

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")


def _holds_numbers(column: pd.Series) -> bool:
    if column.dtype == object:
        return pd.api.types.infer_dtype(column.dropna()) in _NUMBERS
    if column.dtype.kind in "iu" and column.hasnans:
        # Filling its holes would turn it into floats, which would round such ids.
        return bool(column.dropna().between(-(2**53), 2**53).all())
    return column.dtype.kind in "iufc"


def number_columns(X: Any) -> Array | None:
    """The positions of a DataFrame's columns of numbers. None for an array."""
    if not isinstance(X, pd.DataFrame):
        return None
    return np.flatnonzero([_holds_numbers(column) for _, column in X.items()])


def _numbering(X: Any, width: int) -> Array:
    """What columns without names go by: a DataFrame's integer labels, or else their positions."""
    labelled = isinstance(X, pd.DataFrame) and X.columns.inferred_type == "integer"
    return np.array(X.columns.tolist()) if labelled else np.arange(width)


def _check_order(X: pd.DataFrame, fitted: Array) -> None:
    """scikit-learn compares the names of columns with the fit's only if they are text."""
    found = _numbering(X, len(fitted))
    if set(found) == set(fitted) and not np.array_equal(found, fitted) and found[0] in X.columns:
        raise ValueError(f"The columns must be in the fit's order, which begins {fitted[:5]}.")


def as_matrix(model: Any, X: Any, *, reset: bool, columns: Array | None = None) -> Array:
    """`X`, or these `columns` of it, with NaN in the gaps. `reset` records its width and names."""
    if scipy.sparse.issparse(X):
        raise TypeError(
            f"{type(model).__name__} takes dense data with NaN in the gaps. For a sparse matrix, "
            "use manilr.complete or manilr.decompose."
        )
    if np.ma.isMaskedArray(X):
        X = as_numbers(X, "X", None)
    elif not isinstance(X, pd.DataFrame):
        cells = check_array(X, dtype=None, ensure_all_finite=False, estimator=model)
        X = np.where(pd.isna(cells), np.nan, cells) if cells.dtype == object else cells
    validate_data(model, X, reset=reset, skip_check_array=True)
    if reset:
        model._numbering = _numbering(X, X.shape[1])
    elif isinstance(X, pd.DataFrame):
        _check_order(X, model._numbering)
    places = np.arange(X.shape[1]) if columns is None else columns
    if isinstance(X, pd.DataFrame):
        names, X = X.columns[places].tolist(), X.iloc[:, places]
        if not X.size:
            raise ValueError(f"X has {len(X)} rows and {len(places)} columns of numbers.")
        X = as_numbers(X, "X", None)
    else:
        names, X = places.tolist(), X if columns is None else X[:, columns]
    values = check_array(X, dtype=[np.float64, np.float32], order="C", ensure_all_finite=False)
    width = values.shape[1]
    check_finite(values, lambda at: f"row {at // width}, column {names[at % width]!r}")
    return values


def units(values: Array, *, robust: bool) -> Pair:
    """The centre and the scale of each column, which must not be empty. A constant has scale 0."""
    values = values.astype(np.float64, copy=False)
    centre = (np.nanmedian if robust else np.nanmean)(values, axis=0)
    deviations = np.abs(values - centre)
    largest = np.nanmax(deviations, axis=0)
    constant = largest <= 1e-14 * np.abs(centre)  # all that varies is rounding
    largest[constant] = 1
    scale = largest * np.sqrt(np.nanmean((deviations / largest) ** 2, axis=0))
    if robust:
        typical = MAD_TO_SIGMA * np.nanmedian(deviations, axis=0)
        scale = np.where(typical > 1e-14 * np.abs(centre), typical, scale)
    return centre, np.where(constant, 0.0, scale)
