"""The declaration:  minimise  sum_k w_k loss(A(X)_k + offsets_k, y_k) + penalty(X)."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pymanopt

from manilr import losses, manifolds, penalties
from manilr.observations import Observations, observe
from manilr.observations.numbers import check_not_tiny
from manilr.observations.sparse import Sparse
from manilr.penalties.function import FunctionPenalty
from manilr.problems.estimate import Estimate
from manilr.problems.objective import Objective
from manilr.support.checks import check_rank, check_shape, is_auto
from manilr.support.types import Shape


class Problem:
    """What to minimise. `solve` chooses the rank, the manifold and the solver.

    Parameters
    ----------
    observations : Observations, or anything that `observe` takes
    loss : str, object from `manilr.losses`, or function, default "squared"
        A function is element-wise in ``(prediction, target)`` and written with
        ``autograd.numpy``. An object with ``value(residual)`` and ``prox(v, step)`` is a
        non-smooth loss.
    penalty : None, str, object from `manilr.penalties`, or function
        A function takes ``(left, right)``. A list adds up terms on the factors.
    offsets : bool, default False
        Whether to fit a mean and an offset for each row and column. They are not penalised.

    Examples
    --------
    >>> Problem([[1.0, 2.0], [2.0, float("nan")]], loss="huber").shape
    (2, 2)
    """

    # The ALM loop's inner problems scale the penalty. The hard path turns on the blocks.
    penalty_scale = 1.0
    block_preconditioner = False

    def __init__(
        self,
        observations: Any,
        *,
        loss: Any = "squared",
        penalty: Any = None,
        offsets: bool = False,
    ) -> None:
        if is_auto(penalty):
            raise ValueError('penalty="auto" is for complete and decompose, which choose one.')
        self.observations: Observations = observe(observations)
        if self.observations.count:
            check_not_tiny(self.observations.summary)
        self.loss: Any = losses.resolve(loss)
        if not isinstance(self.loss, losses.Squared):
            self.loss = self.loss.prepare(self.observations.summary)
        self.penalty: Any = penalties.resolve(penalty)
        if offsets not in (True, False):
            raise ValueError(f"offsets must be True or False, not {offsets!r}.")
        self.offsets = bool(offsets)

    @classmethod
    def from_cost(cls, cost: Callable[[Any, Any], Any], shape: Shape) -> Problem:
        """A problem from a whole cost.

        Parameters
        ----------
        cost : function
            ``cost(left, right)`` returns one number, and is written with ``autograd.numpy``.
        shape : (int, int)
            The shape of ``left @ right.T``.
        """
        shape = check_shape(shape)
        starts = np.zeros(shape[0] + 1, np.int64)
        nothing = Sparse(shape, starts, np.empty(0, np.int32), np.empty(0))
        return cls(nothing, penalty=FunctionPenalty(cost))

    @property
    def shape(self) -> Shape:
        return self.observations.shape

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
        if not self.smooth:
            raise ValueError(
                "pymanopt needs a smooth cost, and this loss or penalty has only a proximal "
                "operator. Use manilr.solve, whose ALM loop can drive a pymanopt optimizer."
            )
        kind, rank = manifolds.resolve(manifold), check_rank(rank, self.shape)
        self.check(kind, rank)
        start = Estimate(*self.observations.zeros(rank))
        return Objective(self, kind, start).to_pymanopt()

    # The rest is for the solvers.

    @property
    def smooth(self) -> bool:
        return self.loss.smooth and (self.penalty is None or self.penalty.smooth)

    @property
    def invariant(self) -> bool:
        return self.penalty is None or self.penalty.invariant

    @property
    def least_squares(self) -> bool:
        return self.loss.smooth and self.loss.cap == np.inf and self.observations.count > 0

    def but(self, **changes: Any) -> Problem:
        """A copy with other parts, which the caller vouches for."""
        twin = copy.copy(self)
        if changes.keys() & {"observations", "loss"}:
            twin.__dict__.pop("scale", None)
            twin.__dict__.pop("stiffness", None)
        twin.__dict__.update(changes)
        return twin

    def check(self, manifold: type[manifolds.LowRankManifold], rank: int) -> None:
        """Refuse a penalty that has no meaning on this manifold, or a faulty function."""
        if manifold.needs_invariance and not self.invariant:
            raise ValueError(
                f"{self.penalty!r} depends on the factors, but a point of the {manifold.__name__} "
                'manifold fixes only their product. Use manifold="factored" or "stiefel".'
            )
        if hasattr(self.penalty, "check"):
            self.penalty.check(self.shape, rank)

    @cached_property
    def stiffness(self) -> float:
        """A typical curvature of the loss near a good fit."""
        if not self.loss.smooth or self.loss.cap is not None:
            return 1.0
        targets = self.observations.summary.sample[::16].astype(np.float64)
        with np.errstate(all="ignore"):
            for predictions in (self.loss.link(targets), np.zeros_like(targets)):
                typical = float(np.mean(np.abs(self.loss.curvature(predictions, targets))))
                if 1e-30 < typical < 1e30:
                    return typical
        return 1.0

    @property
    def cell_curvature(self) -> float:
        """The mean curvature of the data term in one cell. A gradient over it is a move of X."""
        return self.observations.density * self.stiffness

    @property
    def floor(self) -> float:
        """The cost of an exact fit, if the loss adds the same constant to every entry."""
        if not self.loss.smooth or self.loss.cap is not None:
            return 0.0
        targets = self.observations.summary.sample[:256].astype(np.float64)
        with np.errstate(all="ignore"):
            values = self.loss.value(targets, targets)
        return float(values[0]) * self.observations.total if np.all(values == values[0]) else 0.0

    @cached_property
    def scale(self) -> float:
        """The size of the data as the loss sees it: for the squared loss, its norm. For others it
        comes from their slopes at zero, which neither a constant nor a huge outlier inflates."""
        data = self.observations
        if not data.count or self.loss.cap == np.inf:
            return float(np.sqrt(2 * data.misfit(self.loss, *data.zeros()).value))
        targets = data.summary.sample[::4].astype(np.float64)
        with np.errstate(all="ignore"):
            energy = np.mean(self.loss.slope(np.zeros_like(targets), targets) ** 2) / self.stiffness
        total = data.total if data.entrywise else data.count
        return float(np.sqrt(total * energy)) if np.isfinite(energy) else 0.0
