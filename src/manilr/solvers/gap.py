"""How far the cost of a convex problem can be above its optimum, over matrices of any rank.

The cost is  f(X) + radius * |X|_*,  where f is convex and at least f_min. Any affine function
c + <G, X> below f gives a lower bound. With t = min(1, radius / |G|_2), the nuclear norm outweighs
t <G, X> at every X, so

    optimum >= t c + (1 - t) f_min.

For a smooth f the affine function is its tangent at the result. A split term's comes from its
multipliers, which a result does not keep, so the ALM loop finds them again from there. At the
optimum the bound is exact: it is the duality gap.

On semidefinite matrices, the top eigenvalue of -G takes the place of its norm. On the elliptope no
penalty is needed: for any multipliers y,  <G, X> >= sum(y) + n * least eigenvalue of (G - diag(y)).

Offsets have no penalty to outweigh their slope. What is left of that slope is charged as if their
optimum were as far away as the offsets and the data are large.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from manilr.kernels.threads import using_threads
from manilr.losses import Loss, Squared
from manilr.manifolds.psd import PSD, Elliptope, row_products
from manilr.penalties.sums import total
from manilr.problems.cost import Evaluation
from manilr.problems.estimate import Estimate
from manilr.problems.krylov import SPARE, top_eigenpairs
from manilr.problems.symmetric import is_linear
from manilr.problems.terms import Terms
from manilr.solvers.alm.loop import ALM
from manilr.solvers.alm.split import Split
from manilr.solvers.base import Fit, Run
from manilr.solvers.registry import inner_solver
from manilr.support.checks import declares_convex, warn
from manilr.support.types import Array, dot

# A matrix by its products: `G @ by` for side 0, and `G.T @ by` for side 1.
Operator = Callable[[int, Array], Array]

_DEPTH, _RESTARTS = 8, 20  # of the Krylov space for the spectral norm
# That norm is known once its uncertainty is this share of its distance from the radius.
_SHARP = 0.1
_ROUNDING = 10  # epsilons of the sums that make up the bound
_SPARE_TURNS = 50  # beyond those of the solve, for finding its multipliers again
_LONG_STEP = 1e8  # times the last step: the split loss's target then shows its multipliers alone


class _Tangent(NamedTuple):
    """The value at `estimate` of an affine function below f, and its slopes."""

    estimate: Estimate
    value: float
    in_predictions: list[Operator]  # these also act on the offsets
    in_matrix: list[Operator]


@dataclass(frozen=True)
class _Infimum(Loss):
    loss: Any

    def value(self, prediction: Array, target: Array) -> Array:
        return self.loss.infimum(target)

    def slope(self, prediction: Array, target: Array) -> Array:
        return np.zeros_like(prediction)


def is_convex(problem: Terms) -> bool:
    """Whether it is known to be, with a nuclear norm in place of the bound on the rank."""
    penalty, manifold = problem.penalty, problem.manifold
    if penalty is not None and not penalty.convex_in_product:
        return False
    if manifold is Elliptope and problem.smooth and problem.observations.count:
        return declares_convex(problem.loss) or is_linear(problem)
    is_cone = manifold.holds_every_matrix or (manifold is PSD and problem.smooth)
    return is_cone and _radius(problem) > 0 and declares_convex(problem.loss)


def _radius(problem: Terms) -> float:
    return 0.0 if problem.penalty is None else problem.penalty.zero_radius


def _of_misfit(misfit: Any, scale: float = 1.0) -> Operator:
    return lambda side, by: scale * misfit.products(*((by, None) if side else (None, by)))[side]


def _of_array(array: Array, side: int, by: Array) -> Array:
    return (array.T if side else array) @ by


def _of_penalty(penalty: Any, estimate: Estimate, side: int, by: Array) -> Array:
    """The gradient in X shows in the zero half of a component that is added to the factors."""
    halves = [np.zeros((len(x), by.shape[1]), x.dtype) for x in estimate.pair]
    halves[1 - side] = by
    return penalty.gradient(*estimate.extended(*halves).pair)[side][:, estimate.rank :]


def _tangent(problem: Terms, estimate: Estimate, turns: int) -> _Tangent:
    summands = [] if problem.penalty is None else problem.penalty.summands
    smooth = [term for term in summands if term.smooth]
    rest = total(term for term in smooth if not term.zero_radius)
    value, in_predictions, in_matrix = 0.0, list[Operator](), list[Operator]()
    if not problem.smooth:
        split = Split(problem, estimate, inner_solver("auto", problem))
        estimate, step, _ = ALM().take_turns(split, estimate, Run(limit=turns + _SPARE_TURNS))
        # Now each multiplier is a subgradient at its split variable, which is a violation away.
        state = split.update(estimate, step, _LONG_STEP * step, 1.0)
        value = state.loss - state.violation * state.multiplier * split.units.scale**2
        value -= sum(term.value(*estimate.pair) for term in smooth if term.zero_radius)
        for term in split.terms:
            slopes = in_predictions if term.sees_offsets else in_matrix
            slopes.append(partial(_of_array, term.multiplier))
        if split.data is not None:
            misfit = split.data.target.misfit(Squared(), *estimate.whole)
            in_predictions.append(_of_misfit(misfit, 1 / (_LONG_STEP * step)))
    if problem.loss.smooth:
        here = Evaluation(problem.but(penalty=rest), estimate)
        value = here.value if problem.smooth else value
        in_predictions.append(_of_misfit(here.misfit))
    if rest is not None:
        in_matrix.append(partial(_of_penalty, rest, estimate))
    return _Tangent(estimate, value, in_predictions, in_matrix)


def _sum(operators: list[Operator], side: int, by: Array) -> Array:
    return np.sum([operator(side, by) for operator in operators], axis=0)


def _top_near_one(multiply: Callable[[Array], Array], right: Array) -> float:
    """The top eigenvalue, from above. At the optimum it is 1, in a tight cluster whose vectors
    are near `right`, so the iteration takes a block that holds them all."""
    size, rank = right.shape
    block = np.random.default_rng(0).standard_normal((size, min(rank + SPARE, size)), right.dtype)
    lengths = np.linalg.norm(right, axis=0)
    block[:, :rank] = np.where(lengths > 0, right, block[:, :rank])
    for restart in range(_RESTARTS):
        values, block = top_eigenpairs(multiply, block, _DEPTH)
        above = np.max(values + np.linalg.norm(multiply(block) - block * values, axis=0))
        resolution = max(_SHARP * abs(values[0] - 1), _ROUNDING * np.finfo(right.dtype).eps)
        if restart and above - values[0] <= resolution:
            break
    return float(above)


def _symmetric_part(slope: Operator, by: Array) -> Array:
    return (slope(0, by) + slope(1, by)) / 2


def _relative_norm(slope: Operator, radius: float, right: Array, semidefinite: bool) -> float:
    """The most that the slope gains on a matrix of nuclear norm 1, over `radius`."""
    if semidefinite:
        return _top_near_one(lambda by: -_symmetric_part(slope, by) / radius, right)
    return _top_near_one(lambda by: slope(1, slope(0, by) / radius) / radius, right) ** 0.5


def _least_on_elliptope(slope: Operator, y: Array) -> float:
    """A bound on <G, X>, from the multipliers of the unit diagonal at Y."""
    image = _symmetric_part(slope, y)
    multipliers, unit = row_products(y, image), float(np.abs(image).max()) or 1.0

    def shifted(by: Array) -> Array:
        return by + (multipliers * by - _symmetric_part(slope, by)) / unit

    least_eigenvalue = unit * (1 - _top_near_one(shifted, y))
    return float(multipliers.sum(dtype=np.float64)) + len(y) * least_eigenvalue


def _offsets_charge(problem: Terms, tangent: _Tangent) -> float:
    data, offsets = problem.observations, tangent.estimate.offsets
    if offsets is None:
        return 0.0
    slopes = sizes = 0.0
    for side, totals in enumerate(data.totals):
        ones = np.ones((problem.shape[1 - side], 1), data.dtype)
        slope, weights = _sum(tangent.in_predictions, side, ones)[:, 0], totals + data.density
        slopes += dot(slope, slope / weights)
        sizes += dot(offsets[side], offsets[side] * weights)
    return slopes**0.5 * (sizes**0.5 + data.summary.size * data.total**0.5)


def lower_bound(problem: Terms, estimate: Estimate, turns: int) -> float:
    """On the optimum of a problem that `is_convex`, from an estimate that took `turns` to find."""
    data, radius = problem.observations, _radius(problem)
    if not estimate.rank:  # a manifold needs one component
        estimate = estimate.extended(*data.zeros(1))
    tangent = _tangent(problem, estimate, turns)
    slope, (left, right) = (
        partial(_sum, tangent.in_predictions + tangent.in_matrix),
        tangent.estimate.pair,
    )
    linear = dot(slope(0, right).astype(np.float64), left)
    rounding = _ROUNDING * float(np.finfo(data.dtype).eps) * (abs(tangent.value) + abs(linear))
    constant = tangent.value - linear - _offsets_charge(problem, tangent) - rounding
    if problem.manifold.unit_diagonal:  # where the nuclear norm is the size
        return constant + _least_on_elliptope(slope, right) + radius * len(right)
    least = data.misfit(_Infimum(problem.loss), *data.zeros(1)).value if problem.loss.smooth else 0
    share = 1 / max(_relative_norm(slope, radius, right, problem.manifold.equal_factors), 1)
    return max(share * constant + (1 - share) * least, least)


class Gap:
    """A fit's gap, worked out when it is first called. Until then it holds on to the data.

    A copy or a pickle holds only the number. Data on a cluster may be gone by then, so it is not
    asked for one.
    """

    def __init__(self, fit: Fit) -> None:
        self._pending: Any = fit.problem, fit.estimate, float(fit.cost), fit.monitor.taken
        self._sample = self._sampled(fit.problem)
        self._value: float | None = None

    @staticmethod
    def _sampled(problem: Terms) -> bytes | None:
        """Observations may share memory with an array that its owner goes on to change."""
        data = problem.observations
        return data.residual_sample(*data.zeros()).tobytes() if data.in_memory else None

    def __call__(self) -> float | None:
        if pending := self._pending:
            problem, estimate, cost, turns = pending
            if self._sampled(problem) == self._sample:
                with using_threads(), np.errstate(all="ignore"):
                    gap = cost - lower_bound(problem, estimate, turns)
                self._value = max(float(gap), 0.0) if np.isfinite(gap) else None
            else:
                warn("The data has changed since the solve, so the result's gap is unknown.")
            self._pending = self._sample = None
        return self._value

    def __getstate__(self) -> dict[str, Any]:
        value = self._value if self._sample is None else self()
        return {"_pending": None, "_sample": None, "_value": value}
