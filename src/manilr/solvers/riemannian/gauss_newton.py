"""Damped Gauss-Newton steps: the Levenberg-Marquardt method, in its trust-region form.

The model takes the predictions as linear in the step. Unlike the Hessian it has no term in the
residuals, so it is convex wherever the loss is, and exact where the data can be fitted. Its
systems are solved by conjugate gradients, and never formed. On the Grassmann manifold this is the
damped Wiberg algorithm, which `wiberg` has with direct solves for a short side.

Where large residuals remain, as they do under a penalty, such steps converge only linearly, and
very slowly beside a nuclear norm. So once the cost has levelled off, the model is the Hessian.
"""

from collections.abc import Callable
from typing import Any

from manilr.problems.objective import Local
from manilr.solvers.riemannian.trust_regions import TrustRegions

_LEVEL = 1e-4  # a step that gains a smaller share of the cost shows that the residuals will stay


class GaussNewton(TrustRegions):
    """Damped Gauss-Newton: few steps where the residuals are small. ``solver="gauss-newton"``.

    It takes the parameters of `RiemannianSolver`. Once the cost has levelled off it takes Newton's
    steps, as it does throughout on a whole cost, which shows no residuals.
    """

    name = "gauss-newton"

    def _model(self, here: Local, last_cost: float) -> Callable[[Any], Any]:
        level = last_cost - here.cost < _LEVEL * abs(here.cost)
        return here.hessian if level else here.gauss_newton
