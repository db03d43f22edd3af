"""The solver for a problem on a manifold. Neither, if the user named it, is ignored in silence.

Sweeps update the factors in closed form, and never consult the manifold. So on a manifold other
than the plain factor pairs, "auto" means a solver that steps on it.
"""

from dataclasses import replace
from typing import Any

from manilr.manifolds import Elliptope, Factored, LowRankManifold
from manilr.problems.terms import Terms
from manilr.solvers.alm.loop import ALM
from manilr.solvers.base import Solver
from manilr.solvers.mixing import Mixing
from manilr.solvers.registry import inner_solver, registry
from manilr.support.checks import is_auto, warn

__all__ = ["check_manifold_is_free", "inner_solver", "registry", "solver_for"]

_REMEDY = 'Use solver="cg" or "trust-regions".'


def solver_for(choice: Any, problem: Terms, manifold: type[LowRankManifold]) -> Solver:
    """The solver that `choice` stands for, inside the ALM loop if the problem needs that."""
    if is_auto(choice) and manifold is Elliptope and Mixing.suits(problem):
        return Mixing()
    solver: Any = _on_manifold(choice, problem, manifold)
    if solver.splits and hasattr(solver, "inner"):  # that loop, as the user set it up
        if manifold is Factored:
            return solver
        return replace(solver, inner=_on_manifold(solver.inner, problem, manifold))
    return solver if problem.smooth or solver.splits else ALM(inner=solver)


def _on_manifold(choice: Any, problem: Terms, manifold: type[LowRankManifold]) -> Solver:
    solver = inner_solver(choice, problem)
    if not solver.ignores_manifold or manifold is Factored:
        return solver
    if is_auto(choice):
        return inner_solver("cg", problem)
    if manifold in getattr(solver, "keeps_to", ()):
        return solver
    check_manifold_is_free(type(solver).__name__, manifold)
    return solver


def check_manifold_is_free(name: str, manifold: type[LowRankManifold]) -> None:
    """For a solver that updates the factors directly: refuse a manifold that is a constraint, and
    say that any other is not used."""
    where = f"the {manifold.__name__} manifold"
    if not manifold.holds_every_matrix:
        raise ValueError(f"{name} would leave {where}. {_REMEDY}")
    if manifold is not Factored:
        warn(f"{name} updates the factors directly, so {where} is not used. {_REMEDY}")
