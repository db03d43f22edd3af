"""A `pymanopt.Problem` as the ALM loop sees it, with constraints and proximal terms split off.

This is the Riemannian augmented Lagrangian method of Liu and Boumal (Simple algorithms for
optimization on Riemannian manifolds with constraints, 2020), with a Moreau envelope for each
proximal term. A point is an array, or nested tuples or lists of arrays.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain
from typing import Any

import numpy as np
from pymanopt.manifolds import FixedRankEmbedded, Product

from manilr.constraints import Constraint
from manilr.observations.base import Residuals
from manilr.penalties.factors import sides_of, value_of
from manilr.solvers.alm import maps
from manilr.solvers.alm.multipliers import Envelope, SplitTerm
from manilr.solvers.alm.regimes import FULL_SOLVE
from manilr.solvers.alm.units import LEAST_SIZE, PROBES, REACH, Probes, Units, are_alike
from manilr.solvers.base import Run
from manilr.solvers.riemannian.descent import DescentResult
from manilr.solvers.riemannian.foreign import Foreign
from manilr.solvers.stopping import Monitor
from manilr.support.derivatives import check_function
from manilr.support.types import Array, Vector

Argument = Callable[[maps.Arrays], maps.Map]


@dataclass
class ConstrainedResult(DescentResult):
    """`gradient_norm` is that of the Lagrangian, and `feasibility` the largest violation."""

    multipliers: tuple[Any, ...] = ()
    feasibility: float = 0.0


def _arrays(point: Any) -> list[Array]:
    if isinstance(point, tuple | list):
        return [array for item in point for array in _arrays(item)]
    return [np.asarray(point)]


def _nested(like: Any, arrays: Iterator[Any]) -> Any:
    """The inverse of `_arrays`."""
    if not isinstance(like, tuple | list):
        return next(arrays)
    items = [_nested(item, arrays) for item in like]
    return type(like)(*items) if hasattr(like, "_fields") else items


def _matrices(manifold: Any, point: Any, first: int = 0) -> list[Argument]:
    """The arrays that a point stands for: one for each manifold of a product."""
    if isinstance(manifold, FixedRankEmbedded):
        return [partial(maps.Traced, lambda *x: (x[first] * x[first + 1]) @ x[first + 2])]
    if not isinstance(manifold, Product):
        return [partial(maps.Part, first + k) for k in range(len(_arrays(point)))]
    found = []
    for part, item in zip(manifold.manifolds, point, strict=True):
        found += _matrices(part, item, first)
        first += len(_arrays(item))
    return found


class _Lagrangian:
    """The augmented Lagrangian over `unit`, with what our solvers ask of a pymanopt problem."""

    def __init__(self, problem: Any, terms: Sequence[SplitTerm], step: float, unit: float) -> None:
        self._problem, self._terms, self._step, self._unit = problem, terms, step, unit
        self.manifold = problem.manifold
        self._latest: tuple[Any, list[Envelope]] = None, []
        self._gain = 0.0

    def _envelopes(self, point: Any) -> list[Envelope]:
        if self._latest[0] is not point:
            self._latest = point, [t.envelope(_arrays(point), self._step) for t in self._terms]
        return self._latest[1]

    def _ambient(self, point: Any, vectors: Iterator[Any]) -> Any:
        zero = [0 * x for x in _arrays(point)]
        return _nested(point, iter(reduce(lambda a, b: b + a, vectors, zero)))

    def cost(self, point: Any) -> float:
        added = sum(envelope.value for envelope in self._envelopes(point))
        return (float(self._problem.cost(point)) + added) / self._unit

    def riemannian_gradient(self, point: Any) -> Any:
        ambient = self._ambient(point, (x.gradient for x in self._envelopes(point)))
        added = self.manifold.euclidean_to_riemannian_gradient(point, ambient)
        return (added + self._problem.riemannian_gradient(point)) / self._unit

    def riemannian_hessian(self, point: Any, vector: Any) -> Any:
        own, envelopes = self._problem.riemannian_hessian(point, vector), self._envelopes(point)
        direction = _arrays(self.manifold.embedding(point, vector))
        gradient = self._ambient(point, (x.gradient for x in envelopes))
        change = self._ambient(point, (x.hessian(direction) for x in envelopes))
        added = self.manifold.euclidean_to_riemannian_hessian(point, gradient, change, vector)
        return (added + own) / self._unit

    def preconditioner(self, point: Any, vector: Any) -> Any:
        """The problem's own, scaled to keep the length of the first gradient that it is given."""
        image = self._problem.preconditioner(point, vector)
        if not self._gain and (square := self.manifold.inner_product(point, vector, image)):
            self._gain = float(self.manifold.inner_product(point, vector, vector) / square)
        return self._gain * image


