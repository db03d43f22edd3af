"""A user's extras, checked and laid out like the values. Their errors name the cell."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from manilr.observations.numbers import as_numbers, check_same_labels, check_same_shape
from manilr.observations.stored import Stored
from manilr.support.targets import like
from manilr.support.types import Array


def named(extras: Any) -> dict[str, Any]:
    """`extras` as a dict whose keys a loss function can have as arguments."""
    if extras is None:
        return {}
    if not isinstance(extras, Mapping):
        raise TypeError(f"extras must be a dict of arrays by name, not {type(extras).__name__}.")
    for name in extras:
        if not (isinstance(name, str) and name.isidentifier()):
            raise ValueError(f"An extra is named like an argument of the loss, not {name!r}.")
    return dict(extras)


def as_extra(name: str, extra: Any, dtype: Any) -> Array:
    """Flags and whole numbers stay so, since a loss may select or index with them."""
    if not np.ma.is_masked(extra) and (array := np.asarray(extra)).dtype.kind in "biu":
        return array if array.dtype == bool else array.astype(np.int64, copy=False)
    return like(as_numbers(extra, f"extras[{name!r}]", None), dtype)


def broadcast(name: str, extra: Any, shape: tuple[int, ...]) -> Any:
    try:
        return np.broadcast_to(extra, shape)
    except ValueError:
        upright = len(shape) == 2 and extra.shape == shape[:1]
        raise ValueError(
            f"extras[{name!r}] has shape {extra.shape}, but the data has shape {shape}."
            + " For a value for each row, give it as a column: [:, None]." * upright
        ) from None


def check_known(name: str, extra: Array, seen: Any, place: Callable[[int], str]) -> Array:
    """An extra may be infinite, as a limit that is never reached is, but not missing."""
    missing = np.isnan(extra) & (True if seen is None else seen)
    if missing.any():
        raise ValueError(
            f"extras[{name!r}] is missing in {place(int(np.argmax(missing)))}, which is observed. "
            "Give it a value there, or mask that entry."
        )
    return extra


def of_entries(
    extras: Mapping[str, Any], values: Array, seen: Array | None, place: Callable[[int], str]
) -> dict[str, Array]:
    """Extras of the shape of `values`, of which those in `seen` count."""
    shaped = {
        k: broadcast(k, as_extra(k, x, values.dtype), values.shape) for k, x in extras.items()
    }
    return {name: check_known(name, extra, seen, place) for name, extra in shaped.items()}


def with_cell_extras(seen: Stored, extras: Mapping[str, Any], data: Any) -> Stored:
    """`seen`, which came from `data`, with extras that are each a row, a column or a matrix."""
    vectors = {}
    for name, extra in extras.items():
        check_same_labels(extra, f"extras[{name!r}]", data)
        if scipy.sparse.issparse(extra):
            check_same_shape(extra, f"extras[{name!r}]", seen.shape)
            vector = as_extra(name, seen.at_cells(scipy.sparse.csr_array(extra)), seen.dtype)
        else:
            vector = seen.at_cells(broadcast(name, as_extra(name, extra, seen.dtype), seen.shape))
        visible = seen.weights != 0 if seen.weights.size else None
        vectors[name] = check_known(name, vector, visible, seen.place)
    return seen.with_extras(vectors)
