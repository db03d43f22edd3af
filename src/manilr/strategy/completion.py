"""The routes of `complete`: an exact fit first, and more only where the data has noise or where
its entries do not determine that fit."""

from dataclasses import replace
from typing import Any

from manilr.manifolds import Grassmann
from manilr.solvers.base import Fit
from manilr.solvers.bayes.certain import Certain
from manilr.solvers.riemannian import wiberg
from manilr.strategy import continuation, diagnostics, learning, linking, restarts, thresholds
from manilr.strategy.rank import Grow, finished, roughly, trimmed
from manilr.strategy.stages import Rule, first
from manilr.strategy.start import Start
from manilr.strategy.task import Task

_NOISY, _COPIES = "no exact fit was found", "only copies of lines make the fit exact"


def _explored(task: Task, gain: float) -> Fit:
    """An unpenalised fit, which gives up as soon as it stops closing in on an exact one."""
    problem = task.problem
    most = min(task.bound or min(problem.shape), diagnostics.largest_rank(problem))
    search = task.search or Grow(max_rank=most if task.bound else None)
    return search.explore(problem, task.solver(problem), task.run, task.init(problem, most), gain)


def _fits_exactly(task: Task, fit: Fit | None) -> bool:
    """Whether `fit` is plain and exact, with entries to spare unless the user gave its rank."""
    if fit is None or fit.has_prior or fit.problem.penalty is not None:
        return False
    enough = diagnostics.equations(fit.problem) + (fit.rank == task.bound)
    spare = diagnostics.freedom(fit.problem, fit.rank) < enough
    return (spare or diagnostics.pattern(fit.problem).is_full) and diagnostics.is_exact(fit)


def _judged(task: Task, fit: Fit) -> Fit:
    """An exact fit to its last digit, with error bars. Any fit, with the reason to go on."""
    if not _fits_exactly(task, fit):
        return replace(fit, doubt=_NOISY)
    data = fit.problem.observations
    fit = finished(fit, trimmed(fit), task.solver(fit.problem), task.run)
    doubt, noise = diagnostics.doubt(fit, data), diagnostics.residual_scale(fit)
    if task.learns and task.distinct is not data:
        unknowns = diagnostics.freedom(fit.problem.but(observations=task.distinct), fit.rank)
        doubt = _COPIES if unknowns >= task.distinct.count else doubt
    cells = diagnostics.pattern(fit.problem)
    known = [totals > 0 for totals in cells.totals]
    if doubt and not task.learns:
        linked = not any(linking.groups(cells))
        free = zip(diagnostics.short_lines(fit), diagnostics.lone_lines(fit), strict=True)
        known = [
            seen & ~short & ~lone & linked for seen, (short, lone) in zip(known, free, strict=True)
        ]
    posterior = Certain(noise, data.summary.size, (known[0], known[1]))
    return replace(fit, noise=noise, posterior=posterior, doubt=doubt)


def _is_exact(new: Fit, old: Fit) -> bool:
    return new.doubt != _NOISY


def _may_be_exact(task: Task, fit: Fit | None) -> Any:
    tried = (
        fit is None
        and not (task.names_bayes or task.has_features)
        and task.problem.is_least_at_the_data
    )
    return tried and "the data may have no noise"


def _looks_like_noise(task: Task, fit: Fit | None) -> Any:
    data = task.problem.observations
    if not (fit and not fit.has_prior and data.tiled and fit.rank < (task.bound or 0)):
        return False
    flat = diagnostics.residual_scale(fit) > thresholds.FLAT * data.summary.size
    return flat and "a rank near the matrix's size has a flat spectrum, which looks like noise"


def _at_bound(task: Task, _: Fit) -> Fit:
    problem, run = task.problem, task.run
    start = Start(problem, run.rng).at_rank(task.most)
    return _judged(task, roughly(task.solver(problem), problem, start, run))


def _is_open(fit: Fit | None) -> str:
    return "no exact fit is expected" if fit is None else fit.doubt


def _explains(new: Fit, old: Fit) -> bool:
    """Copies of a few unrelated lines are exactly low-rank, and not noise."""
    return old.doubt != _COPIES or diagnostics.is_quiet(new.posterior, new.problem.observations)


def _may_be_hard(task: Task, fit: Fit | None) -> Any:
    hard = fit and fit.doubt == _NOISY and not task.problem.observations.is_full
    return hard and not task.learns and _NOISY


