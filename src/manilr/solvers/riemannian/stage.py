"""One stage of a solve by a Riemannian optimizer, ours or pymanopt's: from an estimate to a fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from manilr.manifolds import Factored
from manilr.problems import precision
from manilr.problems.cost import Evaluation
from manilr.problems.estimate import Estimate
from manilr.problems.objective import Local, Objective
from manilr.problems.preconditioner import Recent
from manilr.problems.small import SmallObjective, is_small
from manilr.problems.terms import Terms
from manilr.solvers.base import Fit, Run
from manilr.solvers.riemannian import active_set
from manilr.solvers.riemannian.active_set import has_kink
from manilr.solvers.riemannian.progress import STUCK, Progress
from manilr.solvers.stopping import Monitor

# Steps from `progress.latest`, and hands each iterate to the last argument until that says to stop.
Descent = Callable[[Any, Progress, Callable[[Local], bool]], None]
# A step of this share of the residual lowers the cost by more than single precision's rounding.
_VISIBLE = 2e-3


def descended(
    descend: Descent, objective: Any, point: Any, monitor: Monitor, settle: bool
) -> Local:
    """Where a descent from `point` ends, on an objective that has no rank to change."""
    with np.errstate(all="ignore"):  # a trial step may overflow, and is then refused
        progress = Progress(objective, objective.at(point), monitor, settle)
        if not progress.finished:
            with monitor.in_time():
                descend(objective, progress, progress.accept)
    return progress.latest


@dataclass(frozen=True)
class Stage:
    """With `settle`, the user gave no tolerance. With `any_point`, the descent uses no Hessian and
    never looks inside a point."""

    problem: Terms
    run: Run
    monitor: Monitor
    descend: Descent
    second_order: bool
    settle: bool
    any_point: bool = False

    def minimise(self, start: Estimate) -> Fit:
        """The fit has the rank of `start`. Components that the penalty removed are zero."""
        problem, monitor = self.problem, self.monitor
        estimate = active_set.without_zeros(start) if self._has_edge else start
        recent = Recent()
        revived_at = math.inf  # the cost, which must fall from one revival to the next
        with np.errstate(all="ignore"):  # a trial step may overflow, and is then refused
            estimate = self._first_digits(estimate, recent)
            while True:
                progress, changed = self._at_rank(estimate, recent)
                recent = Recent()
                estimate, cost = progress.latest.evaluation.estimate, self._cost(progress.latest)
                gained = progress.latest.cost < revived_at - progress.rounding(progress.latest)
                if changed is None and estimate.rank < start.rank and gained:
                    revived_at = progress.latest.cost
                    with monitor.in_time():
                        changed = active_set.revived(problem, estimate, start.rank, self.run.rng)
                if changed is None:
                    break
                estimate = changed
                if not monitor.resume(after=STUCK):
                    cost = Evaluation(problem, estimate).value
                    break
            if monitor.converged and self._unknowns(estimate.rank) and problem.penalty.zero_radius:
                # It stopped before the components that are on their way to zero had got there.
                here = Evaluation(problem, estimate)
                if smaller := active_set.pruned(here, progress.rounding(progress.latest)):
                    estimate, cost = smaller, Evaluation(problem, smaller).value
        if estimate.rank < start.rank:
            estimate = estimate.extended(*problem.observations.zeros(start.rank - estimate.rank))
        return Fit(problem, estimate, cost, monitor)

    @property
    def _has_edge(self) -> bool:
        kind = self.run.manifold
        return kind.holds_every_matrix and not kind.free_factors and has_kink(self.problem)

    def _unknowns(self, rank: int) -> int:
        """How many the noise moves, or 0 if the descent is to go on to its last digits."""
        problem = self.problem
        if not (self.run.to_noise and self.settle and problem.penalty is not None):
            return 0
        return min((rank + problem.offsets) * sum(problem.shape), problem.observations.count)

    def _objective(self, start: Estimate, recent: Recent) -> Any:
        """A Hessian is best on the quotient, except where the rank may drop: there it needs the
        penalty's relaxed form."""
        problem, kind = self.problem, self.run.manifold
        if self.any_point and kind is Factored and is_small(problem, start.rank):
            return SmallObjective(problem, start.rank)
        if self.second_order and problem.penalty is not None and kind.free_factors:
            problem = problem.but(penalty=problem.penalty.relaxed())
        return Objective(problem, kind, start, not self.second_order, recent)

    def _cost(self, local: Local) -> float:
        """With the penalty itself, in place of its relaxed form."""
        problem, here = self.problem, local.evaluation.full
        if here.problem.penalty is problem.penalty or self.monitor.budget.silent:
            return local.cost
        penalty = problem.penalty.value(*here.estimate.pair)
        return here.misfit.value + problem.penalty_scale * penalty

    def _first_digits(self, start: Estimate, recent: Recent) -> Estimate:
        """`start`, or where a descent from it in single precision ends, if that pays."""
        run, monitor = self.run, self.monitor
        if not self.any_point or run.manifold is not Factored or run.budget.silent:
            return start
        if (problem := precision.in_single(self.problem, start, start.rank)) is None:
            return start
        objective = Objective(problem, Factored, rounded := start.astype(np.float32), True, recent)

        def is_fine(local: Local) -> bool:
            visible = _VISIBLE * math.sqrt(2 * abs(local.cost))
            return not local.gradient_norm > max(precision.FINEST * objective.scale, visible)

        if is_fine(first := objective.at(objective.point(rounded))):
            return start
        progress = Progress(objective, first, monitor, self.settle, self._unknowns(start.rank))
        if not progress.finished:
            with monitor.in_time():
                self.descend(objective, progress, lambda new: progress.accept(new) or is_fine(new))
        # Double precision records the last point again, and has the last word.
        moved = len(monitor.steps) > 1
        monitor.steps.pop()
        monitor.stop(run.budget.spent)
        return progress.latest.evaluation.estimate.astype(np.float64) if moved else start

    def _at_rank(self, start: Estimate, recent: Recent) -> tuple[Progress, Estimate | None]:
        """Descend to the end, or until there is a better estimate of a lower rank."""
        objective = self._objective(start, recent)
        first = objective.at(objective.point(start))
        progress = Progress(objective, first, self.monitor, self.settle, self._unknowns(start.rank))
        del first  # it may hold per-entry vectors
        smaller = None

        def is_pruned() -> bool:
            nonlocal smaller
            here = progress.latest
            smaller = active_set.pruned(here.evaluation.full, progress.rounding(here))
            return smaller is not None

        def accept(local: Local) -> bool:
            progress.accept(local)
            return is_pruned() or progress.finished

        with self.monitor.in_time():
            if self._has_edge:
                if not (is_pruned() or progress.finished):
                    self.descend(objective, progress, accept)
            elif not progress.finished:
                self.descend(objective, progress, progress.accept)
                stuck = self.monitor.reason == STUCK and self.run.manifold.free_factors
                if stuck and has_kink(objective.problem):
                    is_pruned()  # even in free factors, rounding shows the kink in the end
        return progress, smaller
