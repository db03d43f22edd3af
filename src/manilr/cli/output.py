"""What a command shows. Results go to standard output, and everything else to standard error."""

import json
import logging
import math
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import manilr
from manilr.cli.lazy import np
from manilr.support.atomic import naming

_MOST_FILES_NAMED = 5


def note(text: str) -> None:
    """One line on standard error."""
    print(" ".join(text.splitlines()), file=sys.stderr, flush=True)


class _CompileNotice(logging.Handler):
    """Explains the wait, once, if a kernel turns out not to be in the disk cache."""

    said = False

    def emit(self, _: logging.LogRecord) -> None:
        if not self.said:
            self.said = True
            note("This first run is compiling kernels for your machine. Later runs reuse them.")


@contextmanager
def announcing_compiles() -> Iterator[None]:
    logger, notice = logging.getLogger("manilr.kernels.compiler"), _CompileNotice()
    level = logger.level
    logger.setLevel(logging.DEBUG)
    logger.addHandler(notice)
    try:
        yield
    finally:
        logger.removeHandler(notice)
        logger.setLevel(level)


@contextmanager
def working(label: str) -> Iterator[Callable[["manilr.Step"], None]]:
    """Show a progress bar on a terminal. It yields a `callback` for a solve to report to."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task(label, total=None)
        yield lambda step: bar.update(
            task, description=f"{label}: rank {step.rank}, step {step.iteration}"
        )


def report(
    facts: Mapping[str, Any], lines: Iterable[str], written: Iterable[Path | None], as_json: bool
) -> None:
    """Print a command's result: `facts` as one JSON object, or else `lines`.

    Both end with the files that were `written`.
    """
    files = list(filter(None, written))
    if as_json:
        lines = [json.dumps(_plain({**facts, "files": files}), allow_nan=False)]
    elif len(files) > _MOST_FILES_NAMED:
        folder = os.path.commonpath([x.absolute() for x in files])
        lines = [*lines, f"Wrote {len(files):,} files in {folder}"]
    elif files:
        lines = [*lines, f"Wrote {', '.join(map(str, files))}"]
    _print("\n".join(lines))


def _print(text: str) -> None:
    """Print, with escapes for the characters that the output's encoding lacks."""
    try:
        with naming("standard output"):
            print(text, flush=True)
    except UnicodeEncodeError:
        _print(text.encode(sys.stdout.encoding, "backslashreplace").decode(sys.stdout.encoding))
    except OSError:
        with suppress(OSError):
            sys.stdout.close()  # or Python would try again as it exits, and complain again
        raise


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if value is None or isinstance(value, str | int | float) else str(value)
