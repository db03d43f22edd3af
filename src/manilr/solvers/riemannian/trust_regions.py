"""Riemannian trust regions, with the truncated conjugate gradients of Steihaug and Toint.

The radius is measured in the preconditioner's norm, where a Newton step is about as long as the
gradient. So it starts from the gradient's norm, and follows the scale of the data.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from manilr.problems.objective import Local
from manilr.solvers.riemannian.descent import RiemannianSolver

_MOST_INNER_STEPS = 200
_MOST_REFUSALS = 40


class _Proposal(NamedTuple):
    step: Any
    length: float
    decrease: float


def _truncated_cg(
    here: Local, model: Callable[[Any], Any], radius: float, accuracy: float
) -> _Proposal:
    """Minimise the quadratic model until the residual has shrunk by `accuracy`, or to the edge."""
    residual, search = here.gradient, -here.preconditioned_gradient
    step, decrease = 0.0 * search, 0.0
    size = search_search = here.gradient_norm**2
    step_step = step_search = 0.0  # inner products in the preconditioner's norm
    for _ in range(min(_MOST_INNER_STEPS, 2 * here.manifold.dim)):
        image = model(search)
        curvature = here.inner(search, image)
        room = math.sqrt(step_search**2 + search_search * max(radius**2 - step_step, 0))
        to_edge = (room - step_search) / search_search
        alpha = min(size / curvature, to_edge) if curvature > 0 else to_edge
        step, decrease = step + alpha * search, decrease + alpha * (size - alpha * curvature / 2)
        if alpha == to_edge:
            return _Proposal(step, radius, decrease)
        step_step += alpha * (2 * step_search + alpha * search_search)
        residual = here.manifold.to_tangent_space(here.point, residual + alpha * image)
        preconditioned = here.precondition(residual)
        size, previous = here.inner(residual, preconditioned), size
        if size <= (accuracy * here.gradient_norm) ** 2:
            break
        beta = size / previous
        search = beta * search - preconditioned
        step_search = beta * (step_search + alpha * search_search)
        search_search = size + beta**2 * search_search
    return _Proposal(step, math.sqrt(step_step), decrease)


def _newton_length(here: Local) -> float:
    """Roughly. If the preconditioner does not know it, it is the length of the Cauchy step."""
    norm, search = here.gradient_norm, here.preconditioned_gradient
    if here.has_residuals:
        return norm
    curvature = abs(here.inner(search, here.hessian(search))) / norm**2
    return norm / curvature if 0 < curvature < math.inf else norm


class TrustRegions(RiemannianSolver):
    """Trust regions: few, costly steps that use the Hessian. ``solver="trust-regions"``.

    It takes the parameters of `RiemannianSolver`.
    """

    name = "trust-regions"
    second_order = True

    def _model(self, here: Local, last_cost: float) -> Callable[[Any], Any]:
        """The curvature of the quadratic model, given the cost of the iterate before."""
        return here.hessian

    def iterate(self, at: Callable[[Any], Local], start: Local, rounding: float) -> Iterator[Local]:
        here, first_norm, refusals = start, start.gradient_norm, 0
        radius, last_cost = 2 * _newton_length(here), math.inf
        del start  # it may hold per-entry vectors
        while refusals < _MOST_REFUSALS:
            accuracy = min(0.1, max(1e-3, math.sqrt(here.gradient_norm / first_norm)))
            model = self._model(here, last_cost)
            step, length, promised = _truncated_cg(here, model, radius, accuracy)
            there = at(here.manifold.retraction(here.point, step))
            agreement = (here.cost - there.cost + rounding) / (promised + rounding)
            if promised < rounding and there.gradient_norm > 2 * here.gradient_norm:
                agreement = 0.0  # the cost cannot tell, but the gradient can
            if not agreement > 0.25:
                radius = length / 4
            elif agreement > 0.75 and length == radius:
                radius *= 2.5
            refusals = 0 if agreement > 0.1 else refusals + 1
            if not refusals:
                here, last_cost = there, here.cost
                yield here
