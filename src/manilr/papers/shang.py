"""Shang, Liu, Tong, Cheng and Cheng: Structured low-rank matrix factorization with missing and
grossly corrupted observations.

    minimise  |S|_1 + weight |V|_*   subject to  A(U V.T + S) = y  and  U.T U = I

A QR factorisation gives U, and shrinking the singular values of a thin matrix gives V.
"""

from typing import Any, Unpack

from manilr.api.recovery import complete, decompose
from manilr.api.session import Options
from manilr.observations import Observations
from manilr.papers.ranks import Falling, bounded
from manilr.papers.recipe import Loop, choices
from manilr.penalties import Nuclear
from manilr.problems.problem import Problem
from manilr.result import Result
from manilr.solvers import GaussSeidel
from manilr.support.checks import is_auto


def rbf(
    data: Any,
    rank: Any = "auto",
    *,
    weight: float | None = None,
    mu: float | None = None,
    growth: float = 1.1,
    cut: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Algorithm 1: robust completion by a bilinear factorisation.

    Parameters
    ----------
    data : Observations, or anything that `observe` takes
    rank : int or "auto"
        An integer is an upper bound. If it is high enough, the minimum is the convex one.
    weight : float, optional
        The paper's lambda. The default is its ``sqrt(max(m, n))``.
    mu : float, optional
        The paper's first alpha. The default is its one over the norm of the data.
    growth : float, default 1.1
    cut : bool, default False
        Whether to cut the rank at a gap in the spectrum, as in section 4.4. "auto" always does.
    **options
        As for `solve`.

    Examples
    --------
    >>> import manilr
    >>> planted = manilr.datasets.make_low_rank(
    ...     (120, 100), 3, observed=0.8, outliers=0.05, random_state=0
    ... )
    >>> result = rbf(planted.data, 6)
    >>> result.rank, planted.error(result) < 1e-4
    (3, True)
    """
    plain = Problem(data)
    penalty = Nuclear(max(plain.shape) ** 0.5 if weight is None else weight)
    mu = 1 / (plain.scale or 1) if mu is None else mu
    loop = Loop(GaussSeidel(), schedule="geometric", growth=growth, mu=mu)
    rank = bounded(Falling, rank, plain) if cut or is_auto(rank) else rank
    return decompose(plain.observations, rank, penalty=penalty, **choices(options, loop, "stiefel"))


def rbf_cpcp(data: Observations, rank: Any = "auto", **settings: Any) -> Result:
    """Algorithm 2: `rbf` from linear measurements, with linearised steps on both parts.

    Parameters
    ----------
    data : Observations
        From `observe_linear`.
    rank, **settings
        As for `rbf`. The default `mu` is one over the norm of the measurements.

    Examples
    --------
    >>> import manilr
    >>> planted = manilr.datasets.make_low_rank((50, 40), 2, outliers=0.03, random_state=0)
    >>> operator = manilr.observations.random_projection((50, 40), 1500, random_state=0)
    >>> seen = manilr.observe_linear(operator, operator @ planted.data.ravel(), shape=(50, 40))
    >>> planted.error(rbf_cpcp(seen, 4)) < 1e-3
    True
    """
    return rbf(data, rank, **settings)


def rbf_complete(
    data: Any,
    rank: Any = "auto",
    *,
    weight: float | None = None,
    offsets: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Model (28): the squared loss with the nuclear norm.

    The paper prints no algorithm for it. This takes conjugate gradients, and
    ``solver="gauss-seidel"`` takes the QR and shrinkage steps of `rbf`.

    Parameters
    ----------
    data : Observations, or anything that `observe` takes
    rank : int or "auto"
        An integer is an upper bound.
    weight : float, optional
        The paper's lambda. The default is the one that best predicts a held-out tenth of the data.
    offsets : bool, default False
    **options
        As for `solve`.

    Examples
    --------
    >>> import manilr
    >>> planted = manilr.datasets.make_low_rank((80, 60), 3, observed=0.5, random_state=0)
    >>> planted.error(rbf_complete(planted.data, 5)) < 1e-4
    True
    """
    penalty = "auto" if weight is None else Nuclear(weight)
    options = choices(options, "cg", "stiefel")
    return complete(data, rank, penalty=penalty, offsets=offsets, **options)
