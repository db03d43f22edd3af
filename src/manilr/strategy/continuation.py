"""Paths of nuclear penalties, each fit warm-started from the last.

A strong penalty makes the problem convex in effect and keeps thinly observed rows from running
away. Following it down reaches minima that a direct solve misses, and shows which strength
predicts best.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from manilr.penalties import Nuclear
from manilr.penalties.spectral import Logarithmic
from manilr.problems.cost import Evaluation
from manilr.problems.estimate import Estimate
from manilr.problems.terms import Terms
from manilr.result import Step
from manilr.solvers.base import Fit, Run, Solver
from manilr.solvers.riemannian import active_set
from manilr.strategy import diagnostics, semidefinite, thresholds
from manilr.strategy.spectral import gradient_norm, residual_spectrum, widest_gap
from manilr.strategy.start import Start

_KNEE = 3.0  # in units of the largest singular value that the penalty removes
_NEGLIGIBLE = 1e-3  # of the largest singular value that the penalty removes
_FAR_BELOW = 1e-2  # a ratio of singular values at which the smaller no longer disturbs the larger
_DEEPEST, _DEEPEST_IF_NOISY = 1e-8, 1e-5  # of the strongest useful penalty
_MOST_HALVINGS = 12  # of new factors, after which their product is lost in single precision
_FOLLOWING = 0.8  # of the residuals: without noise, three weaker penalties leave less than this


def _close_enough(steps: list[Step]) -> bool:
    return (
        len(steps) > 3
        and steps[-1].gradient_norm < thresholds.PATH_REDUCTION * steps[0].gradient_norm
    )


def _revived(problem: Terms, estimate: Estimate, most: int, run: Run) -> Estimate:
    """`estimate` with its dead components replaced by those that the weaker penalty admits."""
    threshold = problem.penalty.weight / problem.cell_curvature
    alive = int(np.count_nonzero(estimate.singular_values() > _NEGLIGIBLE * threshold))
    estimate = estimate.leading(alive)
    if alive >= most:
        return estimate
    # The gradient's own directions lead to the convex optimum, so that weights can be compared.
    convex = isinstance(problem.penalty, Nuclear) and not problem.manifold.equal_factors
    if convex and (larger := active_set.revived(problem, estimate, most, run.rng)):
        return larger
    spectrum = residual_spectrum(problem, estimate, min(most - alive, max(alive, 4)), run.rng)
    count = max(int(np.count_nonzero(spectrum.values > threshold)), not alive)
    values = np.maximum(spectrum.values - threshold, threshold / 20)
    left, right = replace(spectrum, values=values).factors(count)
    if not problem.least_squares:  # its curvature may grow along the way, as an exponential's does
        before = Evaluation(problem, estimate).misfit.value
        for _ in range(_MOST_HALVINGS):
            with np.errstate(all="ignore"):
                if Evaluation(problem, estimate.extended(left, right)).misfit.value <= before:
                    break
            left, right = left / 2, right / 2
    return estimate.extended(left, right)


def path(
    problem: Terms, most: int, solver: Solver, run: Run, depth: float, *, convex: bool
) -> Iterator[Fit]:
    """Rough fits under a penalty that falls from the strongest useful one to `depth` times that."""
    estimate = Start(problem, run.rng).base
    top = weight = gradient_norm(problem, estimate, run.rng)
    stage = run.but(limit=thresholds.PATH_STEPS, until=_close_enough, to_noise=False)
    while True:
        weight *= thresholds.PATH_RATIO
        knee = _KNEE * weight / problem.cell_curvature
        penalised = problem.but(penalty=Nuclear(weight) if convex else Logarithmic(weight, knee))
        fit = solver.minimise(penalised, _revived(penalised, estimate, most, run), stage)
        estimate = fit.estimate
        yield fit
        if not run.budget.claim() or weight <= depth * top:
            return


def with_blocks(problem: Terms, rank: int) -> Terms:
    """`problem` with each row's own Gram matrix as its preconditioner, where that pays."""
    entrywise = problem.observations.entrywise
    return problem.but(block_preconditioner=entrywise and diagnostics.is_thin(problem, rank))


def vanishing(problem: Terms, most: int, solver: Solver, run: Run, *, exact: bool) -> Fit:
    """The unpenalised problem, solved from the end of a path. If only an `exact` fit is of use,
    it gives up when the residuals stop following the penalty down."""
    problem = with_blocks(problem, most)
    residuals = []
    for fit in path(problem, most, solver, run, depth=_DEEPEST, convex=False):
        residuals.append(diagnostics.residual_scale(fit))
        values = fit.estimate.singular_values()
        threshold = fit.problem.penalty.weight / problem.cell_curvature
        if exact and len(residuals) > 6 and residuals[-1] > _FOLLOWING * residuals[-4]:
            if residuals[-1] > thresholds.LOOSEST_EXACT * problem.observations.summary.spread:
                return fit
            break  # it is the path's rough fits that can follow no further
        if fit.rank == most and threshold < _FAR_BELOW * values[-1]:
            break
    estimate = fit.estimate.leading(max(int(np.count_nonzero(values > threshold)), 1))
    return fit if run.budget.spent else solver.minimise(problem, estimate, run)


def _best_on_path(
    kept: Terms, held: Terms, most: int, solver: Solver, run: Run
) -> tuple[float, Fit]:
    scored: list[tuple[float, Fit]] = []
    for fit in path(kept, most, solver, run, depth=_DEEPEST_IF_NOISY, convex=True):
        score = Evaluation(held, fit.estimate).misfit.value
        scored = [(score, fit)] if not scored or score < scored[0][0] else [*scored, (score, fit)]
        if len(scored) == 3:  # two steps past the best
            break
    return scored[0]


def validated(problem: Terms, most: int, solver: Solver, run: Run, likely: int = 0) -> Fit:
    """The fit to all the data, at the strength on the path that best predicts a held-out part."""
    data, seed = problem.observations, int(run.rng.integers(2**31))
    mirrors = semidefinite.has_mirrors(problem)
    hold_out = partial(semidefinite.hold_out, data) if mirrors else data.hold_out
    kept, held = hold_out(thresholds.HELD_OUT, seed)
    if not kept.count or not held.count:
        kept = held = problem.observations
    parts = problem.but(observations=kept), problem.but(observations=held)
    score, best = _best_on_path(*parts, most, solver, run)
    # A penalty strong enough to hold noise back also biases the signal. Below a wide gap in the
    # spectrum, or at the `likely` rank, a bound may do the first without the second.
    values = best.estimate.singular_values()
    clear = widest_gap(np.maximum(values, _FAR_BELOW * values[0]), 2 * thresholds.GAP)
    for rank in sorted({clear, likely}):
        if 0 < rank < len(values) and not run.budget.spent:
            rival = _best_on_path(*parts, rank, solver, run)
            score, best = rival if rival[0] < score else (score, best)
    if not run.budget.claim():
        return replace(best, problem=problem.but(penalty=best.problem.penalty))
    # Noise's spectral norm, which the penalty has to match, grows as the root of the count.
    weight = best.problem.penalty.weight * (problem.observations.count / kept.count) ** 0.5
    return solver.minimise(problem.but(penalty=Nuclear(weight)), best.estimate, run)
