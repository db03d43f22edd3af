"""Tries properties one by one, and reports all that fail in one error."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from manilr.support.types import Array


class Verdict:
    """The failures of one part."""

    def __init__(self, part: Any) -> None:
        kind = part if hasattr(part, "__name__") else type(part)
        self._name = repr(part) if isinstance(part, str) else kind.__name__
        self._failures: dict[str, str] = {}
        self._crash: Exception | None = None

    @contextmanager
    def that(self, claim: str) -> Iterator[None]:
        """`claim` fails if the block raises anything. Its first failure is the one reported."""
        try:
            with np.errstate(all="ignore"):
                yield
        except _Untrue as error:
            self._failures.setdefault(claim, str(error))
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            where = f"{Path(place.filename).name}, line {place.lineno}"
            self._failures.setdefault(claim, f"{type(error).__name__} at {where}: {error}")
            self._crash = self._crash or error

    def deliver(self) -> None:
        """Raise if anything has failed so far. What follows may then rely on what came before."""
        if self._failures:
            lines = (f"\n- {claim}: {why}" for claim, why in self._failures.items())
            heading = f"These properties do not hold for {self._name}:"
            raise AssertionError(heading + "".join(lines)) from self._crash


class _Untrue(Exception):
    pass


def expect(condition: Any, otherwise: str) -> None:
    """`assert`, which ``python -O`` does not remove."""
    if not condition:
        raise _Untrue(otherwise)


def flat(nested: Any) -> Array:
    """Every number in an array, or in nested tuples of arrays."""
    if isinstance(nested, tuple | list):
        return np.concatenate([flat(item) for item in nested])
    return np.ravel(nested)


def expect_close(found: Any, wanted: Any, tol: float = 1e-8, scale: float = 0.0) -> None:
    """Equal to within `tol`, relative to the norm of `wanted` plus `scale`."""
    found, wanted = flat(found), flat(wanted)
    expect(found.size == wanted.size, f"it gives {found.size} numbers, not {wanted.size}")
    error, size = np.linalg.norm(found - wanted), np.linalg.norm(wanted) + scale
    if found.size == 1:
        expect(error <= tol * size, f"it gives {found[0]:.6g}, not {wanted[0]:.6g}")
    expect(error <= tol * size, f"the relative error is {error / size:.2g}")
