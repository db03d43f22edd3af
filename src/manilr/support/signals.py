"""Handling, for a while, the signals that would end the process at once."""

import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

TERMINATING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_DEFAULTS = signal.SIG_DFL, signal.default_int_handler


@contextmanager
def handling(numbers: Iterable[int], handler: Callable[[int, Any], None]) -> Iterator[None]:
    """Use `handler` for those signals that the program neither handles nor ignores.

    Python lets only the main thread do so. In any other this does nothing.
    """
    allowed = threading.current_thread() is threading.main_thread()
    free = [number for number in numbers if allowed and signal.getsignal(number) in _DEFAULTS]
    before = {number: signal.signal(number, handler) for number in free}
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)
