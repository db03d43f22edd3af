"""Riemannian limited-memory BFGS.

The last few steps s, and the changes y of the gradient along them, are transported to each new
point. The two-loop recursion then corrects the preconditioner, so that it maps each y to its s.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from manilr.problems.objective import Local
from manilr.solvers.riemannian.descent import RiemannianSolver
from manilr.solvers.riemannian.linesearch import LineSearch
from manilr.support.checks import check_count

_FLATNESS = 0.9  # Wolfe's condition at its usual value, which a step of 1 nearly always meets


class _Secant(NamedTuple):
    step: Any
    change: Any
    curvature: float  # their inner product where they were made, which is positive


def _newton_step(here: Local, secants: list[_Secant], scale: float) -> Any:
    """The two-loop recursion, from `scale` times the preconditioner."""
    vector, shares = -here.gradient, []
    for step, change, curvature in reversed(secants):
        shares.append(here.inner(step, vector) / curvature)
        vector = vector - shares[-1] * change
    vector = scale * here.precondition(vector)
    for (step, change, curvature), share in zip(secants, reversed(shares), strict=True):
        vector = vector + (share - here.inner(change, vector) / curvature) * step
    return vector


class LBFGS(RiemannianSolver):
    """Limited-memory BFGS: about one gradient a step, with no Hessian. ``solver="lbfgs"``.

    Parameters
    ----------
    memory : int, default 5
        The steps that it remembers. Each takes twice the memory of a point.
    **options
        The parameters of `RiemannianSolver`.
    """

    name = "lbfgs"
    _any_point = True

    def __init__(self, *, memory: int = 5, **options: Any) -> None:
        super().__init__(**options)
        self.memory = check_count(memory, "memory")

    def iterate(self, at: Callable[[Any], Local], start: Local, rounding: float) -> Iterator[Local]:
        search, here, scale = LineSearch(at, rounding, _FLATNESS), start, 1.0
        secants: list[_Secant] = []
        del start  # it may hold per-entry vectors
        while True:
            direction = _newton_step(here, secants, scale)
            slope = here.inner(here.gradient, direction)
            found = search(here, direction, slope, 1.0 if secants else None) if slope < 0 else None
            if found is None:
                if not secants:
                    return
                secants, scale = [], 1.0
                continue
            there = found.local
            yield there
            carry = partial(here.manifold.transport, here.point, there.point)
            step, change = found.length * found.direction, there.gradient - carry(here.gradient)
            curvature = there.inner(step, change)
            kept = secants[max(len(secants) + 1 - self.memory, 0) :]
            here, secants = there, [_Secant(carry(s), carry(y), c) for s, y, c in kept]
            # Only positive curvature keeps the next direction one of descent.
            if curvature > 0 and (size := here.inner(change, here.precondition(change))) > 0:
                secants.append(_Secant(step, change, curvature))
                scale = curvature / size
