"""A deadline that reaches inside a step, whose work may be hundreds of passes over the data."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)


class OutOfTime(Exception):
    """Abandons a step. Whoever set the deadline catches it, and keeps the last iterate."""


@contextmanager
def deadline(seconds: float | None) -> Iterator[None]:
    token = _deadline.set(math.inf if seconds is None else time.perf_counter() + seconds)
    try:
        yield
    finally:
        _deadline.reset(token)


def check_deadline() -> None:
    """Call this before each pass."""
    if time.perf_counter() >= _deadline.get():
        raise OutOfTime
