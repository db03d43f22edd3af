"""An ordinary thread pool for kernels that release the GIL.

numba's own `parallel=True` aborts under Python threads or after a fork, depending on its
threading layer. BLAS is held to one thread meanwhile, or its workers spin against ours. The pool
is not one of `concurrent.futures`, which refuses work once the main thread has ended.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache, partial
from itertools import pairwise
from queue import SimpleQueue
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from manilr.support.machine import usable_cores

T = TypeVar("T")

# Waking a thread costs about as much as this many multiply-adds.
_WORTH_A_THREAD = 1_000_000
_requested: ContextVar[int | None] = ContextVar("n_threads", default=None)


def _available() -> int:
    # joblib sets OMP_NUM_THREADS in its workers, so that they do not oversubscribe.
    setting = os.environ.get("OMP_NUM_THREADS", "")
    if setting.isdigit() and int(setting) > 0:
        return int(setting)
    return usable_cores()


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _Shared:
    """The pool, and the BLAS limit that lasts until the last concurrent solve ends."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.idle: list[SimpleQueue[Any]] = []  # the inbox of each thread that waits for work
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


def _outcome(job: Callable[[], Any]) -> tuple[Any, BaseException | None]:
    try:
        return job(), None
    except BaseException as error:  # raised in the caller's thread
        return None, error


def _serve(inbox: SimpleQueue[Any]) -> None:
    while True:
        job, reply = inbox.get()
        outcome = _outcome(job)
        _shared.idle.append(inbox)
        reply.put(outcome)
        del job, reply, outcome  # or an idle thread would keep their arrays alive


def _start(job: Callable[[], Any]) -> SimpleQueue[Any]:
    """Give `job` to a thread. Its outcome arrives in the queue that is returned."""
    reply: SimpleQueue[Any] = SimpleQueue()
    try:
        inbox = _shared.idle.pop()
    except IndexError:
        inbox = SimpleQueue()
        try:
            threading.Thread(target=_serve, args=[inbox], name="manilr", daemon=True).start()
        except RuntimeError:  # The system or the interpreter allows no more threads.
            reply.put(_outcome(job))
            return reply
    inbox.put((job, reply))
    return reply


def run_each(task: Callable[[Any], T], shares: Sequence[Any]) -> list[T]:
    """`task(share)` for every share at once. The caller's thread takes the first."""
    # The copied context carries NumPy's error state to the workers.
    replies = [_start(partial(copy_context().run, task, share)) for share in shares[1:]]
    try:
        results = [task(shares[0])]
    finally:
        outcomes = [reply.get() for reply in replies]
    for result, error in outcomes:
        if error is not None:
            raise error
        results.append(result)
    return results


def run_over_rows(task: Callable[[slice], T], rows: int, work_per_row: float) -> list[T]:
    """`task(rows)` on equal runs of rows, one for each thread."""
    count = min(threads_for(rows * work_per_row), max(rows, 1))
    bounds = [rows * k // count for k in range(count + 1)]
    return run_each(task, [slice(*pair) for pair in pairwise(bounds)])
