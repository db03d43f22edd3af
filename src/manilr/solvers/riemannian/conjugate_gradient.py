"""Preconditioned Riemannian conjugate gradients, with the Polak-Ribiere-plus rule."""

from collections.abc import Callable, Iterator
from typing import Any

from manilr.problems.objective import Local
from manilr.solvers.riemannian.descent import RiemannianSolver
from manilr.solvers.riemannian.linesearch import LineSearch


class ConjugateGradient(RiemannianSolver):
    """Conjugate gradients: the fastest solver for most problems. ``solver="cg"``.

    It takes the parameters of `RiemannianSolver`.
    """

    name = "cg"
    _any_point = True

    def iterate(self, at: Callable[[Any], Local], start: Local, rounding: float) -> Iterator[Local]:
        search, here, beta = LineSearch(at, rounding), start, 0.0
        direction, slope = -here.preconditioned_gradient, -(here.gradient_norm**2)
        del start  # it may hold per-entry vectors
        while True:
            found = search(here, direction, slope) if slope < 0 else None
            if found is None:
                if beta == 0:
                    return
                direction, slope, beta = -here.preconditioned_gradient, -(here.gradient_norm**2), 0
                continue
            there, carried, _, slope = found
            del found
            yield there
            previous = there.manifold.transport(
                here.point, there.point, here.preconditioned_gradient
            )
            change = there.gradient_norm**2 - there.inner(there.gradient, previous)
            beta = max(change / here.gradient_norm**2, 0.0)
            here, direction = there, beta * carried - there.preconditioned_gradient
            slope = beta * slope - there.gradient_norm**2