def _needs_a_penalty(task: Task, fit: Fit | None) -> Any:
    return not (task.learns or _fits_exactly(task, fit)) and _is_open(fit)


def _vanishing(task: Task, _: Fit) -> Fit:
    problem, solver = task.problem, task.solver(task.problem)
    rank = min(task.most, diagnostics.largest_rank(problem, thresholds.FEWEST))
    return _judged(task, continuation.vanishing(problem, rank, solver, task.run, exact=True))


def _held_out(task: Task, fit: Fit | None) -> Fit:
    likely = trimmed(fit, to_noise=True).rank if fit else 0
    solver = task.solver(task.problem)
    return continuation.validated(task.problem, task.most, solver, task.run, likely)


def _may_have_spare_rank(task: Task, fit: Fit) -> Any:
    exact = fit.rank > 1 and _fits_exactly(task, fit)
    return exact and diagnostics.doubt(fit, task.problem.observations)


def _one_fewer(task: Task, fit: Fit) -> Fit:
    problem = continuation.with_blocks(fit.problem, fit.rank)
    start, run = fit.estimate.leading(fit.rank - 1), task.run.but(limit=thresholds.PATIENCE)
    return _judged(task, task.solver(problem).minimise(problem, start, run))


_ONE_FEWER = Rule("lower-exact-rank", _may_have_spare_rank, _one_fewer, _is_exact, repeats=True)

FINDING_THE_RANK = (
    Rule(
        "exact",
        _may_be_exact,
        lambda task, _: _judged(task, _explored(task, thresholds.WORTH_A_ROUND)),
    ),
    Rule("at-bound", _looks_like_noise, _at_bound, _is_exact),
    Rule("bayes", lambda task, fit: task.learns and _is_open(fit), learning.bayes, _explains),
)
AUTOMATIC = (
    *FINDING_THE_RANK,
    learning.OUTLIERS,
    *learning.ENDING,
    # Where the Bayes loop cannot run:
    Rule("vanishing-path", _may_be_hard, _vanishing, _is_exact),
    Rule("held-out-path", _needs_a_penalty, _held_out),
    _ONE_FEWER,
)


def _plain_rank(task: Task, fit: Fit) -> int:
    return task.bound or max(trimmed(fit, to_noise=True).rank, 1)


def _is_thin(task: Task, fit: Fit) -> bool:
    full = task.problem.observations.is_full
    return not full and diagnostics.is_thin(task.problem, _plain_rank(task, fit))


def _can_restart(task: Task, fit: Fit) -> bool:
    free = task.all_auto and not task.problem.observations.is_full
    return free and wiberg.suits(task.problem, _plain_rank(task, fit))


def _is_hard(task: Task, fit: Fit) -> Any:
    if _fits_exactly(task, fit):
        return False
    if _is_thin(task, fit):
        return "the sampling is thin"
    return not fit.monitor.converged and "descent is slow"


def _plain(task: Task, fit: Fit) -> Fit:
    problem, rank = task.problem, _plain_rank(task, fit)
    start = fit.estimate if fit.rank == rank else Start(problem, task.run.rng).at_rank(rank)
    run = task.run.but(limit=thresholds.PATIENCE) if _can_restart(task, fit) else task.run
    return task.solver(problem).minimise(problem, start, run)


def _restarts(task: Task, fit: Fit) -> Fit:
    start = Start(task.problem, task.run.rng).at_rank(_plain_rank(task, fit))
    return restarts.lowest_minimum(task.problem.but(manifold=Grassmann), start, task.run)


def _led_by_a_penalty(task: Task, fit: Fit) -> Fit:
    problem, rank = task.problem, _plain_rank(task, fit)
    return continuation.vanishing(problem, rank, task.solver(problem), task.run, exact=False)


UNPENALISED = (
    Rule(
        "exact",
        first("the data may have no noise"),
        lambda task, _: _explored(task, thresholds.WORTH_A_ROUND if task.bound else 0.0),
    ),
    Rule(
        "plain",
        lambda task, fit: not (_fits_exactly(task, fit) or _is_thin(task, fit)) and _NOISY,
        _plain,
    ),
    Rule("restarts", lambda task, fit: _can_restart(task, fit) and _is_hard(task, fit), _restarts),
    Rule(
        "vanishing-path",
        lambda task, fit: (
            _is_thin(task, fit) and not _can_restart(task, fit) and _is_hard(task, fit)
        ),
        _led_by_a_penalty,
    ),
    _ONE_FEWER,
)
