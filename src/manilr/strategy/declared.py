"""The routes of a problem that is solved as it was declared."""

from manilr.solvers.base import Fit
from manilr.strategy.rank import Grow
from manilr.strategy.stages import Rule, first
from manilr.strategy.start import Start
from manilr.strategy.task import Task


def _at_rank(task: Task, _: None) -> Fit:
    problem, run, rank = task.problem, task.run, task.most
    problem.check(run.manifold, rank)
    solver = task.solver(problem)
    start = task.init(problem, rank, exactly=True) or Start(problem, run.rng).at_rank(rank)
    return solver.minimise(problem, start, run)


def _searched(task: Task, _: None) -> Fit:
    problem, search = task.problem, task.search or Grow()
    if not problem.observations.count:
        raise ValueError("A rank search needs observations. Give a whole cost an integer rank.")
    problem.check(task.run.manifold, 1)
    init = task.init(problem, search.most(problem))
    return search.search(problem, task.solver(problem), task.run, init)


ROUTE = (
    Rule("solve", lambda task, _: isinstance(task.rank, int) and "the rank is given", _at_rank),
    Rule("rank-search", first("the rank is not given"), _searched),
)
