"""`solve`: a declared problem, at a given rank or with a rank search."""

from dataclasses import replace
from typing import Any, Unpack

import pymanopt

from manilr.api.session import Options, Session
from manilr.problems.terms import Terms
from manilr.result import Result
from manilr.strategy import completion, declared
from manilr.strategy.stages import follow


def solve(problem: Terms, rank: Any = "auto", **options: Unpack[Options]) -> Result:
    """Minimise a declared problem.

    Parameters
    ----------
    problem : Problem
    rank : int, "auto" or a rank search from `manilr.solvers`
        An integer is the manifold's rank.
    manifold : str or class, default "auto"
        ``"factored"``, which "auto" means, ``"fixed-rank"``, ``"stiefel"``, ``"grassmann"``,
        ``"psd"`` or ``"elliptope"``.
    solver : str or object, default "auto"
        ``"cg"``, ``"lbfgs"``, ``"trust-regions"``, ``"gauss-newton"``, ``"gauss-seidel"``,
        ``"sor"``, an object from `manilr.solvers` or any pymanopt optimizer. If a term is not
        smooth, it becomes the inner solver of the ALM loop.
    tol : float, optional
        The tolerance, relative to the data. By default an exact fit goes on to 1e-9 (1e-7 in the
        ALM loop, and less far in float32), and a noisy one until more digits would say nothing.
    max_iter : int, optional
        The most steps, over all stages.
    max_time : float, optional
        The most seconds.
    init : Result or LowRank, optional
        Where to start. The default comes from the data's leading singular vectors.
    callback : function, optional
        Gets each `Step`, and stops the solve by returning True.
    progress : bool, default False
        Whether to show a progress line on standard error.
    n_threads : int, optional
        The default is every available core.
    random_state : int, Generator or None, default 0
        The same seed and thread count give the same bits.

    Returns
    -------
    Result
        If a limit ran out, it holds the best iterate and a `ConvergenceWarning` is issued.

    Examples
    --------
    >>> import manilr
    >>> planted = manilr.datasets.make_low_rank((60, 50), 3, observed=0.5, random_state=0)
    >>> result = solve(manilr.Problem(planted.data), rank=3, manifold="grassmann")
    >>> result.converged, planted.error(result) < 1e-6
    (True, True)
    """
    if isinstance(problem, pymanopt.Problem):
        raise TypeError(
            "solve takes a manilr.Problem, and this is a pymanopt.Problem. Give it to a solver's "
            "run method: manilr.solvers.ConjugateGradient().run(problem), or "
            "manilr.solvers.ALM().run(problem, constraints=[...])."
        )
    if not isinstance(problem, Terms):
        raise TypeError(
            f"solve takes a Problem, not {type(problem).__name__}. "
            "Use manilr.Problem(data), or manilr.complete(data)."
        )
    session = Session(**options)
    with session.active():
        task = session.task(problem, rank)
        if task.names_bayes and problem.loss.smooth:  # it may grow beyond an integer rank
            task = replace(task, rank=task.options.max_rank or task.rank)
            return session.result(follow(completion.AUTOMATIC, task), task)
        return session.result(follow(declared.ROUTE, task), task)
