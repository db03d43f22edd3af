"""`check_solver`: small problems whose answers are planted, or known in closed form."""

import warnings
from typing import Any

import numpy as np
from pymanopt.optimizers.optimizer import Optimizer

from manilr.api.solving import solve
from manilr.datasets import make_low_rank
from manilr.lowrank import LowRank
from manilr.penalties import Nuclear
from manilr.problems.problem import Problem
from manilr.result import Result
from manilr.solvers.lookup import inner_solver
from manilr.testing.verdict import Verdict, expect, expect_close

_SHAPE, _RANK, _MOST_STEPS = (36, 30), 2, 1000
_MANIFOLDS = ("factored", "fixed-rank", "stiefel", "grassmann")


def check_solver(solver: Any) -> None:
    """Check that a solver descends and converges, at any scale and inside the ALM loop.

    A Riemannian solver is also tried on every built-in manifold, and with another loss.

    Parameters
    ----------
    solver : anything that `solve` takes as its solver

    Raises
    ------
    AssertionError
        With one line for each property that fails.

    Examples
    --------
    >>> check_solver("cg")
    """
    verdict = Verdict(solver)
    planted = make_low_rank(_SHAPE, _RANK, observed=0.6, random_state=0)
    problem, truth = Problem(planted.data), planted.truth.toarray()
    chosen = inner_solver(solver, problem)
    riemannian = isinstance(chosen, Optimizer) or isinstance(solver, Optimizer)
    solver = solver if isinstance(solver, Optimizer) else chosen  # one object serves every run

    def run(problem: Problem, max_iter: int = _MOST_STEPS, **options: Any) -> Result:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the verdict says what did not converge
            return solve(problem, _RANK, solver=solver, max_iter=max_iter, **options)

    def expect_reaches(wanted: Any, problem: Problem, **options: Any) -> None:
        result = run(problem, **options)
        steps = result.history[-1].iteration
        expect(result.converged, f"it stops after {steps} steps, because {result.reason}")
        expect_close(result.matrix.toarray(), wanted, 1e-4)

    with verdict.that("its first steps lower the cost"):
        first = run(problem, max_iter=3)
        costs = [step.cost for step in first.history]
        expect(len(costs) > 1, "it takes none")
        shown = ", ".join(f"{cost:.4g}" for cost in costs)
        expect(all(cost < costs[0] for cost in costs[1:]), f"the costs are {shown}")
    verdict.deliver()
    with verdict.that("it keeps nothing from one run to the next"):
        expect_close(run(problem, max_iter=3).matrix.toarray(), first.matrix.toarray(), 1e-12)
    for manifold in _MANIFOLDS if riemannian else _MANIFOLDS[:1]:
        with verdict.that(f"it completes a matrix on the {manifold} manifold"):
            expect_reaches(truth, problem, manifold=manifold)
        verdict.deliver()
    for scale in (1e-8, 1e8):
        with verdict.that(f"it converges on data that is scaled by {scale:g}"):
            expect_reaches(scale * truth, Problem(scale * planted.data))
    with verdict.that("it converges from a start near the minimum"):
        near = LowRank(1.001 * planted.truth.left, planted.truth.right)
        expect_reaches(truth, problem, init=near)
    with verdict.that("it reaches the minimum of a penalised problem with noise"):
        noisy = truth + 0.1 * np.random.default_rng(0).standard_normal(_SHAPE)
        u, values, vt = np.linalg.svd(noisy, full_matrices=False)
        shrunk = u * np.maximum(values - 3, 0) @ vt
        expect_reaches(shrunk, Problem(noisy, penalty=Nuclear(3.0)))
    if riemannian:
        with verdict.that("it converges with a loss that is not quadratic"):
            shares = 1 / (1 + np.exp(-truth / 2))
            expect_reaches(truth / 2, Problem(shares, loss="logistic"))
    with verdict.that("it removes outliers inside the ALM loop"):
        struck = make_low_rank(_SHAPE, _RANK, outliers=0.05, random_state=0)
        expect_reaches(struck.truth.toarray(), Problem(struck.data, loss="l1"))
    verdict.deliver()
