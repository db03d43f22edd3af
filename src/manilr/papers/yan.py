"""Yan, Tan, Tsang, Yang, Shi and Zhang: Fast and low memory cost matrix factorization (2020).

    minimise  loss(X)   over the embedded manifold of matrices of rank r

by Riemannian conjugate gradients: for the squared loss, for the ordinal hinge with the penalty
weight (|X|**2 + 1e-4 |pinv(X)|**2) / 2, and for the l1 loss inside an ALM loop.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from manilr.api.session import Options
from manilr.api.solving import solve
from manilr.losses import Loss
from manilr.papers.ranks import Rising, bounded
from manilr.papers.recipe import Loop, choices, for_pilot
from manilr.penalties import Frobenius
from manilr.problems.problem import Problem
from manilr.problems.terms import Terms
from manilr.result import Result
from manilr.solvers.base import Fit
from manilr.support.checks import check_number, generator
from manilr.support.types import Array

_BARRIER = 1e-4
_RUNGS = 6
_TOL = 1e-3  # rounding to levels hides any further digits


def lrgeomcg(data: Any, rank: Any = "auto", **options: Unpack[Options]) -> Result:
    """Algorithm 5, Vandereycken's: least-squares completion on the fixed-rank manifold.

    Parameters
    ----------
    data : Observations, or anything that `observe` takes
    rank : int or "auto"
    **options
        As for `solve`.

    Examples
    --------
    >>> import manilr
    >>> planted = manilr.datasets.make_low_rank((80, 60), 3, observed=0.5, random_state=0)
    >>> planted.error(lrgeomcg(planted.data, 3)) < 1e-6
    True
    """
    return solve(Problem(data), rank, **choices(options, "cg", "fixed-rank"))


def robust_alm(
    data: Any,
    rank: Any = "auto",
    *,
    exact: bool = False,
    mu: float | None = None,
    growth: float = 1.2,
    **options: Unpack[Options],
) -> Result:
    """Algorithm 4: the l1 loss, by ALM around `lrgeomcg`.

    Parameters
    ----------
    data : Observations, or anything that `observe` takes
    rank : int or "auto"
    exact : bool, default False
        Whether the matrix and the outliers converge before each move of the multipliers.
    mu : float, optional
        Its first value. The default follows the scale of the data.
    growth : float, default 1.2
        The paper's rho.
    **options
        As for `solve`.

    Examples
    --------
    >>> import manilr
    >>> planted = manilr.datasets.make_low_rank((80, 60), 3, outliers=0.05, random_state=0)
    >>> planted.error(robust_alm(planted.data, 3)) < 1e-4
    True
    """
    loop = Loop("cg", exact=exact, schedule="geometric", growth=growth, mu=mu)
    return solve(Problem(data, loss="l1"), rank, **choices(options, loop, "fixed-rank"))


@dataclass(frozen=True)
class _Rounded(Loss):
    """The paper's score: the squared error of the discrete predictions."""

    rounded: Callable[[Array], Array]

    def value(self, prediction: Array, target: Array) -> Array:
        return (self.rounded(prediction) - target) ** 2

    def slope(self, prediction: Array, target: Array) -> Array:
        return np.zeros_like(prediction)


def _penalised(problem: Terms, weight: float) -> Terms:
    return problem.but(penalty=Frobenius(weight, _BARRIER * weight))


