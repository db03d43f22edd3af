"""Users' arrays turned into floats and masks, with errors that name the cell."""

from collections.abc import Callable
from typing import Any

import numpy as np

from manilr.support.summary import Summary
from manilr.support.types import Array
from manilr.tabular.libraries import FOREIGN, library_of


def as_numbers(data: Any, name: str, seen: Array | None) -> Array:
    """A C-ordered float array with NaN for what is missing. It copies only if it must."""
    hidden = np.ma.getmaskarray(data) if np.ma.is_masked(data) else None
    if library_of(data):
        data = _cells_of(data, name)
    array = np.asarray(data)
    if array.dtype.kind == "c":
        raise ValueError(f"{name} is complex ({array.dtype}). Only real matrices are supported.")
    if array.dtype.kind not in "biuf":
        wanted = np.ones(array.shape, bool) if seen is None else seen
        array = _parse(
            np.asarray(data, object), name, wanted if hidden is None else wanted & ~hidden
        )
    single = array.dtype.kind == "f" and array.itemsize <= 4
    array = np.ascontiguousarray(array, np.float32 if single else np.float64)
    return array if hidden is None else np.where(hidden, np.nan, array)


def _cells_of(frame: Any, name: str) -> Any:
    from manilr.tabular.frames import as_cells  # slow to import, so only when needed
    from manilr.tabular.notation import AmbiguousDecimal

    try:
        return as_cells(frame)
    except AmbiguousDecimal as error:
        raise ValueError(f"In {name}, {error.finding}. Convert the text to numbers.") from None


def from_any_frame(data: Any) -> Any:
    """A frame or a column of polars or Arrow as pandas' own, and anything else as it is."""
    if library_of(data) not in FOREIGN:
        return data
    from manilr.tabular.frames import as_pandas

    return as_pandas(data)


def _parse(cells: Array, name: str, wanted: Array) -> Array:
    import pandas as pd

    out = np.full(cells.shape, np.nan)
    for cell in zip(*np.nonzero(wanted & ~pd.isna(cells)), strict=True):
        try:
            out[cell] = float(cells[cell])
        except (TypeError, ValueError):
            place = tuple(map(int, cell))
            message = f"{name} holds {cells[cell]!r} in cell {place}, which is not a real number."
            raise ValueError(message) from None
    return out


def check_same_shape(array: Any, name: str, shape: tuple[int, ...]) -> None:
    if np.shape(array) != shape:
        raise ValueError(f"{name} has shape {np.shape(array)}, but the data has shape {shape}.")


def check_same_labels(frame: Any, name: str, data: Any) -> None:
    """Cells are matched by position, so two DataFrames must not hold their labels in two orders."""
    if hasattr(frame, "columns") and hasattr(data, "columns"):
        for kind, own, other in zip(("rows", "columns"), frame.axes, data.axes, strict=True):
            if not own.equals(other) and set(own) == set(other):
                raise ValueError(
                    f"{name} has the data's {kind} in another order. Put them in the same one, "
                    f"as pandas does with {name}.reindex_like(data)."
                )


def as_mask(mask: Any, shape: tuple[int, ...]) -> Array:
    array = np.asarray(mask)
    check_same_shape(array, "mask", shape)
    if array.dtype != bool and not np.all((array == 0) | (array == 1)):
        raise ValueError("mask must hold only True and False, or 1 and 0. For more, use weights.")
    return np.ascontiguousarray(array, bool)


def is_moderate(values: Array) -> bool:
    """A quick test, with no temporary array, that `check_finite` would pass and nothing is NaN."""
    with np.errstate(all="ignore"):
        return bool(np.vdot(values, values) <= _largest(values) ** 2)


def _largest(values: Array) -> float:
    return 1e15 if values.dtype == np.float32 else 1e75


def check_finite(values: Array, place: Callable[[int], str], seen: Array | None = None) -> None:
    """Refuse observed values that are infinite, or whose squares could not be summed."""
    limit = _largest(values)
    wrong = values > limit
    wrong |= values < -limit
    if seen is not None:
        wrong &= seen
    if wrong.any():
        at = int(np.argmax(wrong))
        fault = "Observed values must be finite"
        if np.isfinite(values.flat[at]):
            fault = f"That is too large for {values.dtype}, where the limit is {limit:g}"
        raise ValueError(
            f"The data holds {values.flat[at]:g} in {place(at)}. {fault}. "
            "Mark a missing value with NaN, or mask it."
        )


def check_not_tiny(summary: Summary) -> None:
    """Refuse data whose squares would all be lost to underflow."""
    limit = 1 / _largest(summary.sample)
    if np.abs(summary.sample).max() < limit and 0 < max(-summary.low, summary.high) < limit:
        raise ValueError(
            f"Every value is below {limit:g} in size, which is too small for "
            f"{summary.sample.dtype}. Scale the data up."
        )


def check_weights(weights: Array, place: Callable[[int], str]) -> Array:
    wrong = ~((weights >= 0) & (weights < np.inf))
    if wrong.any():
        at = int(np.argmax(wrong))
        raise ValueError(
            f"The weight of {place(at)} is {weights.flat[at]}. "
            "weights must be finite and not negative."
        )
    return np.ascontiguousarray(weights)


def broadcast_weights(weights: Array, shape: tuple[int, ...]) -> Array:
    try:
        return np.broadcast_to(weights, shape)
    except ValueError:
        message = f"weights has shape {weights.shape}, but the data has shape {shape}."
        raise ValueError(message) from None


def check_any(count: int) -> None:
    if count == 0:
        raise ValueError("Nothing is observed: every cell is missing, masked or has no weight.")
