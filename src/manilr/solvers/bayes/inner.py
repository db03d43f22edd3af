"""The means' share of the bound, as a problem that any inner solver can take.

With the covariances and the offsets held, it is weighted least squares plus a quadratic in each
row of each factor: the prior, and the uncertainty of the other side's rows that it meets.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from manilr.kernels import systems
from manilr.losses import Squared
from manilr.observations import Observations
from manilr.penalties import Penalty
from manilr.problems.estimate import Estimate
from manilr.problems.terms import Terms
from manilr.result import Step, with_offsets
from manilr.solvers.base import Run, Solver
from manilr.solvers.bayes.posterior import Posterior
from manilr.support.types import Array, Pair, dot

_MOST_STEPS, _REDUCTION = 5, 0.2  # of the gradient. The variances move on, so more is wasted.


@dataclass(frozen=True, eq=False)
class RowQuadratics(Penalty):
    """The sum of  x @ A @ x / 2 - b @ x  over the rows x of both factors, with each A packed."""

    matrices: Pair
    pulls: Pair

    def value(self, left: Array, right: Array) -> float:
        pair = left, right
        return dot(self.hessian(*pair, pair), pair) / 2 - dot(self.pulls, pair)

    def gradient(self, left: Array, right: Array) -> Pair:
        first, second = self.hessian(left, right, (left, right))
        return first - self.pulls[0], second - self.pulls[1]

    def hessian(self, left: Array, right: Array, direction: Pair) -> Pair:
        first, second = map(systems.multiply, self.matrices, direction)
        return first, second

    def metric(self, left: Array, right: Array) -> Pair:
        first, second = (systems.unpack(matrices.mean(axis=0)) for matrices in self.matrices)
        return first, second

    def factor_update(self, side: int, gram: Array, product: Array, step: float) -> Array:
        inverses = systems.invert(self.matrices[side], gram, step)
        return systems.multiply(inverses, product + step * self.pulls[side])


def _scaled(values: Array, _: Any, level: Array, offset: Array | None = None) -> Any:
    return level, None if offset is None else values - offset, 0


def _for_the_factors(data: Observations, posterior: Posterior) -> Observations:
    """`data` with the noise's levels in its weights, and without the offsets."""
    pairs, offsets = [posterior.noise.pair], posterior.estimate.offsets
    if offsets:
        pairs.append(with_offsets(*data.zeros(), *offsets))
    return data if posterior.noise.even and len(pairs) == 1 else data.reweighted(_scaled, pairs)[0]


def _quadratic(data: Observations, posterior: Posterior, side: int) -> Pair:
    own, other = posterior.sides[side], posterior.sides[1 - side]
    r, size = own.rank, systems.packed_size(own.rank)
    stiffness = posterior.noise.variance * own.prior_precision()
    blur = data.sums_for(side, other.covariances)
    pulls = own.prior_centres() @ stiffness[:, :r]
    levels = own.levels.precisions[:, None]
    pulls = levels * (pulls - own.means[:, r:] @ stiffness[r:, :r]) - (
        blur[:, size:-1] if own.offsets else 0
    )
    matrices = blur[:, :size] + levels * systems.pack(stiffness[:r, :r])
    return matrices.astype(data.dtype), pulls.astype(data.dtype)


def _reduced(steps: list[Step]) -> bool:
    return steps[-1].gradient_norm <= _REDUCTION * steps[0].gradient_norm


def improved_means(
    data: Observations, posterior: Posterior, solver: Solver, run: Run
) -> tuple[Posterior, int]:
    """`posterior` after a few steps of `solver` on the means of its factors, and how many."""
    data, r = _for_the_factors(data, posterior), posterior.rank
    matrices, pulls = zip(*(_quadratic(data, posterior, side) for side in (0, 1)), strict=True)
    inverses: Any = tuple(
        side.covariances[:, : systems.packed_size(r)] / data.dtype.type(posterior.noise.variance)
        for side in posterior.sides
    )
    problem = Terms(data, Squared(), RowQuadratics(matrices, pulls), row_inverses=inverses)
    start = Estimate(*posterior.estimate.copy().pair)
    steps = Run(run.budget.nested(), run.manifold, run.rng, 0.0, _MOST_STEPS, _reduced)
    fit = solver.minimise(problem, start, steps)
    return posterior.at(posterior.estimate.with_factors(*fit.estimate.pair)), fit.monitor.taken
