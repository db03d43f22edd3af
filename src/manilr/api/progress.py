"""A line on standard error that shows where a solve is."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from manilr.result import Step
from manilr.solvers.stopping import Budget


@contextmanager
def showing_progress(budget: Budget) -> Iterator[None]:
    columns = BarColumn(), TimeElapsedColumn(), TextColumn("{task.description}")
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task, callback = bar.add_task("starting", total=budget.max_iter), budget.callback

        def show(step: Step) -> Any:
            text = f"{step.stage}, rank {step.rank}, step {step.iteration}: cost {step.cost:.5g}"
            bar.update(task, completed=step.iteration, description=text)
            return callback and callback(step)

        budget.callback = show
        yield
