"""Ctrl-C, and a request to end: the command tidies up and says one line, wherever it was."""

import _thread
import functools
import gc
import os
import signal
import sys
import threading
from collections.abc import Callable
from typing import Any, ParamSpec

from manilr.support.signals import TERMINATING, handling

P = ParamSpec("P")

INTERRUPTED = 128 + signal.SIGINT
_RETRY_SECONDS = 0.02
received: list[int] = []  # An interrupted import may fail with any error, so this is the record.


def _interrupt(number: int, _: Any) -> None:
    received.append(number)
    raise KeyboardInterrupt


def _dropped(usual: Callable[[Any], Any], unraisable: Any) -> None:
    """Python prints and drops what is raised in a callback or a finalizer.

    An interrupt must be tried again. The rest, such as the complaints of a library's half-written
    file about a full disk, only repeat the command's own error.
    """
    if received and isinstance(unraisable.exc_value, KeyboardInterrupt):
        threading.Timer(_RETRY_SECONDS, _thread.interrupt_main, received[:1]).start()
    elif os.environ.get("MANILR_TRACEBACK"):
        usual(unraisable)


def interruptible(command: Callable[P, int]) -> Callable[P, int]:
    """If a signal stops `command`, return 128 plus its number, as a shell would."""

    @functools.wraps(command)
    def run(*arguments: P.args, **keywords: P.kwargs) -> int:
        received.clear()
        usual = sys.unraisablehook
        sys.unraisablehook = functools.partial(_dropped, usual)
        status = INTERRUPTED
        try:
            with handling([signal.SIGINT, *TERMINATING], _interrupt):
                if (status := command(*arguments, **keywords)) != INTERRUPTED:
                    return status
        except BaseException as error:
            if not received and not isinstance(error, KeyboardInterrupt):
                raise
        finally:
            if status == 1 or received:
                gc.collect()  # what the failure left behind
            sys.unraisablehook = usual
        cause = signal.Signals(received[0] if received else signal.SIGINT)
        print(f"error: Stopped by {cause.name.replace('SIGINT', 'Ctrl-C')}.", file=sys.stderr)
        return 128 + cause

    return run
