"""The kink that a penalty such as the nuclear norm has where a singular value reaches zero.

Free factors pass through it smoothly, because a singular value is there a product of two lengths.
On the other manifolds it is an edge, at which the steps of every component shrink to nothing. So
a component that is heading for zero is removed, and the descent goes on at the lower rank. That
is the minimum only if the gradient has no singular value above the penalty's radius outside the
spans that are left. Any that it has become components again. Both moves lower the cost.
"""

from typing import Any

import numpy as np

from manilr.kernels import linalg
from manilr.problems.cost import Evaluation
from manilr.problems.estimate import Estimate
from manilr.problems.krylov import SPARE, top_eigenpairs
from manilr.problems.terms import Terms
from manilr.support.types import Array, dot

_DEPTH = 8  # of the Krylov space: it finds the edge of a spectrum of noise to about a thousandth
_MOST_REVIVED = 16  # at a time, which bounds the memory of that space
_SHORTENINGS = (1, 1 / 4, 1 / 16)  # of new components, which thin sampling overstates


def has_kink(problem: Terms) -> bool:
    penalised = problem.penalty is not None and problem.penalty.zero_radius > 0
    return penalised and problem.invariant and problem.observations.count > 0


def _negligible(values: Array, dtype: Any) -> float:
    """A singular value below this changes the cost by no more than rounding does."""
    return float(np.finfo(dtype).eps ** 0.5 * values[0])


def without_zeros(estimate: Estimate) -> Estimate:
    """At a component that is zero, the penalty's gradient has no meaning."""
    values = estimate.singular_values()
    rank = max(int(np.count_nonzero(values > _negligible(values, estimate.left.dtype))), 1)
    return estimate if rank == estimate.rank else estimate.leading(rank)


def pruned(here: Evaluation, rounding: float) -> Estimate | None:
    """The estimate without the components that a proximal gradient step would set to zero, if
    there are any, and it is no worse. A manifold needs one component, so the largest stays."""
    problem, (left, right) = here.problem, here.estimate.pair
    a, b, values = linalg.gauge(left, right)
    slopes = np.diag(a.T @ (left.T @ here.gradient[0]) @ b) / values  # in each singular value
    alive = values > np.maximum(slopes / problem.cell_curvature, _negligible(values, left.dtype))
    alive[0] = True
    if alive.all():
        return None
    # A ridge that differs between the sides shares the scale out unevenly.
    ratio = 1.0 if problem.invariant else (dot(left, left) / (dot(right, right) or 1)) ** 0.25 or 1
    left, right = linalg.balanced(left, right)
    kept = left[:, alive] * ratio, right[:, alive] / ratio
    smaller = here.estimate.with_factors(*map(np.ascontiguousarray, kept))
    return smaller if Evaluation(problem, smaller).value <= here.value + rounding else None


def revived(
    problem: Terms, estimate: Estimate, most: int, rng: np.random.Generator
) -> Estimate | None:
    """The estimate with new components, up to the rank `most`, if any lower the cost."""
    bases, rank = [linalg.qr(factor)[0] for factor in estimate.pair], estimate.rank

    def product(side: int, by: Array) -> Array:
        """With the gradient in the matrix, of every term. It shows in a component's zero half."""
        halves = list(problem.observations.zeros(by.shape[1]))
        halves[1 - side] = linalg.reject(bases[1 - side], by)
        gradient = Evaluation(problem, estimate.extended(*halves)).gradient[side]
        return linalg.reject(bases[side], gradient[:, rank:])

    room, n = min(most - rank, _MOST_REVIVED), problem.shape[1]
    width = min(room + SPARE, min(problem.shape) - rank)
    radius = problem.penalty_scale * problem.penalty.zero_radius
    block = rng.standard_normal((n, width), dtype=estimate.right.dtype)
    squares, right = top_eigenpairs(lambda v: product(1, product(0, v) / radius), block, _DEPTH)
    count = min(int(np.count_nonzero(squares > radius)), room)
    if not count:
        return None
    values, right = np.sqrt(squares[:count] * radius), right[:, :count]
    left, cost = -product(0, right) / values, Evaluation(problem, estimate).value
    for share in _SHORTENINGS:
        root = np.sqrt(share * (values - radius) / problem.cell_curvature)
        larger = estimate.extended(left * root, right * root)
        if Evaluation(problem, larger).value < cost:
            return larger
    return None
