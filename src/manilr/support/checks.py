"""Checks of plain arguments, shared by every public entry point."""

import inspect
import math
import numbers
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from manilr.support.machine import usable_memory
from manilr.support.types import Array, Seed, Shape

_PACKAGE = str(Path(__file__).parents[1])


def check_count(value: Any, name: str, minimum: int = 1) -> int:
    """`value` as an int, provided that it is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, not {value!r}.")
    return int(value)


def check_number(value: Any, name: str, *, positive: bool = False) -> float:
    """`value` as a float, provided that it is finite and not negative."""
    number = float(value) if isinstance(value, numbers.Real) else math.nan
    if not 0 <= number < math.inf or (positive and number == 0):
        kind = "positive" if positive else "non-negative"
        raise ValueError(f"{name} must be a finite, {kind} number, not {value!r}.")
    return number


def check_threads(n_threads: Any) -> int | None:
    """A count of threads, or None for all of them, which scikit-learn's users write as -1."""
    return None if n_threads in (None, -1) else check_count(n_threads, "n_threads")


def is_auto(choice: Any) -> bool:
    return isinstance(choice, str) and choice == "auto"


def declares_convex(term: Any) -> bool:
    """Whether its own class has `convex = True`. A subclass of a convex term may be anything."""
    return vars(type(term)).get("convex") is True


def check_shape(shape: Any) -> Shape:
    """`shape` as two positive ints that fit the kernels' 32-bit column indices."""
    if np.ndim(shape) != 1 or len(shape) != 2:
        raise ValueError(f"shape must be (rows, columns), not {shape!r}.")
    rows, columns = (check_count(size, "Each side of shape") for size in shape)
    if max(rows, columns) >= 2**31:
        raise ValueError(
            f"A matrix of shape {(rows, columns)} is too large: each side must be below 2**31. "
            "If the indices are ids, number them from 0 first."
        )
    return rows, columns


def check_rank(rank: Any, shape: Shape) -> int:
    """`rank` as an int that a matrix of this shape can have."""
    rank = check_count(rank, "rank")
    if rank > min(shape):
        raise ValueError(
            f"rank={rank} is impossible for a {shape[0]} x {shape[1]} matrix: "
            f"use at most {min(shape)}."
        )
    return rank


def check_indices(indices: Any, size: int | None, name: str) -> Array:
    """`indices` as an integer array, each at least 0 and below `size`."""
    array = np.asarray(indices)
    if array.dtype.kind not in "iu":
        whole = array.dtype.kind == "f" and np.all(np.isfinite(array) & (array == np.round(array)))
        if not whole:
            raise ValueError(f"{name} must hold integers, but holds {array.dtype} values.")
        array = array.astype(np.int64)
    limit = math.inf if size is None else size
    if array.size and (array.min() < 0 or array.max() >= limit):
        at = int(np.argmax((array < 0) | (array >= limit)))
        allowed = "0 or more" if size is None else f"from 0 to {size - 1}"
        raise ValueError(f"{name}[{at}] is {array.flat[at]}, out of range: it must be {allowed}.")
    return array


def check_memory(size: float, what: str, remedy: str) -> None:
    """Refuse, before trying, to allocate `size` bytes that the machine does not have."""
    if size > (usable := usable_memory()):
        raise MemoryError(
            f"{what} needs {size / 1e9:,.1f} GB, and this machine has "
            f"{usable / 1e9:,.1f} GB for it. {remedy}"
        )


def generator(random_state: Seed) -> np.random.Generator:
    """A private generator, so that NumPy's global state is never touched."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31))
    return np.random.default_rng(random_state)


def warn_unconverged(what: str, reason: str) -> None:
    from sklearn.exceptions import ConvergenceWarning  # slow to import, so only when needed

    warn(f"{what} did not converge: {reason}.", ConvergenceWarning)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