class ForeignSplit:
    """The points of its loop are those of the problem's manifold."""

    alternates, inner_steps, rank, eps = False, FULL_SOLVE, 0, Foreign.eps
    default_tol = 1e-9  # there is no noise that would make further digits meaningless

    def __init__(
        self,
        problem: Any,
        constraints: Sequence[Constraint],
        penalties: Sequence[Any],
        start: Any,
        inner: Any,
    ) -> None:
        self._problem, self._manifold, self._inner = problem, problem.manifold, inner
        self._matrices, self._least_size = _matrices(problem.manifold, start), 0.0
        self._terms: list[SplitTerm] = []
        self._constraints = [self._constraint(given, start) for given in constraints]
        self._penalties = [self._penalty(given) for given in penalties]
        self._terms = list(chain(*self._constraints, *self._penalties))
        self.units = Units(1.0, 1.0)
        self.recalibrate(start)

    def _constraint(self, given: Constraint, start: Any) -> list[SplitTerm]:
        arrays, of_point = _arrays(start), given.function
        if of_point is None:
            arguments = self._matrices
        else:

            def function(*arrays: Any) -> Any:
                return of_point(_nested(start, iter(arrays)))

            # Beside the start, which may be a special point, and along the manifold.
            near, other = (Vector(_arrays(x)) for x, _ in self._probes(start).neighbours[:2])
            check_function(
                function, near, (other - near) / REACH, f"The function of {given!r}", "a point"
            )
            arguments = [partial(maps.Traced, function)]
        for argument in arguments:
            value = argument(arrays).value
            given.check(value.shape, np.iscomplexobj(value))
        return [SplitTerm(given, argument) for argument in arguments]

    def _penalty(self, given: Any) -> list[SplitTerm]:
        factor, arguments = getattr(given, "factor", "both"), self._matrices
        if factor in ("left", "right") and len(arguments) == 2:
            arguments = [arguments[side] for side in sides_of(factor)]
        elif factor != "both" and len(arguments) > 1:
            raise ValueError(
                f"{given!r} cannot be placed on a point that holds {len(arguments)} arrays. With "
                'factor="both" it acts on each, and with "left" or "right" on one of two.'
            )
        return [SplitTerm(given, argument) for argument in arguments]

    def _flat(self, point: Any) -> Array:
        arrays = _arrays(point)
        return np.concatenate([argument(arrays).value.ravel() for argument in self._matrices])

    def _probes(self, point: Any) -> Probes:
        manifold, rng, flat = self._manifold, np.random.default_rng(0), self._flat(point)
        directions = []
        for _ in range(PROBES):
            noise = (rng.standard_normal(x.shape).astype(x.dtype) for x in _arrays(point))
            vector = manifold.euclidean_to_riemannian_gradient(point, _nested(point, noise))
            directions.append(vector / float(manifold.norm(point, vector) or 1))
        norm = max(float(np.linalg.norm(flat)), self._least_size) or 1.0
        self._least_size = self._least_size or LEAST_SIZE * norm
        # The point's size in the manifold's own metric, which need not be that of its entries.
        length = REACH**2 * norm
        moved = self._flat(manifold.retraction(point, length * directions[0])) - flat
        size = norm * length / (float(np.linalg.norm(moved)) or length)

        def around(distance: float) -> list[Any]:
            return [
                [manifold.retraction(point, t * v) for t in (distance, -distance)]
                for v in directions
            ]

        probes = Probes(point, around, size, int(manifold.dim))
        for term in self._terms:
            if term.argument not in self._matrices:
                probes = probes.reaching(partial(_argument_at, term), term.term)
        return probes

    def cost(self, point: Any) -> float:
        """With the penalties."""
        arrays, terms = _arrays(point), chain(*self._penalties)
        penalties = sum(value_of(term.term, term.values(arrays)) for term in terms)
        return float(self._problem.cost(point)) + penalties

    def recalibrate(self, point: Any) -> bool:
        before, probes = self.units, self._probes(point)
        self.units = probes.units(self._problem.cost, self.cost)
        alike = list(map(are_alike, before, self.units))
        for term in self._terms:
            values, each = partial(_argument_at, term), term.argument not in self._matrices
            alike.append(term.recalibrate(probes.stiffness(values, self.units.curvature, each)))
        return all(alike)

    def in_precision(self, point: Any, residual: float) -> Any:
        return point

    def arrays(self, point: Any) -> list[Array]:
        return _arrays(point)

    def least_step(self, point: Any) -> float:
        return 0.0

    def first_step(self, start: Any) -> float:
        return 1.0

    def improve(self, point: Any, step: float, run: Run) -> tuple[Any, Monitor]:
        objective = Foreign(_Lagrangian(self._problem, self._terms, step, self.units.curvature))
        objective.scale = self.units.size
        local, monitor = self._inner.descend(objective, point, run)
        return local.point, monitor

    def update(self, point: Any, step: float, next_step: float, dual: float) -> Residuals:
        parts = [term.update(_arrays(point), step, dual) for term in self._terms]
        violation = math.hypot(*(part.violation for part in parts)) / self.units.scale
        multiplier = math.hypot(*(part.multiplier for part in parts)) / self.units.scale
        return Residuals(violation, multiplier, self.cost(point))

    def result(self, point: Any, monitor: Monitor) -> ConstrainedResult:
        arrays, manifold = _arrays(point), self._manifold
        gradient, violation = self._problem.riemannian_gradient(point), 0.0
        for term in self._terms:
            at = term.argument(arrays)
            pulled = _nested(point, iter(at.pull(term.multiplier)))
            gradient = manifold.euclidean_to_riemannian_gradient(point, pulled) + gradient
            violation = max(
                violation, float(np.abs(at.value - term.term.prox(at.value, 0.0)).max())
            )
        return ConstrainedResult(
            point=point,
            cost=self.cost(point),
            iterations=monitor.taken,
            stopping_criterion=monitor.reason,
            time=monitor.budget.elapsed,
            gradient_norm=float(manifold.norm(point, gradient)),
            converged=monitor.converged,
            history=tuple(monitor.budget.history),
            multipliers=tuple(
                terms[0].multiplier if len(terms) == 1 else [term.multiplier for term in terms]
                for terms in self._constraints + self._penalties
            ),
            feasibility=violation,
        )


def _argument_at(term: SplitTerm, point: Any) -> Array:
    return term.values(_arrays(point))
