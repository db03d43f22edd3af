"""Solvers by name, and the inner solver that "auto" means."""

from typing import Any

from pymanopt.optimizers.optimizer import Optimizer

from manilr.problems.terms import Terms
from manilr.solvers.base import Solver
from manilr.solvers.riemannian.conjugate_gradient import ConjugateGradient
from manilr.solvers.riemannian.gauss_newton import GaussNewton
from manilr.solvers.riemannian.lbfgs import LBFGS
from manilr.solvers.riemannian.stock import Stock
from manilr.solvers.riemannian.trust_regions import TrustRegions
from manilr.solvers.sweeps import SOR, GaussSeidel
from manilr.support.checks import is_auto
from manilr.support.registry import Registry

registry = Registry(
    "solver",
    "solvers",
    {
        "auto": ConjugateGradient,
        "cg": ConjugateGradient,
        "trust-regions": TrustRegions,
        "lbfgs": LBFGS,
        "gauss-newton": GaussNewton,
        "gauss-seidel": GaussSeidel,
        "sor": SOR,
    },
)


def inner_solver(solver: Any, problem: Terms) -> Solver:
    """The solver that a name, class or object stands for, on this problem."""
    if is_auto(solver) and problem.observations.tiled and not problem.loss.smooth:
        penalty = problem.penalty
        if penalty is None or penalty.shrink:
            return GaussSeidel()
    if is_auto(solver) and problem.loss.smooth and not problem.smooth:
        return LBFGS()  # it learns the curvature of constraints, which no preconditioner knows
    return _instance(solver)


def optimizer(solver: Any) -> Any:
    """The solver that a name, class or object stands for, on a pymanopt problem."""
    chosen = _instance(solver)
    if not hasattr(chosen, "descend"):
        raise ValueError(
            f"{type(chosen).__name__} needs a low-rank problem. On a pymanopt problem, use "
            '"cg", "trust-regions", "lbfgs" or a pymanopt optimizer.'
        )
    return chosen


def _instance(solver: Any) -> Solver:
    if isinstance(solver, str):
        solver = registry[solver]
    if isinstance(solver, type):
        solver = solver()
    if isinstance(solver, Solver):
        return solver
    if isinstance(solver, Optimizer):
        return Stock(solver)
    raise TypeError(
        f"solver must be a name, an object from manilr.solvers or a pymanopt optimizer, "
        f"not {solver!r}."
    )
