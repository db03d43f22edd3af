"""Liu, Li, Li, Bai and Liu: A new model for sparse and low-rank matrix decomposition (2017).

    minimise  (|L|**2 + |R|**2) / 2 + weight |E|_1   subject to  D = L R.T + E

Ridge regressions for L and R, and then shrinkage for E. The library's l1 loss has no weight, so
the objective, and with it `Result.cost`, is the paper's divided by `weight`.
"""

from typing import Any, Unpack

from manilr.api.session import Options
from manilr.api.solving import solve
from manilr.observations import observe
from manilr.papers.recipe import Loop, choices
from manilr.penalties import Ridge
from manilr.problems.problem import Problem
from manilr.result import Result
from manilr.solvers import GaussSeidel
from manilr.support.checks import check_number


def _slrf(
    data: Any, rank: Any, weight: float | None, mu: float | None, dual_step: float, options: Options
) -> Result:
    seen = observe(data)
    weight = 10 / max(seen.shape) ** 0.5 if weight is None else weight
    ridge = Ridge(1 / check_number(weight, "weight", positive=True))
    fixed = None if mu is None else check_number(mu, "mu", positive=True) / weight
    loop = Loop(
        GaussSeidel(),
        schedule="geometric",
        growth=1.2,
        mu=fixed,
        max_mu=fixed,
        dual_step=dual_step,
    )
    return solve(Problem(seen, loss="l1", penalty=ridge), rank, **choices(options, loop))


def slrf_pfm(
    data: Any,
    rank: Any = "auto",
    *,
    weight: float | None = None,
    mu: float | None = None,
    **options: Unpack[Options],
) -> Result:
    """Algorithm 1: a quadratic penalty on the constraint.

    Parameters
    ----------
    data : Observations, or anything that `observe` takes
    rank : int or "auto"
    weight : float, optional
        The paper's lambda. The default is its ``10 / sqrt(m)``, for the longer side m.
    mu : float, optional
        A fixed weight of the penalty, which leaves a bias. The paper's ``m / 2`` suits only the
        scale of its own data, so by default mu starts from the data's scale and grows.
    **options
        As for `solve`.

    Examples
    --------
    >>> import manilr
    >>> planted = manilr.datasets.make_low_rank((80, 60), 3, outliers=0.05, random_state=0)
    >>> planted.error(slrf_pfm(planted.data, 3)) < 1e-4
    True
    """
    return _slrf(data, rank, weight, mu, 0.0, options)


def slrf_almm(
    data: Any,
    rank: Any = "auto",
    *,
    weight: float | None = None,
    mu: float | None = None,
    dual_step: float = 1.0,
    **options: Unpack[Options],
) -> Result:
    """Algorithm 2: the same with multipliers.

    Parameters
    ----------
    data, rank, weight, mu, **options
        As for `slrf_pfm`.
    dual_step : float, default 1
        The multipliers' step as a share of mu: the paper's ``delta / mu``. Its own delta of 0.01
        (section 5.1) is ``dual_step=0.01 / mu``, so short that the method is all but `slrf_pfm`.

    Examples
    --------
    >>> import manilr
    >>> planted = manilr.datasets.make_low_rank((80, 60), 3, outliers=0.05, random_state=0)
    >>> planted.error(slrf_almm(planted.data, 3)) < 1e-4
    True
    """
    return _slrf(data, rank, weight, mu, dual_step, options)
