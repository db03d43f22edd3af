"""The one stopping rule, and the history that it keeps. Stopped is not the same as converged."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from manilr.result import Step
from manilr.support.deadline import OutOfTime, deadline

STALLED = "progress stalled"
_OUT_OF_TIME = "max_time was reached"


class Budget:
    """The steps and seconds that a whole solve may spend, over all of its stages."""

    def __init__(
        self,
        max_iter: int | None = None,
        max_time: float | None = None,
        callback: Callable[[Step], Any] | None = None,
        *,
        silent: bool = False,
    ) -> None:
        self.max_iter, self.max_time, self.callback = max_iter, max_time, callback
        self.silent = silent  # nobody reads this history, so costs need not be computed for it
        self.history: list[Step] = []
        self.iterations = 0
        self.spent = ""  # why no further step may be taken
        self.interrupted = False  # by the callback
        self.cut_short = False  # a later stage was due, but could not run
        self._began = time.perf_counter()

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    @property
    def seconds_left(self) -> float | None:
        return None if self.max_time is None else self.max_time - self.elapsed

    def claim(self) -> bool:
        """Claim steps for work that the answer needs. If none are left, the solve is cut short."""
        self.cut_short = bool(self.spent)
        return not self.cut_short

    def nested(self) -> "Budget":
        """For solves inside one step: they share the deadline, but are not counted."""
        return Budget(max_time=self.seconds_left, silent=True)

    def record(self, step: Step) -> None:
        self.history.append(step)
        if self.callback is not None and self.callback(step):
            self.spent, self.interrupted = "the callback asked to stop", True
        elif self.max_iter is not None and self.iterations >= self.max_iter:
            self.spent = f"max_iter={self.max_iter} was reached"
        elif self.max_time is not None and step.time >= self.max_time:
            self.spent = _OUT_OF_TIME


class Monitor:
    """Decides when one stage ends, and remembers why."""

    def __init__(
        self,
        budget: Budget,
        stage: str,
        tol: float,
        limit: int,
        until: Callable[[list[Step]], bool] | None = None,
    ) -> None:
        self.budget, self.stage, self.tol, self.limit, self.until = budget, stage, tol, limit, until
        self.solver = stage  # an outer loop puts the name of its inner solver here
        self.steps: list[Step] = []
        self.taken = 0
        self.converged = False
        self.reason = ""

    def done(
        self,
        cost: float,
        gradient_norm: float,
        rank: int,
        *,
        feasibility: float = 0.0,
        met: bool | None = None,
        moved: bool = True,
        inner_iterations: int = 0,
    ) -> bool:
        """Record an iterate, which is the start unless it `moved`, and say whether to stop.

        The tolerance is `met` when `gradient_norm` is within it, unless the caller knows better.
        """
        budget = self.budget
        self.taken += moved
        budget.iterations += moved
        numbers = float(cost), float(gradient_norm), float(feasibility)
        step = Step(budget.iterations, *numbers, rank, self.stage, budget.elapsed, inner_iterations)
        self.steps.append(step)
        if moved or not budget.history:
            budget.record(step)
        if math.isinf(cost) or not math.isfinite(gradient_norm + feasibility):
            self.stop("the cost or its gradient is not finite")
        elif gradient_norm <= self.tol if met is None else met:
            self.stop("the tolerance was met", converged=True)
        elif budget.spent:
            self.stop(budget.spent)
        elif self.taken >= self.limit:
            self.stop(f"the limit of {self.limit} iterations was reached")
        elif self.until is not None and self.until(self.steps):
            self.stop(STALLED)
        return bool(self.reason)

    def stop(self, reason: str, *, converged: bool = False) -> None:
        self.reason, self.converged = reason, converged

    def abandon(self, reason: str) -> None:
        """Stop, for a reason that no later stage could overcome either."""
        self.budget.spent = reason
        self.stop(reason)

    def resume(self, after: str) -> bool:
        """Go on from a better point, if the stage has converged or stopped for the reason `after`,
        or has not stopped. Says whether it may."""
        if self.converged or self.reason == after:
            self.stop(self.budget.spent)
        return not self.reason

    @contextmanager
    def in_time(self) -> Iterator[None]:
        """Abandon the work inside, and stop, at the first pass that would start too late."""
        try:
            with deadline(self.budget.seconds_left):
                yield
        except OutOfTime:
            self.budget.spent = self.budget.spent or _OUT_OF_TIME
            self.stop(self.budget.spent)


def default_tol(eps: float) -> float:
    """As tight as the arithmetic reliably allows."""
    return max(1e-9, 8 * eps)
