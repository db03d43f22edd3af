"""The cost where both factors are one matrix Y: its preconditioner, and a step length.

Row i of Y meets the entries of row i and of column i, so its block of the Hessian is the sum of
the two that `preconditioner` has. Two more terms matter here, because a semidefinite minimum
usually has a gradient in X that is far from zero:

- A component that the minimum does not need shrinks, and with it the data's curvature. What is left
  is the gradient's own size on that component, which is added as damping (as in the preconditioned
  gradient descent of Zhang, Fattahi and Zhang).
- With a unit diagonal, a row's sphere bends away from the gradient in proportion to its length. For
  a linear cost, that is all the curvature there is.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from manilr.kernels import linalg, systems
from manilr.manifolds.psd import row_products
from manilr.problems.cost import Evaluation
from manilr.problems.estimate import Estimate
from manilr.problems.terms import Terms
from manilr.support.caching import cached_property
from manilr.support.types import Array, Vector

_SLIVER = 1e-6  # of a typical block, which makes that of a row with too few entries definite


def is_linear(problem: Terms) -> bool:
    """Whether the data term has the same gradient at zero and at matrices of two other sizes."""
    data, loss, rng = problem.observations, problem.loss, np.random.default_rng(0)
    if problem.outer_stiffness is not None:  # an inner problem, which constraints have curved
        return False
    if not (data.count and loss.smooth) or loss.cap is not None or loss.parameters.size:
        return False
    left, right = (rng.standard_normal((size, 1), data.dtype) for size in problem.shape)
    sizes = 0.0, 1.0, 10 * data.summary.size
    with np.errstate(all="ignore"):
        first, *others = (data.misfit(loss, s * left, right).products(left, None)[1] for s in sizes)
    return all(np.array_equal(first, other) for other in others)


class SymmetricEvaluation(Evaluation):
    """`unit_diagonal` is the manifold's, and `linear` says that `is_linear` holds."""

    def __init__(self, problem: Terms, estimate: Estimate, unit_diagonal: bool, linear: bool):
        super().__init__(problem, estimate)
        self._unit_diagonal, self._linear = unit_diagonal, linear

    @cached_property
    def _bending(self) -> Array:
        """For each row, a bound on the curvature from its sphere, which is tight at a minimum."""
        y, gradient = self.estimate.left, self.gradient[0] + self.gradient[1]
        if not self._unit_diagonal:
            return np.zeros((len(y), 1), y.dtype)
        return np.sqrt(row_products(gradient, gradient))

    def _damping(self, basis: Array) -> Array:
        """For each of these directions in Y's row space, the gradient's size over that of Y."""
        y, gradient = self.estimate.left, self.gradient[0] + self.gradient[1]
        if self._unit_diagonal:
            gradient = gradient - y * row_products(y, gradient)
        pulls, lengths = (np.linalg.norm(x @ basis, axis=0) for x in (gradient, y))
        return np.divide(pulls, lengths, out=np.zeros_like(pulls), where=lengths > 0)

    @cached_property
    def _solve(self) -> Callable[[Array], Array]:
        problem, data, y = self.problem, self.problem.observations, self.estimate.left
        if self._linear and self._unit_diagonal and problem.penalty is None:
            inverses = 1 / np.maximum(self._bending, _SLIVER * self._bending.mean() or 1)
            return lambda x: x * inverses
        if data.count:
            totals = (data.totals[0] + data.totals[1])[:, None]
            moment = y.T @ (y * (totals / totals.sum()))
            totals = totals * (0.0 if self._linear else problem.stiffness)
        else:  # a whole cost, of which only the factored form is known
            totals, moment = np.ones((len(y), 1), y.dtype), y.T @ y
        values, basis = np.linalg.eigh(moment)
        metric = basis.T @ (self.penalty_metric[0] + self.penalty_metric[1]) @ basis
        shared = (np.diag(metric) + self._damping(basis)).astype(y.dtype)
        diagonal = linalg.floored(totals * np.abs(values) + shared + self._bending)
        if not problem.block_preconditioner:
            return lambda x: (x @ basis / diagonal) @ basis.T
        squares, identity = systems.outer(y), systems.pack(np.eye(len(basis), dtype=y.dtype))
        grams = problem.stiffness * (data.sums_for(0, squares) + data.sums_for(1, squares))
        shift = basis * (shared + _SLIVER * diagonal.mean(axis=0)) @ basis.T
        inverses = systems.invert(grams + self._bending * identity, shift)
        return lambda x: systems.multiply(inverses, x)

    @cached_property
    def _normals(self) -> tuple[Array, Array]:
        """The solve of each row of Y, and its product with that row."""
        solved = self._solve(self.estimate.left)
        return solved, linalg.floored(row_products(self.estimate.left, solved))

    def preconditioned(self, gradient: Any) -> Vector:
        step = self._solve(gradient[0] + gradient[1])
        if self._unit_diagonal:  # the least of each row's quadratic, within its tangent space
            solved, size = self._normals
            step = step - solved * (row_products(self.estimate.left, step) / size)
        return Vector((step, step, *(self.precondition.block(x) for x in gradient[2:])))

    def step(self, direction: Any, slope: float, rough: bool) -> float | None:
        straight = None if self._linear else super().step(direction, slope, rough)
        bending = float(np.vdot(self._bending, row_products(direction[0], direction[0])))
        inverse = bending / -slope + (1 / straight if straight else 0.0)
        return 1 / inverse if inverse > 0 else None
