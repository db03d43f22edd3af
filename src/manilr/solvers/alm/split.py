"""A low-rank problem as the ALM loop sees it: its non-smooth terms split off, with multipliers.

    minimise  loss(E) + penalties   subject to  A(X) + E = y,  and  c(L, R) = z  for each other term

The observations own E. The other terms are on a factor, on the cells of X, or on a function of
the factors. What is left for the inner solver is smooth.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from manilr.kernels import linalg
from manilr.losses import Equality, Squared
from manilr.manifolds import Factored
from manilr.observations.base import Residuals
from manilr.penalties.quadratic import Quadratic
from manilr.penalties.sums import total
from manilr.problems.cost import Evaluation
from manilr.problems.estimate import Estimate
from manilr.problems.precision import FINEST, in_single
from manilr.problems.symmetric import is_linear
from manilr.problems.terms import Terms
from manilr.solvers.alm.augmentation import mean_square, split_off
from manilr.solvers.alm.regimes import FULL_SOLVE
from manilr.solvers.alm.units import LEAST_SIZE, PROBES, Probes, Units, are_alike
from manilr.solvers.base import Run, Solver
from manilr.solvers.stopping import Monitor
from manilr.support.types import Pair, Vector, dot

# The first threshold, in spreads of the data: wide enough for large rows to reach their values.
_COLD_START = 2.5
# Its bounds, in noise levels of the start. A good start would be lost under a wider one.
_WARM_START = 2, 25
# Its least value in spreads, for a start that fits most entries exactly.
_EXACT_START = 1e-3
# The most gradient steps in an alternating turn. An envelope is not as well preconditioned.
_ON_LEAST_SQUARES, _WITH_ENVELOPE = 3, 30
# The proximal term's weight follows the violation, but keeps this share from one turn to the next.
_LOOSENING = 0.1
# A turn that moves more scale than this between a component's halves is retried with more weight.
_MOST_RESCALING = 1.2
# The multipliers sum the rounding errors of all turns, so they need more room than a descent does.
_SINGLE_UNTIL = 4 * FINEST


def _rescaling(before: Pair, after: Pair) -> float:
    """The most by which one half of a component has grown while the other has shrunk."""
    with np.errstate(all="ignore"):
        a, b = (
            np.linalg.norm(y, axis=0) / np.linalg.norm(x, axis=0)
            for x, y in zip(before, after, strict=True)
        )
        return float(np.nan_to_num(np.minimum(np.maximum(a, b), 1 / np.minimum(a, b))).max())


class Split:
    """The points of its loop are estimates.

    Attributes
    ----------
    alternates : bool
        Whether the inner problem holds split variables fixed, as ADMM does. A split loss needs
        that to stay least squares, and so do turns of a few steps. Otherwise they are minimised
        out, which is much faster.
    """

    default_tol = 1e-7
    _in_single = False  # whether the split loss is still held in single precision

    def __init__(
        self, problem: Terms, start: Estimate, inner: Solver, alternate: bool = False
    ) -> None:
        data, self.problem, self._inner = problem.observations, problem, inner
        self.rank, self.eps = start.rank, float(np.finfo(data.dtype).eps)
        self.data: Any = None
        if not problem.loss.smooth:
            single = in_single(problem, start, start.rank) if problem.manifold is Factored else None
            self._in_single = single is not None
            self.data = (single or problem).observations.split(problem.loss)
        penalty = problem.penalty
        summands = [] if penalty is None else penalty.summands
        applied = inner.takes_prox and penalty is not None and penalty.prox is not None
        self._kept = total(term for term in summands if term.smooth or applied)
        self.terms = [
            part
            for term in summands
            if not (term.smooth or applied)
            for part in split_off(term, problem.offsets)
        ]
        on_factors = all(term.side is not None for term in self.terms)
        self.alternates = alternate or self.data is not None
        few = _ON_LEAST_SQUARES if on_factors else _WITH_ENVELOPE
        self.inner_steps = 1 if inner.takes_prox else few if self.alternates else FULL_SOLVE
        self._measured = not data.count or is_linear(problem)  # no curvature of its own is known
        self._tethered = not (self.alternates or all(term.invariant for term in self.terms))
        self._least_size, self._tether_share = 0.0, 1.0
        self.units = self._units_at(start)
        self.recalibrate(start)

    # Units

    def _probes(self, pair: Pair, size: float) -> Probes:
        """Distances are those of X, to first order. Wide probes let the factors grow to suit."""
        rng, dimension = np.random.default_rng(0), sum(x.size for x in pair)
        noises = [[rng.standard_normal(x.shape, x.dtype) for x in pair] for _ in range(PROBES)]

        def around(distance: float) -> list[tuple[Vector, Vector]]:
            a, b = (distance / (dimension * (mean_square(x) + distance)) ** 0.5 for x in pair)
            moves = [Vector((b * left, a * right)) for left, right in noises]
            return [(Vector(pair) + move, Vector(pair) - move) for move in moves]

        return Probes(pair, around, size, dimension)

    @cached_property
    def _data_units(self) -> Units:
        problem, data = self.problem, self.problem.observations
        if self.data is None:
            scale = problem.scale or 1.0
        else:  # outliers would inflate the data's norm
            scale = data.summary.size * math.sqrt(data.total if data.entrywise else data.count)
        return Units(problem.cell_curvature, scale / problem.cell_curvature**0.5)

    def _units_at(self, estimate: Estimate) -> Units:
        if not self._measured:
            return self._data_units

        def cost(penalty: Any) -> Callable[[Pair], float]:
            problem = self.problem.but(penalty=penalty)
            return lambda pair: Evaluation(problem, estimate.with_factors(*pair)).value

        size = max(dot(*map(linalg.gram, estimate.pair)) ** 0.5, self._least_size) or 1.0
        self._least_size = self._least_size or LEAST_SIZE * size
        probes = self._probes(estimate.pair, size)
        for term in self.terms:
            probes = term.reached(probes)
        return probes.units(cost(self._kept), cost(self.problem.penalty))

    def recalibrate(self, estimate: Estimate) -> bool:
        """Take the units and weights from this point, and say if they are much as before."""
        before, self.units, pair = self.units, self._units_at(estimate), estimate.pair
        probes = partial(self._probes, pair, self.units.size)
        alike = [
            term.recalibrate(term.stiffness_at(pair, self.units.curvature, probes))
            for term in self.terms
        ]
        return all(alike) and all(map(are_alike, before, self.units))

    @cached_property
    def _unit(self) -> float:
        """The step at which the loss's proximal operator acts on residuals of size 1."""
        problem, (m, n) = self.problem, self.problem.shape
        density = problem.observations.density
        radius = problem.penalty.zero_radius if problem.penalty else 0
        if isinstance(problem.loss, Equality) and radius:  # only the penalty has a threshold
            return math.sqrt(density * max(m, n)) / radius
        return math.sqrt(
            {None: 1, "rows": density * n, "columns": density * m}[problem.loss.groups]
        )

    def least_step(self, estimate: Estimate) -> float:
        """With a smaller step, typical residuals would count as outliers and X would freeze."""
        return 0.0 if self.data is None else self._unit * self.data.noise(*estimate.whole)

    def is_exact(self, least_step: float, tol: float) -> bool:
        """Whether the matrix with this `least_step` passes through most of the data."""
        size = self.data and self._unit * self.problem.observations.summary.size
        return self.data is not None and least_step <= tol * size

    def first_step(self, start: Estimate) -> float:
        if self.data is None:
            return 1.0
        least = self.least_step(start)
        spread = self._unit * self.problem.observations.summary.spread
        low, high = (levels * least for levels in _WARM_START)
        return max(low, min(_COLD_START * spread, high), _EXACT_START * spread)

    # One turn

    def arrays(self, estimate: Estimate) -> Pair:
        return estimate.pair

    def in_precision(self, estimate: Estimate, residual: float) -> Estimate:
        """`estimate` in the precision that a turn needs, at this relative size of residual."""
        if not self._in_single:
            return estimate
        if not residual > _SINGLE_UNTIL:
            self._in_single = False
            self.data.move_to(self.problem.observations)
        return estimate.astype(self.data.target.dtype)

    def _tether(self, pair: Pair, share: float) -> Quadratic:
        """The term of Rockafellar's proximal method of multipliers. Without it an inner solve
        could hide a factor's violation, by shrinking that factor and growing the other."""
        right, left = (share * self.units.curvature * mean_square(x) for x in pair)
        return Quadratic((left, right), pair)

    def _inner_problem(self, step: float, tether: Quadratic | None) -> Terms:
        inner = self.problem.but(outer_scale=self.units.scale)
        if self.data is not None:
            inner = inner.but(observations=self.data.target, loss=Squared(), penalty_scale=step)
        elif not inner.observations.count:  # as curved as least squares on every cell
            inner = inner.but(penalty_scale=1 / self.units.curvature, outer_scale=self.units.size)
        elif self._measured:
            inner = inner.but(outer_stiffness=self.units.curvature / inner.observations.density)
        added = [(term, term.augmentation(step, self.alternates)) for term in self.terms]
        return inner.but(
            penalty=total(
                [self._kept, tether, *(new for term, new in added if not term.sees_offsets)]
            ),
            prediction_penalty=total(new for term, new in added if term.sees_offsets),
        )

    def improve(self, estimate: Estimate, step: float, run: Run) -> tuple[Estimate, Monitor]:
        """Run the inner solver."""
        if not self._tethered:
            fit = self._inner.minimise(self._inner_problem(step, None), estimate, run)
            return fit.estimate, fit.monitor
        while True:
            share = self._tether_share
            tether = self._tether(estimate.pair, share)
            fit = self._inner.minimise(self._inner_problem(step, tether), estimate, run)
            if share >= 1 or _rescaling(estimate.pair, fit.estimate.pair) <= _MOST_RESCALING:
                break
            self._tether_share = min(max(share, _LOOSENING**2) / _LOOSENING, 1.0)
        # The Lagrangian's own gradient is larger by that of the tether.
        extra = math.sqrt(2 * share * tether.value(*fit.estimate.pair)) / self.units.scale
        last = fit.monitor.steps[-1]
        fit.monitor.steps[-1] = last._replace(gradient_norm=last.gradient_norm + extra)
        return fit.estimate, fit.monitor

    def update(self, estimate: Estimate, step: float, next_step: float, dual: float) -> Residuals:
        """Minimise over the split variables and move the multipliers. The norms are relative, and
        the loss is the whole cost."""
        parts = [
            term.update(estimate.whole if term.sees_offsets else estimate.pair, step, dual)
            for term in self.terms
        ]
        if self.data is not None:
            parts.append(self.data.update(*estimate.whole, step, next_step, dual))
            smooth = self._kept.value(*estimate.pair) if self._kept else 0.0
        else:
            smooth = Evaluation(self.problem.but(penalty=self._kept), estimate).value
        violations, multipliers, values = zip(*parts, strict=True)
        violation, multiplier = (
            math.hypot(*x) / self.units.scale for x in (violations, multipliers)
        )
        self._tether_share = min(max(violation, _LOOSENING * self._tether_share), 1.0)
        return Residuals(violation, multiplier, smooth + sum(values))

    def finish(self, estimate: Estimate, step: float) -> tuple[Estimate, float, Any]:
        """The estimate, its cost and the outliers. A split factor gives way to its copy, which is
        exactly sparse or exactly within its constraints."""
        copies = {term.side: term.copy for term in self.terms}
        estimate = estimate.with_factors(*(copies.get(k, x) for k, x in enumerate(estimate.pair)))
        if self.data is None:
            return estimate, Evaluation(self.problem, estimate).value, None
        cost, outliers = self.data.finish(*estimate.whole, step)
        penalty = self.problem.penalty
        return estimate, cost + (penalty.value(*estimate.pair) if penalty else 0), outliers
