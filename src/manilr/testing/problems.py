"""`check_problem`: a whole problem's derivatives on its manifold, against finite differences."""

from typing import Any

import numpy as np
import pymanopt

from manilr import manifolds
from manilr.losses import Squared
from manilr.penalties.sums import total
from manilr.problems.objective import Local, Objective
from manilr.problems.terms import Terms
from manilr.solvers.riemannian.foreign import Foreign
from manilr.strategy.start import Start
from manilr.support.checks import check_rank
from manilr.support.types import Vector
from manilr.testing.verdict import Verdict, expect, expect_close

# Shares of the point's size. A derivative passes if the difference over any of them confirms it.
_STEPS = 10.0 ** -np.arange(1, 8)
_NUDGE = 0.3  # how far the point is from the start, which may be stationary


def check_problem(
    problem: Any, rank: int = 2, *, manifold: Any = "auto", point: Any = None
) -> None:
    """Check that a problem's cost, gradient, Hessian and preconditioner agree with each other.

    Of a problem with non-smooth terms, it checks the smooth ones and the constraints' functions.

    Parameters
    ----------
    problem : Problem or pymanopt.Problem
    rank : int, default 2
    manifold : str or class, default "auto"
        As for `solve`. A pymanopt problem has its own.
    point : optional
        Where to check a pymanopt problem. The default is a random point.

    Raises
    ------
    AssertionError
        With one line for each property that fails.

    Examples
    --------
    >>> import manilr
    >>> data = manilr.datasets.make_low_rank((30, 20), 2, noise=0.1, random_state=0).data
    >>> check_problem(manilr.Problem(data, loss="cauchy", penalty="smooth"), manifold="stiefel")
    """
    verdict, rng = Verdict(problem), np.random.default_rng(0)
    if isinstance(problem, pymanopt.Problem):
        space, objective = problem.manifold, Foreign(problem)
        point = space.random_point() if point is None else point
        first, second = (space.random_tangent_vector(point) for _ in range(2))
        _check_derivatives(verdict, objective, point, first, second)
    elif isinstance(problem, Terms):
        kind = manifolds.resolve(manifold)
        _check_declared(verdict, problem.but(manifold=kind), check_rank(rank, problem.shape), rng)
    else:
        raise TypeError(f"problem must be a manilr.Problem or a pymanopt.Problem, not {problem!r}.")
    verdict.deliver()


def _check_declared(verdict: Verdict, problem: Terms, rank: int, rng: np.random.Generator) -> None:
    with verdict.that("its terms and constraints are sound, and suit the manifold"):
        problem.check(problem.manifold, rank)
    verdict.deliver()
    summands = problem.penalty.summands if problem.penalty else []
    problem = problem.but(penalty=total(term for term in summands if term.smooth))
    if not problem.loss.smooth:  # the ALM loop leaves least squares in its place
        problem = problem.but(loss=Squared())

    def like(arrays: Any) -> Vector:
        return Vector(
            (np.abs(x).mean() or 1) * rng.standard_normal(x.shape, x.dtype) for x in arrays
        )

    start = Start(problem, rng).at_rank(rank)
    start = start.with_factors(*(Vector(start.pair) + _NUDGE * like(start.pair)))
    objective = Objective(problem, problem.manifold, start)
    space, point = objective.manifold, objective.point(start)
    first, second = (space.projection(point, like(space.factors(point))) for _ in range(2))
    _check_derivatives(verdict, objective, point, first, second)


def _check_derivatives(
    verdict: Verdict, objective: Any, point: Any, first: Any, second: Any
) -> None:
    tol = objective.eps**0.25  # well above what rounding leaves in a difference
    with verdict.that("the cost and its gradient are finite"):
        here = objective.at(point)
        expect(np.isfinite(here.cost), f"the cost is {here.cost}")
        expect(np.isfinite(here.inner(here.gradient, here.gradient)), "the gradient is not")
    verdict.deliver()
    space = here.manifold
    root = max(space.dim, 1) ** 0.5  # by which a product with a random direction falls short

    def norm(vector: Any) -> float:
        return here.inner(vector, vector) ** 0.5

    def moved(t: float) -> Local:
        return objective.at(space.retraction(point, float(t) * first))

    def steepness(t: float) -> float:
        there = moved(t)
        return there.inner(there.gradient, there.gradient)

    def expect_among(found: float, differences: list[float], scale: float) -> None:
        errors = np.nan_to_num(np.abs(np.subtract(differences, found)), nan=np.inf)
        expect_close(found, differences[int(np.argmin(errors))], tol, scale)

    with verdict.that("the gradient is the derivative of the cost"):
        slopes = [(moved(t).cost - moved(-t).cost) / (2 * t) for t in _STEPS]
        steep = norm(here.gradient)
        expect_among(here.inner(here.gradient, first), slopes, steep * norm(first) / root)
    verdict.deliver()
    with verdict.that("the preconditioner is symmetric and positive"):
        a, b = here.precondition(first), here.precondition(second)
        expect(here.inner(a, first) > 0, "it is not positive along a random direction")
        expect_close(
            here.inner(a, second), here.inner(first, b), tol, norm(a) * norm(second) / root
        )
    with verdict.that("the Hessian is the derivative of the gradient"):
        image = here.hessian(first)
        if getattr(objective, "has_hessian", True):  # or it would be a difference itself
            # That of the gradient's squared norm needs no transport, and suits any retraction.
            slopes = [(steepness(t) - steepness(-t)) / (4 * t) for t in _STEPS]
            expect_among(here.inner(image, here.gradient), slopes, norm(image) * steep / root)
            with verdict.that("the Hessian is symmetric"):
                wanted = here.inner(first, here.hessian(second))
                expect_close(
                    here.inner(image, second), wanted, tol, norm(image) * norm(second) / root
                )
