"""The declaration:  minimise  sum_k w_k loss(A(X)_k + offsets_k, y_k) + penalty(X)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pymanopt

from manilr import constraints as constraint_kinds
from manilr import losses, manifolds, penalties
from manilr.observations import observe
from manilr.observations.numbers import check_not_tiny
from manilr.observations.sparse import Sparse
from manilr.penalties.composite import OfFunction, OnCells
from manilr.penalties.function import FunctionPenalty
from manilr.penalties.sums import total
from manilr.problems.estimate import Estimate
from manilr.problems.objective import Objective
from manilr.problems.terms import Terms
from manilr.support.checks import check_rank, check_shape, is_auto, warn
from manilr.support.types import Shape


def _indicator(constraint: constraint_kinds.Constraint, shape: Shape) -> penalties.Term:
    """The term that is zero where a constraint holds, which is how solvers see one."""
    if constraint.function is not None:
        return OfFunction(constraint, constraint.function)
    constraint.check(shape)
    return OnCells(constraint, includes_offsets=True)


def _warn_of_unused(extras: tuple[str, ...], loss: Any) -> None:
    if unused := [name for name in extras if name.isidentifier() and name not in loss.extras]:
        warn(f"The loss does not read the extras {unused}. A function names them as arguments.")


class Problem(Terms):
    """What to minimise. `solve` chooses the rank, the manifold and the solver.

    Parameters
    ----------
    observations : Observations, or anything that `observe` takes
    loss : str, object from `manilr.losses`, or function, default "squared"
        A function is element-wise in ``(prediction, target)`` and written with NumPy. An
        object with ``value(residual)`` and ``prox(v, step)`` is a non-smooth loss.
    penalty : None, str, object from `manilr.penalties`, or function
        A function takes ``(left, right)``. A list adds up terms of any kind.
    offsets : bool, default False
        Whether to fit a mean and an offset for each row and column. They are not penalised.
    constraints : list of objects from `manilr.constraints`, optional

    Examples
    --------
    >>> Problem([[1.0, 2.0], [2.0, float("nan")]], loss="huber").shape
    (2, 2)
    """

    def __init__(
        self,
        observations: Any,
        *,
        loss: Any = "squared",
        penalty: Any = None,
        offsets: bool = False,
        constraints: Any = (),
    ) -> None:
        if is_auto(penalty):
            raise ValueError('penalty="auto" is for complete and decompose, which choose one.')
        data = observe(observations)
        if data.count:
            check_not_tiny(data.summary)
        loss = losses.resolve(loss)
        data.check_loss(loss)
        if loss != losses.Squared():  # which needs no summary, and so no pass over the data
            loss = loss.prepare_for(data)
        _warn_of_unused(data.extra_names, loss)
        self.constraints = constraint_kinds.resolve(constraints)
        indicators = (_indicator(constraint, data.shape) for constraint in self.constraints)
        penalty = total([penalties.resolve(penalty), *indicators])
        if offsets not in (True, False):
            raise ValueError(f"offsets must be True or False, not {offsets!r}.")
        super().__init__(loss.view_of(data), loss, penalty, bool(offsets))

    @classmethod
    def from_cost(
        cls,
        cost: Callable[[Any, Any], Any],
        shape: Shape,
        *,
        gradient: Callable[[Any, Any], Any] | None = None,
        penalty: Any = None,
        constraints: Any = (),
    ) -> Problem:
        """A problem from a whole cost.

        Parameters
        ----------
        cost : function
            ``cost(left, right)`` returns one number. Without `gradient`, it is written with
            ``autograd.numpy``.
        shape : (int, int)
            The shape of ``left @ right.T``.
        gradient : function, optional
            ``gradient(left, right)`` returns the derivatives in the two factors. It is checked
            once against finite differences, and Hessians are differences of it.
        penalty, constraints : optional
            As for `Problem`.
        """
        for name, function in ("cost", cost), ("gradient", cost if gradient is None else gradient):
            if not callable(function):
                raise TypeError(f"{name} must be a function of (left, right), not {function!r}.")
        shape = check_shape(shape)
        starts = np.zeros(shape[0] + 1, np.int64)
        nothing = Sparse(shape, starts, np.empty(0, np.int32), np.empty(0))
        terms = [FunctionPenalty(cost, gradient), *penalties.listed(penalty)]
        return cls(nothing, penalty=terms, constraints=constraints)

    def __repr__(self) -> str:
        return (
            f"Problem({self.observations!r}, loss={self.loss!r}, penalty={self.penalty!r}, "
            f"offsets={self.offsets})"
        )

    def to_pymanopt(self, rank: int, *, manifold: Any = "auto") -> pymanopt.Problem:
        """This problem as a `pymanopt.Problem`, with its Hessian and preconditioner.

        Its manifold has ``from_factors(left, right)`` and ``factors(point)``. With offsets or
        thresholds, a point also holds one vector of them, which starts at zero. On
        ``"grassmann"``, ``factors`` gives the shorter factor alone.
        """
        terms = self.but(loss=self.loss.for_descent())
        if not terms.smooth:
            raise ValueError(
                "pymanopt needs a smooth cost, and this problem has a constraint or a term with "
                "only a proximal operator. Use manilr.solve, whose ALM loop can drive a pymanopt "
                "optimizer."
            )
        kind, rank = manifolds.resolve(manifold), check_rank(rank, self.shape)
        self.check(kind, rank)
        start = Estimate(*self.observations.zeros(rank))
        return Objective(terms, kind, start).to_pymanopt()
