"""Observed values that carry what else is known about their entries, such as an exposure.

Solvers only slice targets, convert them and hand them to a loss. So the extras ride along with
the array, and nothing between the observations and the loss needs to know of them.
"""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, TypeAlias

import numpy as np

from manilr.support.types import Array

Extras: TypeAlias = Mapping[str, Array]

# Extras that the library adds. A user's names are identifiers, so they cannot clash with these.
COLUMN = "the column"  # or -1 in a gap
OBSERVED = "the observed value"  # where the values have been moved to the scale of a link


class Targets(np.ndarray):
    """Indexing, `copy` and `astype` apply to the `extras` too. Arithmetic gives plain arrays."""

    extras: Extras = MappingProxyType({})

    def __getitem__(self, index: Any) -> Any:
        values = np.asarray(self)[index]
        if not np.ndim(values):
            return values
        return tagged(values, {name: extra[index] for name, extra in self.extras.items()})

    def astype(self, dtype: Any, *arguments: Any, **options: Any) -> Any:
        extras = {name: like(extra, dtype) for name, extra in self.extras.items()}
        return tagged(np.asarray(self).astype(dtype, *arguments, **options), extras)

    def copy(self, order: Any = "C") -> Any:
        return tagged(np.array(self, order=order, subok=False), self.extras)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return tagged, (np.asarray(self), dict(self.extras))


def like(extra: Array, dtype: Any) -> Array:
    """A real extra in the precision of the values, so that a limit equals a value cut off at it."""
    return extra.astype(dtype, copy=False) if extra.dtype.kind == "f" else extra


def tagged(values: Array, extras: Extras) -> Array:
    """`values` with these extras, or as they are if there are none."""
    if not extras:
        return values
    targets = values.view(Targets)
    targets.extras = extras
    return targets


def extras_of(values: Array) -> Extras:
    return getattr(values, "extras", Targets.extras)
