"""`complete` and `decompose`: one call each, with nothing to tune."""

from dataclasses import replace
from typing import Any, Unpack

from manilr.api.cautions import warn_if_abandoned, warn_if_lone, warn_if_trivial
from manilr.api.session import Options, Session
from manilr.api.solving import at_rank, check_bound, searched
from manilr.problems.problem import Problem
from manilr.result import Result
from manilr.solvers.base import Fit
from manilr.strategy import completion, decomposition
from manilr.strategy.rank import Grow, RankSearch, trimmed
from manilr.support.checks import is_auto


def _fit(problem: Problem, rank: Any, choose_penalty: bool, session: Session, robust: bool) -> Fit:
    if isinstance(rank, RankSearch):
        chosen = choose_penalty and not problem.loss.smooth
        return searched(decomposition.penalised(problem) if chosen else problem, rank, session)
    bound = check_bound(rank, problem)
    if problem.penalty is not None:
        return at_rank(problem, bound, session) if bound else searched(problem, Grow(), session)
    if robust and problem.loss.smooth and not problem.least_squares:
        return decomposition.with_smooth_loss(problem, bound, session.task)
    recipe = completion if problem.loss.smooth else decomposition
    route = recipe.automatic if choose_penalty else recipe.unpenalised
    return route(problem, bound, session.task)


def _recover(
    data: Any, rank: Any, loss: Any, penalty: Any, offsets: bool, session: Session, robust: bool
) -> tuple[Fit, Result]:
    with session.active():
        problem = Problem(
            data, loss=loss, penalty=None if is_auto(penalty) else penalty, offsets=offsets
        )
        fit = _fit(problem, rank, is_auto(penalty), session, robust)
        if (fit.problem.invariant or fit.problem.penalty.zero_radius) and not fit.has_prior:
            fit = replace(fit, estimate=trimmed(fit))
        if problem.penalty is None:
            warn_if_lone(fit)
        return fit, session.result(fit)


def complete(
    data: Any,
    rank: Any = "auto",
    *,
    loss: Any = "squared",
    penalty: Any = "auto",
    offsets: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Fill the gaps in a low-rank matrix, and remove its noise.

    Parameters
    ----------
    data : Observations, or anything that `observe` takes
    rank : int or "auto"
        An integer is an upper bound: the result has only the components that the data supports.
    loss : default "squared"
        As for `Problem`.
    penalty : default "auto"
        "auto" learns it from the data, and on noiseless data it vanishes. None is a plain fit.
        Anything else is as for `Problem`.
    offsets : bool, default False
        Whether to fit a mean and an offset for each row and column, as ratings need.
    **options
        `manifold`, `solver`, `tol`, `max_iter`, `max_time`, `init`, `callback`, `progress`,
        `n_threads` and `random_state`, as for `solve`.

    Examples
    --------
    >>> import manilr
    >>> planted = manilr.datasets.make_low_rank((200, 150), 4, observed=0.2, random_state=0)
    >>> result = complete(planted.data)
    >>> result.rank, planted.error(result) < 1e-6
    (4, True)
    """
    return _recover(data, rank, loss, penalty, offsets, Session(**options), robust=False)[1]


def decompose(
    data: Any,
    rank: Any = "auto",
    *,
    loss: Any = "l1",
    penalty: Any = "auto",
    offsets: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Split data, which may have gaps, into a low-rank matrix, sparse outliers and noise.

    Parameters
    ----------
    data : Observations, or anything that `observe` takes
    rank : int or "auto"
        An integer is an upper bound.
    loss : default "l1"
        A non-smooth loss. ``"l21"`` is for whole rows that are wrong.
    penalty : default "auto"
        "auto" starts from the nuclear norm at the weight of principal component pursuit. If the
        data then shows dense noise, it refits without the penalty and without the outliers.
    offsets : bool, default False
    **options
        As for `solve`.

    Examples
    --------
    >>> import manilr
    >>> planted = manilr.datasets.make_low_rank((200, 150), 4, outliers=0.1, random_state=0)
    >>> result = decompose(planted.data)
    >>> result.rank, planted.error(result) < 1e-6
    (4, True)
    """
    session = Session(**options)
    fit, result = _recover(data, rank, loss, penalty, offsets, session, robust=True)
    with session.active():
        if fit.outliers is None:  # a smooth loss splits nothing off, so take its large residuals
            return replace(result, outliers=decomposition.gross_residuals(fit))
        warn_if_abandoned(fit)
    warn_if_trivial(fit)
    return result
