"""The constraint `factor = Z`, which takes a non-smooth penalty off the inner solver's hands."""

import math

import numpy as np

from manilr.observations.base import Residuals
from manilr.penalties.quadratic import Quadratic
from manilr.problems.estimate import Estimate
from manilr.problems.terms import Terms
from manilr.support.types import Array, dot


class FactorSplitting:
    """Each side's constraint has the weight `stiffness[side] / step`, in the data's units."""

    def __init__(self, problem: Terms, start: Estimate) -> None:
        self._penalty, data = problem.penalty, problem.observations
        curvature = problem.stiffness * data.density
        self._stiffness = [curvature * (dot(x, x) / start.rank or 1) for x in start.pair[::-1]]
        self._copies = dict(enumerate(start.pair))
        self._multipliers = {side: np.zeros_like(start.pair[side]) for side in self._penalty.sides}

    def update(self, estimate: Estimate, step: float, dual_step: float) -> Residuals:
        violations = sizes = 0.0
        self._copies = dict(enumerate(estimate.pair))
        for side, multiplier in self._multipliers.items():
            factor, stiffness = estimate.pair[side], self._stiffness[side]
            length = step / stiffness
            self._copies[side] = self._penalty.prox(side, factor + length * multiplier, length)
            violation = factor - self._copies[side]
            multiplier += dual_step / length * violation
            violations += stiffness * dot(violation, violation)
            sizes += dot(multiplier, multiplier) / stiffness
        value = self._penalty.value(*self._copies.values())
        return Residuals(math.sqrt(violations), math.sqrt(sizes), value)

    def augmentation(self, step: float) -> Quadratic:
        """The terms that the constraint adds to the Lagrangian, in place of the penalty."""
        weights: list[float] = [0.0, 0.0]
        anchors: list[Array | None] = [None, None]
        for side, multiplier in self._multipliers.items():
            weights[side] = self._stiffness[side] / step
            anchors[side] = self._copies[side] - multiplier / weights[side]
        return Quadratic((weights[0], weights[1]), (anchors[0], anchors[1]))

    def finish(self, estimate: Estimate) -> Estimate:
        """The copies, which are exactly sparse or exactly within their constraints."""
        return estimate.with_factors(*self._copies.values())
