"""An ordinary thread pool for kernels that release the GIL.

numba's own `parallel=True` aborts under Python threads or after a fork, depending on its
threading layer. BLAS is held to one thread meanwhile, or its workers spin against ours.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")

# Waking a thread costs about as much as this many multiply-adds.
_WORTH_A_THREAD = 1_000_000
_requested: ContextVar[int | None] = ContextVar("n_threads", default=None)


def _available() -> int:
    # joblib sets OMP_NUM_THREADS in its workers, so that they do not oversubscribe.
    setting = os.environ.get("OMP_NUM_THREADS", "")
    if setting.isdigit() and int(setting) > 0:
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _Shared:
    """The pool, and the BLAS limit that lasts until the last concurrent solve ends."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.pool = ThreadPoolExecutor(max(os.cpu_count() or 1, 4), thread_name_prefix="manilr")
        self.users = 0
        self.limit: Any = None


_shared = _Shared()


def _after_fork() -> None:
    global _shared
    if _shared.users:
        _shared.limit.restore_original_limits()
    _shared = _Shared()  # the parent's threads do not exist here


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@contextmanager
def using_threads(count: int | None = None) -> Iterator[None]:
    """Run kernels on `count` threads and BLAS on one. None keeps the current count."""
    token = _requested.set(count or _requested.get() or _available())
    shared = _shared
    with shared.lock:
        if shared.users == 0:
            shared.limit = _blas().limit(limits=1)
        shared.users += 1
    try:
        yield
    finally:
        _requested.reset(token)
        with shared.lock:
            shared.users -= 1
            if shared.users == 0:
                shared.limit.restore_original_limits()


def threads_for(work: float) -> int:
    """How many threads pay off for this many multiply-adds."""
    return max(1, min(_requested.get() or _available(), int(work / _WORTH_A_THREAD)))


def run_each(task: Callable[[Any], T], shares: Sequence[Any]) -> list[T]:
    """`task(share)` for every share at once. The caller's thread takes the first."""
    # The copied context carries NumPy's error state to the workers.
    others = [_shared.pool.submit(copy_context().run, task, share) for share in shares[1:]]
    try:
        first = task(shares[0])
    except Exception:
        wait(others)
        raise
    return [first, *(future.result() for future in others)]


def run_over_rows(task: Callable[[slice], T], rows: int, work_per_row: float) -> list[T]:
    """`task(rows)` on equal runs of rows, one for each thread."""
    count = min(threads_for(rows * work_per_row), max(rows, 1))
    bounds = [rows * k // count for k in range(count + 1)]
    return run_each(task, [slice(*pair) for pair in pairwise(bounds)])