class _Validation:
    """Choices that the paper leaves open, made by how well a held-out tenth is predicted."""

    def __init__(self, problem: Problem, options: Options) -> None:
        seed = int(generator(options.get("random_state", 0)).integers(2**31))
        kept, self._held = problem.observations.hold_out(0.1, seed)
        if not kept.count or not self._held.count:
            kept = self._held = problem.observations
        self._problem, self._options = problem.but(observations=kept), for_pilot(options)
        self._first_weight = 0.1 * kept.density
        self.best: Result | None = None

    def _error(self, loss: Any, left: Array, right: Array) -> float:
        return self._held.misfit(_Rounded(loss.predict), left, right).value

    def _solve(self, weight: float, rank: Any) -> tuple[float, Result]:
        options = self._options | {"tol": 3 * _TOL, "init": self.best}
        fit = solve(_penalised(self._problem, weight), rank, **options)
        return self._error(fit.loss, fit.matrix.left, fit.matrix.right), fit

    def rank(self, search: Rising, weight: float | None) -> int:
        def score(fit: Fit) -> float:
            loss = fit.problem.loss.with_parameters(fit.estimate.parameters)
            return self._error(loss, *fit.estimate.pair)

        weight = self._first_weight if weight is None else weight
        # On held-out data one round without gain may be chance, but not two.
        self.best = self._solve(weight, replace(search, score=score, gain=1e-3, patience=2))[1]
        return self.best.rank

    def weight(self, rank: Any) -> float:
        """Down a ladder for as long as that helps, or else up it."""
        weight = self._first_weight
        lowest, self.best = self._solve(weight, rank)
        for ratio in (1 / 3, 3):
            for _ in range(_RUNGS):
                error, fit = self._solve(ratio * weight, self.best.rank)
                if error >= lowest:
                    break
                weight, lowest, self.best = ratio * weight, error, fit
            if weight != self._first_weight:
                break
        return weight


def bnrcg(
    data: Any, rank: Any = "auto", *, weight: float | None = None, **options: Unpack[Options]
) -> Result:
    """Algorithm 2: binary or ordinal ratings, by the squared hinge with learned thresholds.

    `Result.predict` gives one of the levels in the data.

    Parameters
    ----------
    data : Observations, or anything that `observe` takes
    rank : int or "auto"
        "auto" is `arss`.
    weight : float, optional
        The paper's lambda. The default is the one that best predicts a held-out tenth of the data.
    **options
        As for `solve`. The default `tol` is 1e-3.

    Examples
    --------
    >>> import manilr
    >>> likes = np.sign(manilr.datasets.make_low_rank((60, 50), 2, random_state=0).data)
    >>> result = bnrcg(likes, 2, weight=0.01)
    >>> bool(np.mean(result.predict(*np.indices(likes.shape)) == likes) > 0.95)
    True
    """
    if isinstance(rank, str):
        return arss(data, rank, weight=weight, **options)
    problem = Problem(data, loss="ordinal-hinge")
    if weight is None:
        validation = _Validation(problem, options)
        weight = validation.weight(rank)
        options["init"] = options.get("init") or validation.best
    options["tol"] = options.get("tol") or _TOL
    penalised = _penalised(problem, check_number(weight, "weight"))
    return solve(penalised, rank, **choices(options, "cg", "fixed-rank"))


def arss(
    data: Any,
    rank: Any = "auto",
    *,
    weight: float | None = None,
    step: int = 1,
    gain: float | None = None,
    **options: Unpack[Options],
) -> Result:
    """Algorithm 3: `bnrcg`, at a rank that grows along the gradient's top singular subspace.

    Parameters
    ----------
    data : Observations, or anything that `observe` takes
    rank : int or "auto"
        An integer is an upper bound.
    weight : float, optional
        As for `bnrcg`.
    step : int, default 1
        The paper's rho: the components added at a time.
    gain : float, optional
        The epsilon of the paper's stop (21): the share of the cost that a component must save.
        The first round that saves less ends the search, and is dropped. The paper gives no value,
        so by default the rank is the one that best predicts a held-out tenth of the data.
    **options
        As for `solve`.

    Examples
    --------
    >>> import manilr
    >>> likes = np.sign(manilr.datasets.make_low_rank((60, 50), 3, random_state=0).data)
    >>> arss(likes, weight=0.01).rank
    3
    """
    problem = Problem(data, loss="ordinal-hinge")
    gain = None if gain is None else check_number(gain, "gain")
    search = bounded(Rising, rank, problem, step=step, gain=gain)
    if gain is None and search is not rank:
        validation = _Validation(problem, options)
        search = replace(search, max_rank=validation.rank(search, weight))
        weight = validation.weight(search.max_rank) if weight is None else weight
        options["init"] = options.get("init") or validation.best
    return bnrcg(problem.observations, search, weight=weight, **options)
