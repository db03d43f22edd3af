"""A stock pymanopt optimizer as an inner solver.

Those optimizers try a first step of length 1, have absolute tolerances and take no callback. So
each run sees the problem in units where the gradient and a good step both have length 1, and is
watched through its requests for the gradient, which come at accepted iterates.
"""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymanopt
from pymanopt.optimizers import NelderMead, ParticleSwarm

from manilr.problems.estimate import Estimate
from manilr.problems.objective import Local, remembering
from manilr.problems.terms import Terms
from manilr.solvers.base import Fit, Run, Solver
from manilr.solvers.riemannian.progress import Progress
from manilr.solvers.riemannian.stage import Stage, descended
from manilr.solvers.stopping import Monitor, default_tol


class _Finished(Exception):
    pass


class _Stretched:
    """`manifold`, with lengths in multiples of `unit`."""

    point_layout = 1  # pymanopt then hands each point over whole

    def __init__(self, manifold: Any, unit: float) -> None:
        self._manifold, self._unit = manifold, unit

    def __getattr__(self, name: str) -> Any:
        return getattr(self._manifold, name)

    def inner_product(self, point: Any, first: Any, second: Any) -> float:
        return self._manifold.inner_product(point, first, second) / self._unit**2

    def norm(self, point: Any, vector: Any) -> float:
        return self._manifold.norm(point, vector) / self._unit


def _in_natural_units(at: Any, progress: Progress, accept: Any) -> pymanopt.Problem:
    start: Local = progress.latest
    size = start.inner(start.gradient, start.gradient)
    length = start.step(-start.gradient, -size) or 1.0
    manifold: Any = _Stretched(start.manifold, length * size**0.5)
    function = pymanopt.function.numpy(start.manifold)

    def cost(point: Any) -> float:
        value = at(point).cost / (length * size)
        return value if np.isfinite(value) else np.inf  # pymanopt would accept a NaN

    def gradient(point: Any) -> Any:
        local = at(point)
        if local.cost < progress.latest.cost and accept(local):
            raise _Finished
        return length * local.gradient

    return pymanopt.Problem(
        manifold,
        function(cost),
        riemannian_gradient=function(gradient),
        riemannian_hessian=function(lambda point, vector: length * at(point).hessian(vector)),
        preconditioner=lambda point, vector: at(point).precondition(vector) / length,
    )


class Stock(Solver):
    """Restarts the optimizer until our tolerance is met, or one of its own limits is."""

    def __init__(self, optimizer: Any) -> None:
        if isinstance(optimizer, NelderMead | ParticleSwarm):
            raise ValueError(
                f"{type(optimizer).__name__} moves a population of points and cannot be "
                "warm-started. Use a pymanopt optimizer that follows the gradient."
            )
        self.name, self._optimizer = type(optimizer).__name__, copy.copy(optimizer)
        self._optimizer._verbosity = 0  # a library does not print

    def _monitor(self, run: Run, eps: float) -> Monitor:
        return run.monitor(self.name, default_tol(eps), 5000)

    def descend(self, objective: Any, point: Any, run: Run) -> tuple[Local, Monitor]:
        """As `minimise`, on an objective that is not a low-rank problem."""
        monitor = self._monitor(run, objective.eps)
        descend = partial(self._descend, monitor)
        return descended(descend, objective, point, monitor, run.tol is None), monitor

    def minimise(self, problem: Terms, start: Estimate, run: Run) -> Fit:
        monitor = self._monitor(run, float(np.finfo(problem.observations.dtype).eps))
        descend = partial(self._descend, monitor)
        stage = Stage(problem, run, monitor, descend, second_order=True, settle=run.tol is None)
        return stage.minimise(start)

    def _descend(
        self, monitor: Monitor, objective: Any, progress: Progress, accept: Callable[[Local], bool]
    ) -> None:
        at = remembering(objective.at, progress.latest)
        while True:
            before = progress.latest
            try:
                problem = _in_natural_units(at, progress, accept)
                outcome = self._optimizer.run(problem, initial_point=before.point)
            except _Finished:
                return
            except ZeroDivisionError:  # its line search divides by the length of a zero direction
                pass
            else:
                last, why = at(outcome.point), outcome.stopping_criterion
                if last.cost < progress.latest.cost and accept(last):
                    return
                if " max " in why:
                    return monitor.stop(f"the optimizer's own limit was reached ({why})")
            if progress.latest is before:
                return progress.give_up()
