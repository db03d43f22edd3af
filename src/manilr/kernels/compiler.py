"""How every kernel is compiled: without the GIL, and cached on disk where that is possible.

numba's cache notices changes to a kernel's own file only, although helpers and constants from
other files end up in the machine code too. Here it also follows what that file imports.
"""

import functools
import hashlib
import logging
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, event

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^ *(?:from|import) manilr([\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE)
# Sums may be reordered, which is what lets them vectorise. NaN keeps its meaning.
_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}


class _Log(event.Listener):
    """Logs each compilation, which is how the command knows to explain the wait."""

    def on_start(self, started: Any) -> None:
        logging.getLogger(__name__).debug("Compiling %s", started.data["dispatcher"])

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:compile", _Log())


@functools.cache
def _source(path: Path) -> tuple[str, list[Path]]:
    """A file's text, and the files of this package that it imports."""
    text = path.read_text("utf-8") if path.is_file() else ""
    imported = []
    for module, names in _IMPORT.findall(text):
        parent = _PACKAGE.joinpath(*module.split("."))
        for stem in parent, *(parent / name for name in re.findall(r"\w+", names)):
            imported += [x for x in (stem.with_suffix(".py"), stem / "__init__.py") if x.is_file()]
    return text, imported


@functools.cache
def _fingerprint(path: Path) -> str:
    """A hash of a file, and of all that it imports from this package, directly or not."""
    files = [path]
    for file in files:
        files += [x for x in _source(file)[1] if x not in files]
    return hashlib.sha256("".join(_source(file)[0] for file in files).encode()).hexdigest()


class _Cache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        index = self._cache_file
        index._source_stamp = index._source_stamp, _fingerprint(Path(function.__code__.co_filename))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError:  # A full disk need not stop a solve.
            with suppress(OSError):  # The index is written first, and may now point to old code.
                Path(self._cache_file._index_path).unlink()


def _interpreted(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def run(*arguments: Any, **keywords: Any) -> Any:
        try:
            return function(*arguments, **keywords)
        except NotImplementedError as error:  # what an intrinsic raises when Python calls it
            raise NotImplementedError(
                "NUMBA_DISABLE_JIT is set, but manilr's vector kernels have no Python form and "
                "must be compiled. Unset that variable."
            ) from error

    return run


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use."""
    if numba.config.DISABLE_JIT:
        return _interpreted(function)
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # a read-only install with no home folder has nowhere to cache
        compiled._cache = _Cache(function)
    return compiled


def inline(function: Callable[..., Any]) -> Any:
    """Compile `function` into the kernels that call it."""
    return numba.njit(inline="always", **_OPTIONS)(function)
