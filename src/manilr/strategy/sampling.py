"""A first fit on a random sample of the rows, where there are far more than the columns need.

The columns' factor and the priors are all that rows have in common. So the search for them runs on
the sample, and the Bayes loop then needs only a few turns over the whole.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from manilr.observations import Observations, observe_entries
from manilr.solvers.base import Fit
from manilr.strategy import thresholds
from manilr.strategy.stages import Rule, follow
from manilr.strategy.task import Task
from manilr.support.blocks import answers
from manilr.support.types import Array


def _in_rows(data: Observations, chosen: Array) -> Observations:
    parts = answers(lambda block, own: (own.sum(), *block.entries_in(own)), data, chosen)
    counts, rows, columns, values, weights = zip(*parts, strict=True)
    starts = np.cumsum([0, *counts])
    return observe_entries(
        np.concatenate([own + start for own, start in zip(rows, starts[:-1], strict=True)]),
        np.concatenate(columns),
        np.concatenate(values),
        (int(starts[-1]), data.shape[1]),
        weights=np.concatenate(
            [np.ones_like(y) if w is None else w for y, w in zip(values, weights, strict=True)]
        )
        if any(w is not None for w in weights)
        else None,
    )


def first_fit(route: Sequence[Rule], task: Task) -> Fit | None:
    """The posterior that `route` finds on a sample, with every row at its prior. None if the data
    is too small for that, or if the sample needs no Bayes loop."""
    problem, data = task.problem, task.problem.observations
    each = thresholds.SAMPLED_IN_A_COLUMN * max(task.bound or 0, thresholds.SAMPLED_RANK)
    share = max(each * data.shape[1], thresholds.FEWEST_SAMPLED) / max(data.count, 1)
    plain = task.learns and problem.least_squares and task.start is None
    if share > thresholds.MOST_SAMPLED or not plain:
        return None
    chosen, (of_rows, of_columns) = task.run.rng.random(data.shape[0]) < share, task.features
    sample = problem.but(observations=_in_rows(data, chosen))
    features = None if of_rows is None else np.asarray(of_rows)[chosen], of_columns
    run = task.run.but(budget=task.run.budget.nested())
    part = replace(task, problem=sample, run=run, stages=[], features=features)
    fit = follow(route, part)
    reason, steps = "a sample of the rows shows the columns well", run.budget.iterations
    last = next(stage for stage in reversed(part.stages) if stage.kept)
    task.stages.append(last._replace(name="sample", steps=steps, reason=reason, kept=fit.has_prior))
    if not fit.has_prior:
        return None
    posterior = fit.posterior.with_row_count(data.shape[0], kept=0)
    doubt = "the fit has seen only a sample of the rows"
    return replace(
        fit, problem=problem, estimate=posterior.estimate, posterior=posterior, doubt=doubt
    )
