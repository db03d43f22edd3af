"""A route is a flat list of rules. Each says when its stage is due, and what that stage does."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from manilr import manifolds
from manilr.result import Stage
from manilr.solvers.base import Fit
from manilr.strategy.task import Task

_log = logging.getLogger("manilr")


@dataclass(frozen=True)
class Rule:
    """Each function gets the task and the fit so far, which is None before the first stage.

    `due` returns the reason to run, or something false. The fit that `run` returns replaces the
    one so far if `keeps(new, old)`, or without that always. A rule that `repeats` is asked again
    whenever it did.
    """

    name: str
    due: Callable[[Task, Any], Any]
    run: Callable[[Task, Any], Fit]
    keeps: Callable[[Fit, Fit], bool] | None = None
    repeats: bool = False


def first(reason: str) -> Callable[[Task, Fit | None], Any]:
    """Due if nothing else has run."""
    return lambda task, fit: fit is None and reason


def _described(rule: Rule, reason: str, fit: Fit, steps: int, kept: bool) -> Stage:
    problem, manifold = fit.problem, manifolds.registry.name_of(fit.problem.manifold)
    penalty = "learned" if fit.has_prior else problem.penalty
    solver = fit.monitor.solver
    return Stage(rule.name, solver, manifold, problem.loss, penalty, fit.rank, steps, reason, kept)


def follow(route: Sequence[Rule], task: Task, fit: Fit | None = None) -> Fit:
    """Run the stages that are due, in order, and record them in `task`."""
    budget = task.run.budget
    for rule in route:
        while reason := rule.due(task, fit):
            if fit is not None and not budget.claim():
                return fit
            _log.info("Stage %s, because %s.", rule.name, reason)
            # A posterior may be large, so one that cannot be needed again is handed over whole.
            before, handed, new = budget.iterations, [fit], None
            fit = fit if rule.keeps else None
            new = rule.run(task, handed.pop())
            kept = fit is None or rule.keeps is None or bool(rule.keeps(new, fit))
            stage = _described(rule, reason, new, budget.iterations - before, kept)
            task.stages.append(stage)
            verdict = "is kept" if kept else "is discarded"
            _log.info(
                "Rank %d after %d steps of %s %s.", new.rank, stage.steps, stage.solver, verdict
            )
            fit = new if kept else fit
            if not (kept and rule.repeats):
                break
    assert fit is not None
    return fit
