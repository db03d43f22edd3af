"""When the ALM loop changes its penalty parameter. A rule sees the turns so far, and returns it."""

import math
from collections.abc import Callable
from typing import NamedTuple

# Residuals oscillate from turn to turn, so trends are judged over this many.
_WINDOW = 8
# A turn that leaves this share of the primal residual has made no progress.
_NO_PROGRESS = 0.99
# Nor has a window that leaves this share.
_NO_PROGRESS_IN_WINDOW = 0.7
# Where each turn is a real solve, it should leave no more than this share.
_FAST = 0.5
# With the gradient this many times the primal residual, the inner solver is what holds that
# residual up. At the second ratio, it holds up the whole loop.
_UNSOLVED, _FAR_UNSOLVED = 30, 300
# Growth waits while the dual residual is this many times the primal one: X has to catch up.
_BEHIND = 3
# At this ratio X will not catch up, because the penalty parameter is too large already.
_FROZEN = 10
# X is keeping up if two turns leave at most this share of its distance from stationarity.
_KEEPING_UP = 0.8
# Growth may then follow this power of the primal residual's fall. At 1 it would outrun X.
_FOLLOWING = 0.75
# It never exceeds this power of the user's growth.
_FASTEST = 2.5
# The balance that is sought, of stationarity to the primal residual, whose tolerance is tighter.
_PROPORTION = 10
# An imbalance within this factor is left alone, since each change disturbs the iteration.
_TOLERATED = 3
# The most that one rebalancing may divide and multiply by. Too large a value freezes X, which is
# worse than too small a one.
_MOST_FALL, _MOST_RISE = 10, 4


class Turn(NamedTuple):
    """One turn of the loop.

    Attributes
    ----------
    primal_residual
        The violation of the constraints, relative to the data.
    dual_residual
        The gradient of the Lagrangian over the penalty parameter, in the same units.
    stationarity
        That gradient relative to the multipliers.
    penalty_parameter
    ceiling
        The penalty parameter above which typical residuals would count as outliers.
    """

    primal_residual: float
    dual_residual: float
    stationarity: float
    penalty_parameter: float
    ceiling: float


Schedule = Callable[[list[Turn], float], float]


def geometric(turns: list[Turn], growth: float) -> float:
    return turns[-1].penalty_parameter * growth


def on_stall(turns: list[Turn], growth: float) -> float:
    now = turns[-1]
    stalled = len(turns) > 1 and now.primal_residual > _NO_PROGRESS * turns[-2].primal_residual
    return now.penalty_parameter * (growth if stalled else 1)


def on_slow_decrease(turns: list[Turn], growth: float) -> float:
    """The classical rule for accurate inner solves, whose primal residual falls at a rate that is
    proportional to the penalty parameter. A larger one than that needs only makes them harder,
    so it falls again while the inner solver is far behind."""
    now = turns[-1]
    if now.stationarity > _FAR_UNSOLVED * now.primal_residual:
        return max(now.penalty_parameter / growth, turns[0].penalty_parameter)
    slow = len(turns) > 1 and now.primal_residual > _FAST * turns[-2].primal_residual
    if slow and now.stationarity <= _UNSOLVED * now.primal_residual:
        return now.penalty_parameter * growth
    return now.penalty_parameter


def _accelerated(turns: list[Turn], growth: float) -> float:
    """More than `growth` while the primal residual falls faster than that and X keeps up."""
    if len(turns) < 3 or not 0 < turns[-1].stationarity < _KEEPING_UP * turns[-3].stationarity:
        return growth
    fall = math.sqrt(turns[-3].primal_residual / (turns[-1].primal_residual or math.inf))
    return min(max(fall**_FOLLOWING, growth), growth**_FASTEST)


def _growth_has_failed(turns: list[Turn]) -> bool:
    if len(turns) <= _WINDOW:
        return False
    now, before = turns[-1], turns[-1 - _WINDOW]
    settled = len(turns) > _WINDOW + _WINDOW // 2  # the first turns are not a fair reference
    stalled = settled and now.primal_residual > _NO_PROGRESS_IN_WINDOW * before.primal_residual
    return stalled or now.dual_residual > _FROZEN * now.primal_residual


def _grown(turns: list[Turn], growth: float) -> float:
    now = turns[-1]
    if now.dual_residual > _BEHIND * now.primal_residual:
        return now.penalty_parameter
    grown = min(now.penalty_parameter * _accelerated(turns, growth), now.ceiling)
    return max(now.penalty_parameter, grown)


def _rebalanced(turns: list[Turn]) -> float:
    recent, current = turns[-_WINDOW // 2 :], turns[-1].penalty_parameter
    primal = _PROPORTION * sum(turn.primal_residual for turn in recent)
    dual = sum(turn.stationarity for turn in recent)
    imbalance = dual / primal if primal else math.inf
    if 1 / _TOLERATED < imbalance < _TOLERATED:
        return current
    return current / min(max(math.sqrt(imbalance), 1 / _MOST_RISE), _MOST_FALL)


class Balanced:
    """Geometric growth, and then residual balancing.

    When the data is exactly low-rank plus sparse, geometric growth ends in a few dozen turns. It
    only has to wait whenever X falls behind. On other data it would freeze X short of the
    minimum. So once the primal residual stops falling, the penalty parameter is set once in a
    window to keep the two residuals in proportion, as in OSQP.
    """

    def __init__(self) -> None:
        self._growth_ended = 0

    def __call__(self, turns: list[Turn], growth: float) -> float:
        if not self._growth_ended:
            if not _growth_has_failed(turns):
                return _grown(turns, growth)
            self._growth_ended = len(turns)
        if (len(turns) - self._growth_ended) % _WINDOW:
            return turns[-1].penalty_parameter
        return _rebalanced(turns)


SCHEDULES: dict[str, Callable[[], Schedule]] = {
    "balanced": Balanced,
    "geometric": lambda: geometric,
    "feasibility": lambda: on_stall,
}
