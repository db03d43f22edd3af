"""A stock pymanopt optimizer as an inner solver.

Those optimizers try a first step of length 1, have absolute tolerances and take no callback. So
each run sees the problem in units where the gradient and a good step both have length 1, and is
watched through its requests for the gradient, which come at accepted iterates.
"""

import copy
from typing import Any

import numpy as np
import pymanopt
from pymanopt.optimizers import NelderMead, ParticleSwarm

from manilr.problems.estimate import Estimate
from manilr.problems.objective import Local, remembering
from manilr.problems.terms import Terms
from manilr.solvers.base import Fit, Run, Solver
from manilr.solvers.riemannian.descent import Progress, fit_of, objective_for
from manilr.solvers.stopping import default_tol


class _Finished(Exception):
    pass


class _Stretched:
    """`manifold`, with lengths in multiples of `unit`."""

    def __init__(self, manifold: Any, unit: float) -> None:
        self._manifold, self._unit = manifold, unit

    def __getattr__(self, name: str) -> Any:
        return getattr(self._manifold, name)

    def inner_product(self, point: Any, first: Any, second: Any) -> float:
        return self._manifold.inner_product(point, first, second) / self._unit**2

    def norm(self, point: Any, vector: Any) -> float:
        return self._manifold.norm(point, vector) / self._unit


def _in_natural_units(at: Any, progress: Progress) -> pymanopt.Problem:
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
        if local.cost < progress.latest.cost and progress.accept(local):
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
        self._optimizer = copy.copy(optimizer)
        self._optimizer._verbosity = 0  # a library does not print

    def minimise(self, problem: Terms, start: Estimate, run: Run) -> Fit:
        objective = objective_for(problem, start, run, second_order=True)
        monitor = run.monitor(type(self._optimizer).__name__, default_tol(objective.eps), 5000)
        at = remembering(objective.at)
        with np.errstate(all="ignore"):
            progress = Progress(objective, at(objective.point(start)), monitor, run.tol is None)
            while not progress.finished:
                self._run_once(at, progress, monitor)
        return fit_of(problem, objective, progress.latest, monitor)

    def _run_once(self, at: Any, progress: Progress, monitor: Any) -> None:
        before = progress.latest
        try:
            outcome = self._optimizer.run(
                _in_natural_units(at, progress), initial_point=before.point
            )
        except _Finished:
            return
        except ZeroDivisionError:  # its line search divides by the length of a zero direction
            if progress.latest is before:
                progress.give_up()
            return
        last = at(outcome.point)
        if last.cost < progress.latest.cost and progress.accept(last):
            return
        if " max " in outcome.stopping_criterion:
            monitor.stop(f"the optimizer's own limit was reached ({outcome.stopping_criterion})")
            progress.finished = True
        elif progress.latest is before:
            progress.give_up()
