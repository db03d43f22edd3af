"""Single precision for the first digits of a large problem, where a pass then takes about half as
long. Whoever uses it ends in double precision, so that the answer does not depend on it."""

from __future__ import annotations

import numpy as np

from manilr.problems.estimate import Estimate
from manilr.problems.terms import Terms
from manilr.support.summary import robust_scale

# Relative to the data. Single precision still has more than a digit of residuals this small.
FINEST = 3e-6
_WORTH_A_COPY = 1e6  # entries times components
# Residuals this small leave few steps before that limit, and rounding could swamp a component.
_ALREADY_FINE = 1e-3
_SAFE_SIZE = 1e6  # within this factor of 1, no square or sum of squares leaves the range
_ROUNDING = 1e-6  # a few units in the last place


def _keeps_its_digits(problem: Terms, estimate: Estimate) -> bool:
    """Whether a compiled loss loses no more than rounding, on a sample. One that vanishes at the
    data may do so by cancelling, which would show only later."""
    data, formula = problem.observations, problem.loss.as_formula()
    if formula is None or formula.numbers or data.extra_names or problem.is_least_at_the_data:
        return False
    targets = data.residual_sample(*data.zeros())
    sample = targets - data.residual_sample(*estimate.whole), targets
    double = formula.evaluate(*sample, None)
    single = formula.evaluate(*(x.astype(np.float32) for x in sample), None)
    if double is None or single is None:
        return False
    pairs = zip(single[:2], double[:2], strict=True)
    return all(np.abs(x - exact).mean() < _ROUNDING * np.abs(exact).mean() for x, exact in pairs)


def in_single(problem: Terms, estimate: Estimate, rank: int) -> Terms | None:
    """`problem` in single precision, if work at this rank from `estimate` would gain by it.

    The built-in penalties and the clipped losses lose no more digits than the data does.
    """
    data, loss, penalty = problem.observations, problem.loss, problem.penalty
    if data.dtype == np.float32 or data.count * rank < _WORTH_A_COPY:
        return None
    known = loss.cap is not None if loss.smooth else loss.clipping(1.0) is not None
    known = known or (loss.smooth and _keeps_its_digits(problem, estimate))
    if not known or (penalty and not all(t.smooth and t.zero_radius for t in penalty.summands)):
        return None
    values = data.residual_sample(*data.zeros())
    size = robust_scale(values)
    sizes = size, np.abs(values).max(), data.total / data.count
    if not all(1 / _SAFE_SIZE < x < _SAFE_SIZE for x in sizes):
        return None
    residuals = data.residual_sample(*estimate.whole)
    if robust_scale(residuals - np.median(residuals)) < _ALREADY_FINE * size:
        return None
    single = data.in_single()
    return None if single is None else problem.but(observations=single)
