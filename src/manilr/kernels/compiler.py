"""How every kernel is compiled: without the GIL, and cached on disk where that is possible."""

import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

# Sums may be reordered, which is what lets them vectorise. NaN keeps its meaning.
_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}


class _Log(event.Listener):
    """Logs each compilation, which is how the command knows to explain the wait."""

    def on_start(self, started: Any) -> None:
        logging.getLogger(__name__).debug("Compiling %s", started.data["dispatcher"])

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:compile", _Log())


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # a read-only install with no home folder has nowhere to cache
        return numba.njit(**_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile `function` into the kernels that call it."""
    return numba.njit(inline="always", **_OPTIONS)(function)
