"""When the ALM loop changes mu. Each rule sees the turns so far, and returns the next 1 / mu."""

import math
from collections.abc import Callable
from typing import NamedTuple

_WINDOW = 8
_PROPORTION = 10  # of stationarity to feasibility, whose tolerance is the tighter


class Turn(NamedTuple):
    """One turn of the loop. All but the last two are relative.

    `lag` is how far X was from its inner minimum, in the units of `feasibility`. `least` is the
    step below which typical residuals would count as outliers.
    """

    feasibility: float
    stationarity: float
    lag: float
    step: float
    least: float


Schedule = Callable[[list[Turn], float], float]


def geometric(turns: list[Turn], growth: float) -> float:
    return turns[-1].step / growth


def on_stall(turns: list[Turn], growth: float) -> float:
    stalled = len(turns) > 1 and turns[-1].feasibility > 0.99 * turns[-2].feasibility
    return turns[-1].step / growth if stalled else turns[-1].step


def _hastened(turns: list[Turn], growth: float) -> float:
    """More than `growth` while the violation falls faster than that and X is gaining on it."""
    if len(turns) < 3 or not 0 < turns[-1].stationarity < 0.8 * turns[-3].stationarity:
        return growth
    fall = math.sqrt(turns[-3].feasibility / (turns[-1].feasibility or math.inf))
    return min(max(fall**0.75, growth), growth**2.5)


class Balanced:
    """A sprint, and then balance.

    When the data is exactly low-rank plus sparse, geometric growth ends in a few dozen turns. It
    only has to wait whenever X falls behind. On other data it would freeze X short of the
    minimum. So once the violation stops falling, mu is set from time to time to keep the two
    residuals in proportion, as in OSQP.
    """

    def __init__(self) -> None:
        self._sprint_ended = 0

    def __call__(self, turns: list[Turn], growth: float) -> float:
        now = turns[-1]
        if not self._sprint_ended:
            frozen = now.lag > 10 * now.feasibility
            stalled = len(turns) > 1.5 * _WINDOW and (
                now.feasibility > 0.7 * turns[-1 - _WINDOW].feasibility
            )
            if stalled or (frozen and len(turns) > _WINDOW):
                self._sprint_ended = len(turns)
            elif now.lag > 3 * now.feasibility:
                return now.step
            else:
                return min(now.step, max(now.step / _hastened(turns, growth), now.least))
        if (len(turns) - self._sprint_ended) % _WINDOW:
            return now.step
        recent = turns[-_WINDOW // 2 :]
        feasibility = sum(turn.feasibility for turn in recent)
        imbalance = sum(turn.stationarity for turn in recent) / (
            _PROPORTION * feasibility or 1e-300
        )
        if 1 / 3 < imbalance < 3:
            return now.step
        return now.step * min(max(math.sqrt(imbalance), 0.25), 10)


SCHEDULES: dict[str, Callable[[], Schedule]] = {
    "balanced": Balanced,
    "geometric": lambda: geometric,
    "feasibility": lambda: on_stall,
}
