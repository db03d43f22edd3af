"""A linear cost on the elliptope, such as the relaxation of Max-Cut, one row at a time.

With the others held, the best unit row is minus its gradient, normalised. That is the mixing method
of Wang, Chang and Kolter. Each row here goes past that point, as in over-relaxation, by a factor
that rises towards 2 as Nesterov's momentum does. Any factor below 2 lowers the cost.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from manilr.kernels import mixing
from manilr.manifolds import Elliptope
from manilr.problems.cost import Evaluation
from manilr.problems.estimate import Estimate
from manilr.problems.symmetric import is_linear
from manilr.problems.terms import Terms
from manilr.solvers.base import Fit, Run, Solver
from manilr.solvers.riemannian.conjugate_gradient import ConjugateGradient
from manilr.solvers.stopping import default_tol

_MOST_SWEEPS = 20_000
_DAMPING = 6  # sweep k has the factor 2 - 6 / (k + 6), which is a friction of about 3 / k
# These minima are often degenerate. The excess cost then falls as 1 / k**2, and the gradient far
# too slowly to stop by. The last quarter of the sweeps gains about the excess that is left.
# That is compared with the whole gain, or for a warm start with a small share of the possible one.
_RECENT, _NEGLIGIBLE, _LEAST_GAIN = 0.25, 1e-7, 1e-3


@dataclass(frozen=True)
class Mixing(Solver):
    name = "mixing"

    @staticmethod
    def suits(problem: Terms) -> bool:
        plain = problem.smooth and problem.penalty is None and not problem.offsets
        return plain and hasattr(problem.observations, "summed") and is_linear(problem)

    def minimise(self, problem: Terms, start: Estimate, run: Run) -> Fit:
        if not self.suits(problem):  # a route may add a penalty to the problem it was chosen for
            return ConjugateGradient().minimise(problem, start, run)
        data = problem.observations
        y = Elliptope(problem.shape, start.rank).from_factors(*start.pair)
        y = np.array(y, np.float64, order="C")
        at_zero: Any = data.misfit(problem.loss, *data.zeros(1))
        slopes = scipy.sparse.csr_array(at_zero.matrix, dtype=np.float64)
        upper = scipy.sparse.triu(slopes + slopes.T, 1)
        matrix = scipy.sparse.csr_array(upper + upper.T)
        arrays = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data
        size = float(np.abs(upper.data).sum()) or 1.0  # the most by which the cost can fall
        costs = [at_zero.value + slopes.trace() + float(np.vdot(y, matrix @ y)) / 2]
        monitor = run.monitor(self.name, default_tol(float(np.finfo(float).eps)), _MOST_SWEEPS)
        while not monitor.reason:
            decrease, square = mixing.sweep(*arrays, y, 2 - _DAMPING / (monitor.taken + _DAMPING))
            costs.append(costs[-1] - decrease)
            norm, then = math.sqrt(square / size), costs[int((1 - _RECENT) * monitor.taken)]
            gain = max(costs[0] - costs[-1], _LEAST_GAIN * size)
            settled = run.tol is None and then - costs[-1] <= _NEGLIGIBLE * gain
            monitor.done(costs[-1], norm, start.rank, met=settled or norm <= monitor.tol)
        y = y.astype(data.dtype, copy=False)
        estimate = Estimate(y, y)
        return Fit(problem, estimate, Evaluation(problem, estimate).value, monitor)
