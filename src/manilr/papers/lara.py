"""Lara, Oviedo and Yuan: Matrix completion via a low rank factorization model and an augmented
Lagrangean successive overrelaxation algorithm (2014).

    minimise  |X Y - Z|**2 / 2   subject to  Z = M on the observed cells

The best Z is X Y + mu / (1 + mu) * (M + multipliers / mu - X Y) on those cells, and X Y on the
others. So Z is never stored: a sweep is a damped one towards the data, shifted by the multipliers.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import numpy as np

from manilr.api.session import Options
from manilr.api.solving import solve
from manilr.losses import ProximalLoss
from manilr.losses.proximal import Clipping
from manilr.observations.base import Residuals
from manilr.papers.ranks import Falling, Hurried, Rising, bounded
from manilr.papers.recipe import Loop, choices
from manilr.problems.estimate import Estimate
from manilr.problems.problem import Problem
from manilr.problems.terms import Terms
from manilr.result import Result
from manilr.solvers import SOR, GaussSeidel
from manilr.solvers.alm.split import Split
from manilr.solvers.base import Fit, Run, Solver
from manilr.solvers.sweeps import Filled, Relaxation, qr_update
from manilr.support.checks import check_number
from manilr.support.types import Array, Pair


class _Slack(ProximalLoss):
    """The squared loss of E = Z - X Y, in the form that the ALM loop splits off."""

    def value(self, residual: Array) -> Array:
        return residual**2 / 2

    def prox(self, v: Array, step: float) -> Array:
        return v / (1 + step)

    def clipping(self, step: float) -> Clipping:
        return step / (step + 1), -np.inf, np.inf


class _TiedSplit(Split):
    def update(self, estimate: Estimate, step: float, next_step: float, dual: float) -> Residuals:
        # The loop's target holds E fixed, and the paper's does not. E equals the multipliers, so
        # one more unit of them takes it out again.
        return super().update(estimate, step, next_step + 1, dual)


@dataclass(frozen=True)
class _Tied(Loop):
    """The ALM loop on a least-squares problem, with Z as its split variable."""

    _split = _TiedSplit

    def minimise(self, problem: Terms, start: Estimate, run: Run) -> Fit:
        fit = super().minimise(problem.but(loss=_Slack()), start, run)
        return replace(fit, problem=problem, outliers=None, noise=None)


@dataclass
class _Capped(Relaxation):
    """Step 11 of ALM-SOR, where the relaxation grows no further than `most`."""

    most: float = math.inf

    def accepts(self, before: float, after: float) -> bool:
        accepted = super().accepts(before, after)
        self.factor = min(self.factor, self.most)
        return accepted


@dataclass(frozen=True)
class _Continued(SOR):
    """SOR that keeps its relaxation from one call to the next, since each may be one sweep."""

    state: Relaxation = field(default_factory=Relaxation)

    def _relaxation(self) -> Relaxation:
        return self.state


def _damped(z: Filled) -> Pair:
    """(11) and (12). In the loop, `z.step` is `z.length / mu`."""
    return qr_update(replace(z, length=z.length / (1 + z.step / z.length)))


def _completed(
    data: Any, rank: Any, cut: bool, grow: bool | str, solver: Solver, options: Options
) -> Result:
    problem = Problem(data)
    if grow not in (False, True, "hurried"):
        raise ValueError(f'grow must be False, True or "hurried", not {grow!r}.')
    if grow:
        rank = bounded(Hurried if grow == "hurried" else Rising, rank, problem)
    elif cut:
        rank = bounded(Falling, rank, problem, prominence=1.4, patience=5)
    return solve(problem, rank, **choices(options, solver))


def alm_gs(
    data: Any,
    rank: Any = "auto",
    *,
    mu: float = 100.0,
    growth: float = 1.5,
    cut: bool = True,
    grow: bool | str = False,
    **options: Unpack[Options],
) -> Result:
    """ALM-GS: one Gauss-Seidel sweep in QR form, and then a step of the multipliers.

    Parameters
    ----------
    data : Observations, or anything that `observe` takes
    rank : int or "auto"
        An integer is an overestimate.
    mu : float, default 100
    growth : float, default 1.5
        The paper's rho.
    cut : bool, default True
        Whether the rank falls from `rank` to a gap in the spectrum, if one opens.
    grow : bool or "hurried", default False
        Whether the rank instead grows from 1, until it reaches `rank` or the fit is exact. True
        waits for the cost to stall. "hurried" is the paper's rule, which may pass the true rank.
    **options
        As for `solve`.

    Examples
    --------
    >>> import manilr
    >>> planted = manilr.datasets.make_low_rank((80, 60), 4, observed=0.5, random_state=0)
    >>> result = alm_gs(planted.data, 6)
    >>> result.rank, planted.error(result) < 1e-4
    (4, True)
    """
    loop = _Tied(GaussSeidel(_damped), inner_steps=1, schedule="geometric", growth=growth, mu=mu)
    return _completed(data, rank, cut, grow, loop, options)


def alm_sor(
    data: Any,
    rank: Any = "auto",
    *,
    mu: float = 100.0,
    growth: float = 1.5,
    cut: bool = True,
    grow: bool | str = False,
    max_relaxation: float | None = None,
    **options: Unpack[Options],
) -> Result:
    """ALM-SOR: `alm_gs`, with sweeps that are over-relaxed by an adaptive amount.

    Parameters
    ----------
    data, rank, mu, growth, cut, grow, **options
        As for `alm_gs`.
    max_relaxation : float, optional
        The cap of step 11, at least 1. The paper gives it no value, and by default there is none.

    Examples
    --------
    >>> import manilr
    >>> planted = manilr.datasets.make_low_rank((80, 60), 4, observed=0.5, random_state=0)
    >>> planted.error(alm_sor(planted.data, 6)) < 1e-4
    True
    """
    most = math.inf if max_relaxation is None else check_number(max_relaxation, "max_relaxation")
    if most < 1:
        raise ValueError(f"max_relaxation must be at least 1, not {max_relaxation!r}.")
    loop = _Tied(
        _Continued(_damped, _Capped(most=most)),
        inner_steps=1,
        schedule="geometric",
        growth=growth,
        mu=mu,
    )
    return _completed(data, rank, cut, grow, loop, options)


def lmafit(
    data: Any,
    rank: Any = "auto",
    *,
    cut: bool = True,
    grow: bool | str = False,
    **options: Unpack[Options],
) -> Result:
    """The paper's baseline, by Wen, Yin and Zhang: over-relaxed sweeps without multipliers.

    Parameters
    ----------
    data, rank, cut, grow, **options
        As for `alm_gs`.

    Examples
    --------
    >>> import manilr
    >>> planted = manilr.datasets.make_low_rank((80, 60), 4, observed=0.5, random_state=0)
    >>> planted.error(lmafit(planted.data, 6)) < 1e-4
    True
    """
    return _completed(data, rank, cut, grow, _Continued(), options)
