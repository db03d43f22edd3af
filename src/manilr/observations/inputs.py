"""Where data enters: it is checked once here, and given the storage that suits it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from manilr.kernels import indexing
from manilr.observations.base import Observations
from manilr.observations.dense import Dense
from manilr.observations.extras import named, of_entries, with_cell_extras
from manilr.observations.implicit import with_unobserved
from manilr.observations.linear import Linear
from manilr.observations.numbers import (
    as_mask,
    as_numbers,
    broadcast_weights,
    check_any,
    check_finite,
    check_same_labels,
    check_same_shape,
    check_weights,
    from_any_frame,
    is_moderate,
)
from manilr.observations.sparse import Sparse
from manilr.observations.stored import Stored
from manilr.support.checks import check_indices, check_memory, check_shape, warn
from manilr.support.types import Array, Shape
from manilr.tabular.libraries import library_of

# Above this share of observed cells, BLAS on every cell beats the kernels on the observed ones.
DENSE_FROM = 0.5
# A result has factors and error bars for every row and column, even an empty one.
MOST_LINES = 5_000_000


def observe(
    data: Any,
    mask: Any = None,
    weights: Any = None,
    *,
    extras: Any = None,
    unobserved: float | None = None,
) -> Observations:
    """Observations of a matrix that has gaps.

    Parameters
    ----------
    data : array, masked array, DataFrame or SciPy sparse matrix
        NaN, None, ``pd.NA`` and masked cells are missing. A frame may be of pandas, polars or
        Arrow, and may hold numbers as text, with markers such as "?". In a sparse matrix the
        stored entries are observed, zeros included. float32 stays float32. It is never changed.
    mask : array of bool, optional
        True means observed. Whatever lies under False is ignored.
    weights : array, optional
        Non-negative, and of the data's shape or one that broadcasts to it. 0 hides a cell.
    extras : dict of arrays, optional
        What else a loss may know of an entry, such as a censoring limit. Each is a row, a column
        or a matrix. A loss function gets those that it names as further arguments.
    unobserved : float, optional
        For clicks and other implicit feedback: every other cell is a zero of this weight. Those
        cells cost two Gram matrices, and are never stored. It needs the squared loss.

    Examples
    --------
    >>> observe([[1.0, float("nan")], [0.0, 4.0]])
    Observations(shape=(2, 2), count=3, dtype=float64)
    """
    extras = named(extras)
    if isinstance(data, Observations):
        if mask is not None or weights is not None or extras:
            raise ValueError(
                "data is already observed: give mask, weights and extras to that first call."
            )
        return with_unobserved(data, unobserved)
    if is_dask(data):
        from manilr.observations import sharded

        return with_unobserved(sharded.observe(data, mask, weights, extras), unobserved)
    data, mask, weights = map(from_any_frame, (data, mask, weights))
    extras = {name: from_any_frame(extra) for name, extra in extras.items()}
    check_same_labels(mask, "mask", data)
    check_same_labels(weights, "weights", data)
    cells = data
    if library_of(data):
        from manilr.tabular.frames import as_sparse  # slow to import, so only when needed

        cells = as_sparse(data)
    read = _observe_sparse if scipy.sparse.issparse(cells) else _observe_dense
    return with_unobserved(with_cell_extras(read(cells, mask, weights), extras, data), unobserved)


def _observe_dense(data: Any, mask: Any, weights: Any) -> Stored:
    if isinstance(data, list | tuple) and len({np.size(row) for row in data}) > 1:
        raise ValueError("data must be a matrix, but its rows are not all of the same length.")
    if np.ndim(data) != 2:
        raise ValueError(f"data must be a 2-D matrix, but its shape is {np.shape(data)}.")
    shape = check_shape(np.shape(data))
    seen = None if mask is None else as_mask(_dense(mask), shape)
    values = as_numbers(data, "data", seen)
    if seen is None and weights is None and is_moderate(values):
        return Dense(values, None)
    seen = ~np.isnan(values) if seen is None else seen & ~np.isnan(values)

    def place(at: int) -> str:
        return f"cell {divmod(at, shape[1])}"

    if weights is not None:
        weights = broadcast_weights(as_numbers(_dense(weights), "weights", None), shape)
        weights = check_weights(np.where(seen, weights, 0).astype(values.dtype), place)
        seen = weights > 0
    count = int(np.count_nonzero(seen))
    check_any(count)
    if count < DENSE_FROM * values.size:
        starts, columns, kept = indexing.compress(values, seen, count)
        check_finite(kept, lambda at: place(int(np.flatnonzero(seen)[at])))
        weights = None if weights is None else weights[seen]
        return Sparse(shape, starts, columns, kept, weights, came_dense=True)
    check_finite(values, place, seen)
    return Dense(values, seen if weights is None and count < values.size else weights)


def observe_entries(
    rows: Any,
    cols: Any,
    values: Any,
    shape: Shape | None = None,
    *,
    weights: Any = None,
    extras: Any = None,
    unobserved: float | None = None,
) -> Observations:
    """Observations from triplets: ``values[k]`` was seen in cell ``(rows[k], cols[k])``.

    Parameters
    ----------
    rows, cols : 1-D arrays of int
        Indices from 0, in any order. A cell that is listed twice is observed twice: the two
        values are never added up.
    values : 1-D array
        NaN is missing.
    shape : (int, int), optional
        The default is the smallest that holds the indices.
    weights : 1-D array, optional
    extras : dict of 1-D arrays, optional
        As for `observe`, with a value for each entry.
    unobserved : float, optional
        As for `observe`.

    Examples
    --------
    >>> observe_entries([0, 0, 2], [1, 3, 0], [4.0, 0.0, 2.5])
    Observations(shape=(3, 4), count=3, dtype=float64)
    """
    seen: Observations
    if is_dask(values):
        from manilr.observations import sharded

        seen = sharded.observe_entries(rows, cols, values, shape, weights, named(extras))
    else:
        seen = _observe_entries(rows, cols, values, shape, weights, named(extras))
    return with_unobserved(seen, unobserved)


def _observe_entries(
    rows: Any, cols: Any, values: Any, shape: Shape | None, weights: Any, extras: dict[str, Any]
) -> Stored:
    values = as_numbers(values, "values", None)
    sizes = (None, None) if shape is None else check_shape(shape)
    rows, cols = check_indices(rows, sizes[0], "rows"), check_indices(cols, sizes[1], "cols")
    if values.ndim != 1 or not rows.shape == cols.shape == values.shape:
        raise ValueError(
            "rows, cols and values must be 1-D and of one length, but their shapes are "
            f"{rows.shape}, {cols.shape} and {values.shape}."
        )
    check_any(values.size)
    m, n = shape = check_shape(
        (rows.max().item() + 1, cols.max().item() + 1) if shape is None else shape
    )
    if m + n > MOST_LINES + 10 * values.size:
        raise ValueError(
            f"A matrix of shape {shape} is too large for {values.size:,} entries: the limit is "
            f"{MOST_LINES:,} rows and columns, and 10 more for each entry. If the indices are ids, "
            "number them from 0 first, as numpy.unique(ids, return_inverse=True) does."
        )
    check_memory(100 * (m + n), f"A matrix of shape {shape}", "Number the indices from 0.")

    def place(at: int) -> str:
        return f"cell ({rows[at]}, {cols[at]})"

    kept, weights, keep = _observed(values, weights, place)
    values, extras = kept, of_entries(extras, values, keep, place)
    if keep is not None:
        rows, cols, extras = rows[keep], cols[keep], {name: x[keep] for name, x in extras.items()}

    def on_grid(entries: Array) -> Array:
        grid = np.zeros(shape, entries.dtype)
        grid[rows, cols] = entries
        return grid

    if values.size >= DENSE_FROM * m * n:
        seen = on_grid(np.ones(1, bool) if weights is None else weights)
        if np.count_nonzero(seen) == values.size:  # no cell is repeated
            plain = weights is None and values.size == m * n
            tiles = Dense(on_grid(values), None if plain else seen, came_dense=False)
            return tiles.with_extras({name: on_grid(x).ravel() for name, x in extras.items()})
    rows = np.ascontiguousarray(rows, np.int64 if rows.itemsize == 8 else np.int32)
    starts = indexing.row_starts(rows, m)

    def arranged(entries: Array) -> Array:
        return indexing.arrange(rows, starts, np.ascontiguousarray(entries))

    columns = arranged(cols.astype(np.int32, copy=False))
    weights = None if weights is None else arranged(weights)
    scattered = Sparse(shape, starts, columns, arranged(values), weights)
    return scattered.with_extras({name: arranged(x) for name, x in extras.items()})


def observe_linear(
    operator: Any, values: Any, shape: Shape, *, weights: Any = None
) -> Observations:
    """Observations ``values = operator @ X.ravel()`` of a matrix X.

    Parameters
    ----------
    operator : scipy.sparse.linalg.LinearOperator, array or sparse matrix
        Real, of shape (len(values), m * n), and with an adjoint (``rmatvec``).
    values : 1-D array
    shape : (int, int)
        The shape of X, which solves hold as a dense array.
    weights : 1-D array, optional

    Examples
    --------
    >>> observe_linear(np.ones((1, 6)), [21.0], shape=(2, 3))
    Observations(shape=(2, 3), count=1, dtype=float64)
    """
    from scipy.sparse.linalg import aslinearoperator

    m, n = shape = check_shape(shape)
    operator, values = aslinearoperator(operator), as_numbers(values, "values", None)
    if values.ndim != 1 or operator.shape != (values.size, m * n):
        raise ValueError(
            f"For values of shape {values.shape} and a {m} x {n} matrix, the operator must have "
            f"shape {(values.size, m * n)}, not {operator.shape}."
        )
    check_memory(32 * m * n, f"Measuring a {m:,} x {n:,} matrix", "Use observe_entries.")
    _check_adjoint(operator)
    _, kept_weights, keep = _observed(values, weights, lambda at: f"measurement {at}")
    if keep is None:
        return Linear(operator, values, shape, kept_weights)
    weights = keep.astype(values.dtype)
    weights[keep] = 1 if kept_weights is None else kept_weights
    return Linear(operator, np.where(keep, values, 0), shape, weights)


def _check_adjoint(operator: Any) -> None:
    rng = np.random.default_rng(0)
    y, x = (rng.standard_normal(size) for size in operator.shape)
    try:
        forward, backward = operator.matvec(x), operator.rmatvec(y)
    except NotImplementedError as error:
        raise ValueError("The operator needs an adjoint: give it an rmatvec.") from error
    if np.iscomplexobj(forward):
        raise ValueError("The operator is complex. Stack its real and imaginary parts instead.")
    if not abs(y @ forward - x @ backward) < 1e-3 * np.linalg.norm(forward):
        raise ValueError("The operator is zero or not finite, or its rmatvec is not its adjoint.")


def _observed(values: Array, weights: Any, place: Callable[[int], str]) -> tuple[Array, Any, Any]:
    """The values and weights that count, and a mask of them if some were dropped."""
    keep = None if is_moderate(values) else ~np.isnan(values)
    if weights is not None:
        weights = broadcast_weights(as_numbers(weights, "weights", None), values.shape)
        weights = np.where(True if keep is None else keep, weights, 0).astype(values.dtype)
        keep = check_weights(weights, place) > 0
    if keep is None:
        return values, None, None
    check_finite(values, place, keep)
    check_any(int(np.count_nonzero(keep)))
    return values[keep], None if weights is None else weights[keep], keep


def _observe_sparse(data: Any, mask: Any, weights: Any) -> Stored:
    if data.ndim != 2:
        raise ValueError(f"data must be a 2-D matrix, but its shape is {data.shape}.")
    entries = data.tocoo()
    rows, cols, values = entries.row, entries.col, entries.data
    if data.format == "bsr" and data.blocksize != (1, 1) and not values.all():
        warn("Zeros in a BSR matrix are taken for the padding of its blocks. CSR keeps them.")
        rows, cols, values = (x[values != 0] for x in (rows, cols, values))

    def at_entries(array: Any) -> Array:
        if not scipy.sparse.issparse(array):
            return broadcast_weights(np.asarray(array), data.shape)[rows, cols]
        return np.asarray(array.tocsr()[rows, cols]).ravel()

    if mask is not None:
        check_same_shape(mask, "mask", data.shape)
        keep = as_mask(at_entries(mask), values.shape)
        rows, cols, values = rows[keep], cols[keep], values[keep]
    if scipy.sparse.issparse(weights):
        check_same_shape(weights, "weights", data.shape)
    weights = None if weights is None else at_entries(weights)
    return _observe_entries(rows, cols, values, data.shape, weights, {})


def is_dask(data: Any) -> bool:
    return hasattr(data, "__dask_graph__")


def _dense(array: Any) -> Any:
    return array.toarray() if scipy.sparse.issparse(array) else array
