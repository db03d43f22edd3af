"""What a command shows. Results go to standard output, and everything else to standard error."""

import json
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from manilr.kernels import elementwise
from manilr.kernels.compiler import is_cached
from manilr.result import Step


def note(text: str) -> None:
    """One line on standard error."""
    print(" ".join(text.splitlines()), file=sys.stderr, flush=True)


@contextmanager
def working(label: str) -> Iterator[Callable[[Step], None]]:
    """Show a progress bar on a terminal. It yields a `callback` for a solve to report to."""
    if not is_cached(elementwise.huber):
        note("Compiling kernels for this machine. Later runs start at once.")
    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task(label, total=None)
        yield lambda step: bar.update(
            task, description=f"{label}: rank {step.rank}, step {step.iteration}"
        )


def report(facts: Mapping[str, Any], summary: str, as_json: bool) -> None:
    """Print a command's result: `facts` as one JSON object, or else `summary`."""
    print(json.dumps(_plain(facts), allow_nan=False) if as_json else summary)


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
