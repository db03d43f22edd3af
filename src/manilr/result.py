"""What a solve returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from manilr.lowrank import LowRank
from manilr.support.types import Array, Pair


class Step(NamedTuple):
    """One entry of a result's history, and the argument of a callback.

    Attributes
    ----------
    iteration : int
        Steps taken so far, over all stages. The start is 0.
    cost : float
        The value of what this stage minimises.
    gradient_norm : float
        The distance from stationarity, relative to the data. It is compared with `tol`.
    feasibility : float
        The ALM loop's relative violation of its constraints, or 0 outside that loop.
    rank : int
    stage : str
        The solver that took the step.
    time : float
        Seconds since the solve began.
    inner_iterations : int
        In the ALM loop, the inner solver's steps. For a solver that uses the Hessian, its products.
    """

    iteration: int
    cost: float
    gradient_norm: float
    feasibility: float
    rank: int
    stage: str
    time: float
    inner_iterations: int = 0


class Stage(NamedTuple):
    """One entry of a result's `stages`: a part of the solve, and why it ran.

    Attributes
    ----------
    name : str
    solver, manifold : str
        In the ALM and Bayes loops, the solver is the inner one.
    loss, penalty
        The terms that it minimised. In the Bayes loop the penalty is ``"learned"``.
    rank : int
        The rank at which it ended.
    steps : int
    reason : str
        Why it ran.
    kept : bool
        False for a trial that lost to the fit before it.
    """

    name: str
    solver: str
    manifold: str
    loss: Any
    penalty: Any
    rank: int
    steps: int
    reason: str
    kept: bool


class Offsets(NamedTuple):
    """The term ``mean + rows[i] + columns[j]`` in cell (i, j)."""

    mean: float
    rows: Array
    columns: Array


def with_offsets(left: Array, right: Array, rows: Array, columns: Array) -> Pair:
    """Factors [L, a, 1] and [R, 1, b], whose product is `L @ R.T + a[:, None] + b`."""
    return (
        np.column_stack([left, rows, np.ones_like(rows)]),
        np.column_stack([right, np.ones_like(columns), columns]),
    )


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A recovered matrix, and how it was reached.

    Attributes
    ----------
    matrix : LowRank
        The whole estimate, offsets included. It is in the data's units, except for the
        logistic, Poisson and hinge losses, where it is on the scale of their link.
    rank : int
        The rank of the estimate, not counting offsets.
    factors : LowRank
        The estimate without its offsets.
    offsets : Offsets or None
        ``mean``, ``rows`` and ``columns``, if they were fitted.
    thresholds : array or None
        The ordered thresholds that the ordinal hinge learned.
    outliers : array, CSR array or None
        The sparse part in ``data = matrix + outliers + noise``, for a loss that splits one off.
    noise : float, array or None
        The standard deviation of the noise, where it was estimated: one, or one for each column.
    cost : float
        The value of the objective.
    converged : bool
        Whether the tolerance was met. `reason` says why the solve stopped.
    reason : str
    history : tuple of Step
    loss, penalty
        The terms that were minimised, with every default filled in.
    stages : tuple of Stage
        What ran, and why. The ``manilr`` logger says the same as it happens, at the level INFO.
    gap : float or None
        Where the declared problem is convex, a bound on how far `cost` is above the optimum over
        matrices of any rank. It is computed when it is first read.
    """

    factors: LowRank
    cost: float
    converged: bool
    reason: str
    loss: Any
    penalty: Any = None
    history: tuple[Step, ...] = ()
    offsets: Offsets | None = None
    outliers: Any = None
    noise: Any = None
    stages: tuple[Stage, ...] = ()
    _posterior: Any = field(default=None, kw_only=True)
    _gap: Any = field(default=None, kw_only=True)  # the factors that it is for, and its function

    def __post_init__(self) -> None:
        if self._gap is not None and self._gap[0] is not self.factors:  # a copy with other factors
            object.__setattr__(self, "_gap", None)

    @property
    def gap(self) -> float | None:
        return self._gap and self._gap[1]()

    @cached_property
    def matrix(self) -> LowRank:
        if self.offsets is None:
            return self.factors
        mean, rows, columns = self.offsets
        return LowRank(*with_offsets(self.factors.left, self.factors.right, rows + mean, columns))

    @property
    def rank(self) -> int:
        return self.factors.rank

    @property
    def thresholds(self) -> Array | None:
        return getattr(self.loss, "thresholds", None)

    def predict(self, rows: ArrayLike, cols: ArrayLike, return_std: bool = False) -> Any:
        """Predictions for the cells ``(rows[k], cols[k])``, on the data's scale.

        With `return_std`, also the standard deviation of a new observation of each cell, noise
        included. Under a loss with a link, whose noise is not added to the prediction, it is that
        of the prediction itself. Both need the default penalty and manifold.
        """
        means = self.matrix.at(rows, cols)
        predictions = self.loss.predict_in(cols, means)
        if not return_std:
            return predictions
        if self._posterior is None:
            raise ValueError(
                "This fit has no error bars. They come from complete with a smooth loss, and from "
                'decompose on noisy data, when the penalty and the manifold are "auto".'
            )
        rows, cols = (np.asarray(x, np.intp) for x in np.broadcast_arrays(rows, cols))
        std = self._posterior.std(rows.ravel(), cols.ravel(), means.ravel())
        return predictions, std.reshape(rows.shape).astype(self.matrix.dtype)

    def __repr__(self) -> str:
        steps = self.history[-1].iteration if self.history else 0
        return (
            f"Result(shape={self.factors.shape}, rank={self.rank}, cost={self.cost:.6g}, "
            f"converged={self.converged}, iterations={steps}, reason={self.reason!r})"
        )
