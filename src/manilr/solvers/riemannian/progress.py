"""When a descent has converged: the stopping rule, applied on the problem's own scale."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from manilr.problems.cost import Evaluation
from manilr.problems.objective import Local
from manilr.solvers.stopping import Monitor

# Without a tolerance from the user, a fit is also done when the step that is left is this small
# beside the residual that is left. On noisy data, more digits would say nothing.
_SETTLED = 1e-6
# For predictions, it is enough that it is this small beside the error that the noise causes.
_NEGLIGIBLE = 1e-2
_PATIENCE = 30  # steps that lower neither the cost nor the gradient
STUCK, FLAT = "no step lowers the cost", "the cost is flat to rounding error"
UNBOUNDED = "the cost seems unbounded below, since it falls as the point runs off to infinity"
# A point has run off when its start is far below its rounding error: by eps to this power.
_LOST = 1.25


def _norms(point: Any) -> Iterator[float]:
    """Of each array that a point holds."""
    if isinstance(point, tuple | list):
        for item in point:
            yield from _norms(item)
    else:
        yield float(np.linalg.norm(np.ravel(point)))


class Horizon:
    """Tells when a descent has run off to infinity, before anything overflows."""

    def __init__(self, start: Any, eps: float) -> None:
        self._start, self._share = start, eps**_LOST

    def passed(self, point: Any, cost: float) -> bool:
        if not cost < 0:
            return False
        size, first = max(_norms(point)), max(_norms(self._start))
        if not first:  # a start at zero has no size to compare with
            self._start = point
        return cost == -math.inf or 0 < first < self._share * size


def _noise_variance(here: Evaluation) -> float:
    """Twice the misfit of an entry, or Pearson's dispersion if that is less: the first may hold
    constants and outliers, and the second does not know the weights."""
    problem, data = here.problem, here.problem.observations
    targets = data.residual_sample(*data.zeros())
    predictions = targets - data.residual_sample(*here.estimate.whole)
    slopes = here.loss.slope(predictions, targets).astype(np.float64)
    dispersion = float(np.mean(slopes**2)) / problem.stiffness
    dispersion *= data.total / data.count if data.entrywise else 1.0
    return min(2 * abs(here.misfit.value - problem.floor) / data.count, dispersion)


class Progress:
    """Applies a monitor to a sequence of iterates. With `settle`, the user gave no tolerance.

    Data gives the gradient a scale. Without any, the gradient is measured against its first value,
    which a far start inflates. So there, by default, the steps must have become short as well.

    Noise moves each of a fit's `unknowns` by its own size. If their number is given, a step that is
    negligible beside that is not taken.
    """

    def __init__(
        self, objective: Any, first: Local, monitor: Monitor, settle: bool, unknowns: int = 0
    ) -> None:
        if not math.isfinite(first.cost):
            raise ValueError(
                f"The cost is {first.cost} at the starting point. Check the loss, the penalty "
                "and init; if the data is very large, scale it down."
            )
        self._energy, self._floor = objective.scale**2, objective.floor
        self.scale = objective.scale or first.gradient_norm or 1.0
        self.latest = first
        self.is_flat = False  # whether the gradient has been within the tolerance
        self._monitor, self._rank, self._eps = monitor, objective.rank, objective.eps
        self._lenient = settle
        self._settled = max(_SETTLED, 100 * objective.eps) if settle and self._energy else 0.0
        self._unknowns, self._variance = unknowns, math.inf
        self._needs_rest = settle and not self._energy
        self._first_size = max(_norms(first.point)) if self._needs_rest else 0.0
        self._lowest, self._idle = (first.cost, first.gradient_norm), 0
        self._horizon = Horizon(first.point, objective.eps)
        self.finished = self._record(moved=False, at_rest=True)

    def rounding(self, local: Local) -> float:
        """Changes in the cost below this cannot be trusted."""
        return 10 * self._eps * (abs(local.cost) + self._energy)

    def _is_lost_in_noise(self, norm: float) -> bool:
        if not self._unknowns:
            return False
        least = (norm / _NEGLIGIBLE) ** 2 / self._unknowns
        if least <= self._variance:  # it falls as the fit improves, so look again
            self._variance = _noise_variance(self.latest.evaluation.full)
        return least <= self._variance

    def _record(self, moved: bool, at_rest: bool, inner: int = 0) -> bool:
        cost, norm, monitor = self.latest.cost, self.latest.gradient_norm, self._monitor
        residual = min(math.sqrt(2 * abs(cost - self._floor)), self.scale)
        flat = norm <= max(monitor.tol * self.scale, self._settled * residual)
        flat = flat or self._is_lost_in_noise(norm)
        self.is_flat = self.is_flat or flat
        met = flat and (at_rest or not norm)
        return monitor.done(
            cost, norm / self.scale, self._rank, met=met, moved=moved, inner_iterations=inner
        )

    def _is_short(self, before: Local, after: Local) -> bool:
        """Whether a step was negligible beside the point, or beside the start if that is zero.

        A step to the minimum along a line lowers the cost by half its length times the slope.
        """
        decrease = abs(before.cost - after.cost) - self.rounding(after)
        length = max(_SETTLED * min(_norms(after.point)), self._eps * self._first_size)
        return 2 * decrease <= length * before.inner(before.gradient, before.gradient) ** 0.5

    def accept(self, local: Local) -> bool:
        """Take `local` as the next iterate, and say whether to stop."""
        if self._horizon.passed(local.point, local.cost):
            self._monitor.abandon(UNBOUNDED)
            self.finished = True
            return True
        at_rest = not self._needs_rest or self._is_short(self.latest, local)
        cost, norm = self._lowest
        improved = local.cost < cost - self.rounding(local)
        improved = local.gradient_norm < 0.99 * norm or improved
        if improved:
            self._lowest = min(cost, local.cost), min(norm, local.gradient_norm)
        inner = self.latest.hessian_products
        self.latest, self._idle = local, 0 if improved else self._idle + 1
        self.finished = self._record(moved=True, at_rest=at_rest, inner=inner)
        if not self.finished and self._idle >= _PATIENCE:
            self.give_up()
        return self.finished

    def give_up(self) -> None:
        """No step helps. By default that is convergence, if rounding hides what is left."""
        hidden = self.is_flat or self.latest.gradient_norm**2 <= 10 * self.rounding(self.latest)
        hidden = hidden or (not self._energy and self._idle >= _PATIENCE)
        hidden = hidden and self.latest.gradient_norm <= self.scale  # not running off to infinity
        why = FLAT if hidden else STUCK
        self._monitor.stop(why, converged=hidden and self._lenient)
        self.finished = True
