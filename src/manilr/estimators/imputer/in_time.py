"""Fitting the imputer to rows in time, and judging it on gaps like the table's own."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from manilr.estimators import choices
from manilr.estimators.imputer.answers import Answers
from manilr.estimators.imputer.clock import Clock
from manilr.estimators.imputer.coding import Coding, candidates
from manilr.estimators.imputer.holdout import FEWEST_HELD, Split
from manilr.estimators.imputer.selection import Fitted
from manilr.estimators.imputer.series import Series
from manilr.estimators.tables import Table
from manilr.kernels.threads import run_each, threads_for
from manilr.solvers.base import Run
from manilr.solvers.bayes.series.period import find_period
from manilr.solvers.stopping import Budget
from manilr.support.checks import check_count, check_number, generator, is_auto, warn
from manilr.support.types import Array
from manilr.tabular.types import Variable

_FITTED_ROWS, _MOST_ROWS, _STRETCHES = 20_000, 100_000, 8
_CYCLES = 6  # that the fitted rows should span, if that takes no more than the most
_MUCH_WORK = 1e12
_BLOCKS, _MOST_SHIFTS = 32, 200
_REPORT_TOL = 4e-3  # for a fit that only has to give two digits of its error
# Rows are evidently in order if a cell is within this share of a column's spread of its neighbours'
# mean. A table that is sorted by groups, as of species, stays above that.
_SMOOTH, _FEWEST_TRIPLES = 0.5, 30


def _check(settings: Any) -> None:
    parts = settings.penalty, settings.manifold, settings.solver
    if not (all(map(is_auto, parts)) and choices.is_least_squares(settings.loss)):
        raise ValueError(
            "time needs the default loss, penalty, manifold and solver. For counts and categories, "
            "use types, and for spikes, robust=True."
        )


def _stretches(seen: Array, period: float | None) -> Array:
    """Enough of the sorted rows to learn from, in unbroken stretches that show every column."""
    wanted = int(np.clip(_CYCLES * (period or 0), _FITTED_ROWS, _MOST_ROWS))
    if len(seen) <= wanted:
        return np.arange(len(seen))
    length = int(np.clip(period or 0, wanted // _STRETCHES, wanted))
    chosen = np.zeros(len(seen), bool)
    for start in np.linspace(0, len(seen) - length, wanted // length).astype(int):
        chosen[start : start + length] = True
    for column in seen.T:
        if np.sum(column & chosen) < min(column.sum(), length) / 10:
            chosen[column.argmax() :][:length] = True
    return np.flatnonzero(chosen)


def _split(values: Array, judged: Array, share: float, rng: np.random.Generator) -> Split:
    """Hides copies of the table's own gaps, moved to other times. So an outage keeps its length
    and a blackout its width. A column without gaps loses scattered cells."""
    seen, count = ~np.isnan(values), len(values)
    gaps, held = ~seen & judged, np.zeros_like(seen)
    quotas, starts = share * seen.sum(axis=0), np.unique(np.arange(_BLOCKS) * count // _BLOCKS)
    # All columns take the same blocks of a copy, in the same order, until each has its quota.
    for _ in range(_MOST_SHIFTS if gaps.any() and share else 0):
        if not (short := gaps.any(axis=0) & (held.sum(axis=0) < quotas)).any():
            break
        moved = np.roll(gaps, rng.integers(count), axis=0) & seen & ~held
        sizes, order = np.add.reduceat(moved, starts), rng.permutation(len(starts))
        before = np.empty_like(sizes)
        before[order] = np.cumsum(sizes[order], axis=0) - sizes[order]
        taken = short & (held.sum(axis=0) + before < quotas)
        held |= moved & np.repeat(taken, np.diff(starts, append=count), axis=0)
    held &= held.sum(axis=0) <= 0.5 * seen.sum(axis=0)
    typical, rest = held.copy(), judged & (held.sum(axis=0) < FEWEST_HELD)
    held |= seen & rest & (rng.random(seen.shape) < share)
    held[seen.argmax(axis=0), np.arange(seen.shape[1])] = False
    return Split(values, held, typical & held)


def _interpolated(values: Array, times: Array, variables: list[Variable]) -> Array:
    """Numbers on the line between their neighbours, and labels as the nearest one."""
    out = np.empty_like(values)
    for k, variable in enumerate(variables):
        seen = np.flatnonzero(~np.isnan(values[:, k]))
        if variable.is_judged_by_accuracy:
            out[:, k] = values[
                seen[np.interp(times, times[seen], range(len(seen))).round().astype(int)], k
            ]
        else:
            out[:, k] = np.interp(times, times[seen], values[seen, k])
    return out


def _period(settings: Any, clock: Clock, table: Array, times: Array) -> float | None:
    if settings.period is None or is_auto(settings.period):
        return settings.period and find_period(table, times, clock.calendar)
    if 2 * (period := clock.in_steps(settings.period)) > times[-1] - times[0] + 1:
        warn(f"The period of {clock.span(period)} is not used: the rows span fewer than two.")
        return None
    return period


def _together(jobs: list[Callable[[], Any]]) -> list[Any]:
    if threads_for(_MUCH_WORK) == 1:
        return [job() for job in jobs]
    first, rest = run_each(lambda some: [job() for job in some], [jobs[:1], jobs[1:]])
    return first + rest


def fitted(
    clock: Clock,
    times: Array,
    values: Array,
    variables: list[Variable],
    bounded: list[Variable],
    settings: Any,
    callback: Callable[..., Any] | None,
) -> Fitted:
    """For these `values` of these variables, which `bounded` has within the user's bounds. The
    report ends with the error of interpolation."""
    _check(settings)
    order, missing = np.argsort(times, kind="stable"), np.isnan(values).sum(axis=0)
    values, times = values[order], times[order]
    codings = list(candidates(variables, values, settings))
    period = _period(settings, clock, codings[0].coded(values), times)
    rows = _stretches(~np.isnan(values), period)
    values, times = values[rows], times[rows]
    judged = np.array([variable.filled for variable in variables])
    # A child stream, or the same seed would pick the very cells that a user's test has hidden.
    split = _split(values, judged, settings.holdout, generator(settings.random_state).spawn(1)[0])
    tol = None if settings.tol is None else check_number(settings.tol, "tol")
    limit = None if settings.max_iter is None else check_count(settings.max_iter, "max_iter")

    def fit(table: Array, tol: float | None, callback: Any = None) -> Series:
        run = Run(Budget(limit, callback=callback), tol=tol)
        return Series.fitted(table, times, period, settings, run)

    def trial(coding: Coding) -> Array:
        guesses = np.zeros_like(values)
        if split.held.any():
            model = fit(coding.coded(split.kept), max(tol or 0, _REPORT_TOL))
            found = Answers(model, coding, bounded, split.kept, split.held, settings, times)
            guesses[found.cells] = found.points()
        return guesses

    def final(coding: Coding) -> Series:
        # Not from the trial's fit, which has dropped the components that its cells did not support.
        return fit(coding.coded(values), tol, callback)

    # A chain is a sequence of small steps, so threads can only take different fits.
    model, *trials = _together([partial(final, codings[0]), *(partial(trial, x) for x in codings)])
    numbers = split.held & [not x.is_judged_by_accuracy for x in bounded] & (codings[0].scale > 0)
    scales = np.broadcast_to(codings[0].scale, values.shape)[numbers]
    best = int(np.argmin([np.sum(np.abs(x - values)[numbers] / scales) for x in trials]))
    coding, guesses, model = codings[best], trials[best], final(codings[best]) if best else model
    lines = split.report(_interpolated(split.kept, times, bounded), bounded, missing)
    report = np.column_stack([split.report(guesses, bounded, missing), lines[:, 2]])
    return Fitted(coding, model, report)


def steps_of(table: Table, clock: Clock, coding: Coding, model: Any) -> Array:
    """The times of a table to fill. Rows that are only numbered may begin at any phase."""
    steps, rows = clock.steps(table), table.rows.data
    if model.period and clock.counts_rows(table):
        first = coding.coded(table.values[rows][:_MOST_ROWS])
        steps += model.dynamics.cycle.lag_of(first, steps[rows][:_MOST_ROWS])
    return steps


def warn_if_in_order(values: Array, variables: list[Variable], errors: Array) -> None:
    """For a fit without `time`, whose held-out `errors` may be no match for interpolation."""
    first = values[:_FITTED_ROWS].astype(np.float64)
    misses = np.ma.masked_invalid(first[1:-1] - (first[:-2] + first[2:]) / 2)
    holed = np.isnan(values).any(axis=0) & (misses.count(axis=0) >= _FEWEST_TRIPLES)
    holed &= [x.filled and not x.is_judged_by_accuracy for x in variables]
    holed[holed] = np.nanstd(first[:, holed], axis=0) > 0
    if not holed.any():
        return
    ours = np.sqrt(np.mean(misses[:, holed] ** 2, axis=0)).filled()
    if np.median(ours / np.nanstd(first[:, holed], axis=0)) > _SMOOTH:
        return
    if empty := np.isnan(values[:, [not x.labels for x in variables]]).all(axis=1).sum():
        finding = f"{empty:,} of them have no reading and will be filled with about the means"
    elif np.mean(ours < errors[holed]) > 0.5:
        finding = "interpolation would fill them better"
    else:
        return
    warn(
        f"The rows seem to follow each other in time, and {finding}. To use the neighbouring rows, "
        'pass time="index" or name the column of times. At the shell, that is --time.'
    )
