"""`complete` and `decompose`: one call each, with nothing to tune."""

from dataclasses import replace
from typing import Any, Unpack

from manilr.api.cautions import warn_if_abandoned, warn_if_lone, warn_if_trivial
from manilr.api.compacting import Compaction
from manilr.api.features import with_features
from manilr.api.session import Options, Session
from manilr.losses import L1, ByColumn
from manilr.losses.dispersed import Dispersed
from manilr.losses.envelope import smoothed
from manilr.losses.function import Kinked
from manilr.problems.problem import Problem
from manilr.result import Result
from manilr.solvers.base import Fit
from manilr.strategy import completion, declared, decomposition, implicit, sampling, thresholds
from manilr.strategy.rank import trimmed
from manilr.strategy.semidefinite import is_semidefinite_program
from manilr.strategy.stages import follow
from manilr.strategy.task import Task
from manilr.support.checks import is_auto


def _fit(task: Task, choose_penalty: bool, robust: bool) -> Fit:
    problem = task.problem
    if problem.observations.count > thresholds.FEW_ENTRIES:
        task = replace(task, run=task.run.but(to_noise=True))
    if problem.penalty is not None or is_semidefinite_program(problem):
        return follow(declared.ROUTE, task)
    if problem.observations.unobserved:
        return follow(implicit.route() if choose_penalty else declared.ROUTE, task)
    # A function with a kink has no scale for the convex model, so it goes as a smooth one does.
    kinked = isinstance(problem.loss, Kinked)
    if kinked and choose_penalty and not robust:
        problem = problem.but(loss=smoothed(problem.loss, problem.observations.summary))
        task = replace(task, problem=problem)
    # The l1 loss can lead the way for another, but not on a table's flags and counts.
    led = problem.loss.smooth and not (problem.least_squares or problem.loss.by_column)
    if robust and (led or kinked):
        first = follow(decomposition.AUTOMATIC, replace(task, problem=problem.but(loss=L1())))
        return follow(decomposition.OWN_LOSS, task, first)
    routes = completion if problem.loss.smooth else decomposition
    if not (choose_penalty or task.names_bayes):
        return follow(routes.UNPENALISED, task)
    return follow(routes.AUTOMATIC, task, sampling.first_fit(completion.FINDING_THE_RANK, task))


def _recover(
    data: Any,
    rank: Any,
    loss: Any,
    penalty: Any,
    offsets: bool,
    session: Session,
    robust: bool,
    features: tuple[Any, Any] = (None, None),
) -> tuple[Fit, Result]:
    if isinstance(data, Problem):
        raise TypeError("data must be a matrix or observations. Give a Problem to manilr.solve.")
    with session.active():
        if is_auto(penalty) and isinstance(loss, ByColumn):
            loss = Dispersed(loss.losses)
        problem = Problem(
            data, loss=loss, penalty=None if is_auto(penalty) else penalty, offsets=offsets
        )
        if robust and problem.observations.unobserved:
            raise ValueError("With unobserved, there are no outliers to split off. Use complete.")
        task = with_features(session.task(problem, rank), features, is_auto(penalty))
        compaction = Compaction.of(task)
        task = compaction.shrunk(task) if compaction else task
        fit = _fit(task, is_auto(penalty), robust)
        if (fit.problem.invariant or fit.problem.penalty.zero_radius) and not fit.has_prior:
            fit = replace(fit, estimate=trimmed(fit))
        whole = compaction.restored(fit) if compaction else fit
        if problem.penalty is None:
            warn_if_lone(whole)
        return whole, session.result(fit, task, compaction)


def complete(
    data: Any,
    rank: Any = "auto",
    *,
    loss: Any = "squared",
    penalty: Any = "auto",
    offsets: bool = False,
    row_features: Any = None,
    column_features: Any = None,
    **options: Unpack[Options],
) -> Result:
    """Fill the gaps in a low-rank matrix, and remove its noise.

    Parameters
    ----------
    data : Observations, or anything that `observe` takes
    rank : int or "auto"
        An integer is an upper bound: the result has only the components that the data supports.
        With ``penalty=None`` nothing holds a component back, so noisy data uses all of them.
    loss : default "squared"
        As for `Problem`.
    penalty : default "auto"
        "auto" learns it from the data, and on noiseless data it vanishes. None is a plain fit.
        Anything else is as for `Problem`.
    offsets : bool, default False
        Whether to fit a mean and an offset for each row and column, as ratings need.
    row_features, column_features : array, sparse matrix or frame, optional
        What is known about each row or column, in the matrix's order: numbers, times, categories
        and lists of tags. Its prior then regresses on them, so even an empty one is predicted.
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
    session, features = Session(**options), (row_features, column_features)
    return _recover(data, rank, loss, penalty, offsets, session, False, features)[1]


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
        data then shows dense noise, the Bayes loop goes on, with inliers and outliers.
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
        if result.outliers is None:  # a smooth loss splits nothing off, so take its large residuals
            return replace(result, outliers=decomposition.gross_residuals(fit))
        warn_if_abandoned(fit)
    warn_if_trivial(replace(fit, outliers=result.outliers))
    return result
