"""Warnings about answers that the data cannot support."""

from typing import Any

import numpy as np
import scipy.sparse

from manilr.observations import Observations
from manilr.problems.terms import Terms
from manilr.solvers.base import Fit
from manilr.strategy import diagnostics
from manilr.strategy.diagnostics import lone_lines
from manilr.strategy.semidefinite import is_semidefinite_program
from manilr.support.checks import warn
from manilr.support.types import Array

_FAR = 3.0  # times a typical value


def _listed(kind: str, flags: Array) -> list[str]:
    indices = np.flatnonzero(flags)
    if not indices.size:
        return []
    more = f" and {indices.size - 5:,} more" if indices.size > 5 else ""
    return [f"{kind}{'s' * (indices.size > 1)} {', '.join(map(str, indices[:5]))}{more}"]


def _tied(problem: Terms, side: int) -> Array:
    """Which rows (side 0) or columns a penalty ties to others."""
    tied = np.zeros(problem.shape[side], bool)
    for term in problem.penalty.summands if problem.penalty else []:
        if side in term.coupled_sides:
            tied |= term.coupling(side, len(tied)).diagonal() > 0
    return tied


def _lacks_only_a_fixed_diagonal(problem: Terms, cells: Observations) -> bool:
    size = problem.shape[0]
    if not (problem.manifold.unit_diagonal and cells.entrywise) or cells.count < size * (size - 1):
        return False
    seen = scipy.sparse.csr_array(cells.as_matrix(lambda values, _: np.ones_like(values), []))
    return cells.count - np.count_nonzero(seen.diagonal()) == size * (size - 1)


def warn_if_undetermined(fit: Fit, features: tuple[Any, Any]) -> None:
    """Features tie the lines of their side to each other, as some penalties do."""
    problem, rank, faults = fit.problem, fit.rank, []
    if is_semidefinite_program(problem):
        return
    data, count = diagnostics.pattern(problem), diagnostics.equations(problem)
    if not data.count or data.is_full or _lacks_only_a_fixed_diagonal(problem, data):
        return
    rows, columns, blocks = data.coverage
    tied = [_tied(problem, side) | (features[side] is not None) for side in (0, 1)]
    if empty := _listed("row", (rows == 0) & ~tied[0]) + _listed(
        "column", (columns == 0) & ~tied[1]
    ):
        faults.append(f"any cell of {' or '.join(empty)}, where nothing is observed")
    if blocks > 1 and not any(flags.all() for flags in tied):
        faults.append(f"the cells between its {blocks} blocks, which share no row or column")
    elif fit.has_prior and fit.doubt:
        faults.append(fit.doubt)
    # With a penalty or a prior, thinly observed rows are shrunk, which is a fair answer.
    unknowns = diagnostics.freedom(problem, rank)
    if problem.penalty is None and not fit.has_prior:
        short = diagnostics.short_lines(fit)
        thin = _listed("row", short[0]) + _listed("column", short[1])
        if count < unknowns:
            faults.append(
                f"the unobserved cells: rank {rank} has {unknowns:,} unknowns, but there are "
                f"only {count:,} entries"
            )
        elif thin:
            faults.append(f"the gaps in {' or '.join(thin)}, with fewer entries than the rank")
    elif count < diagnostics.freedom(problem, 1):
        faults.append(f"the unobserved cells: {count:,} entries are fewer than the unknowns")
    if faults:
        warn(f"The data cannot determine {'; nor '.join(faults)}.")


def warn_if_lone(fit: Fit) -> None:
    """Warn about gaps that an exact fit leaves free. At full rank, all of them are."""
    data, needed = fit.problem.observations, fit.rank + fit.problem.offsets
    if fit.has_prior or needed >= min(data.extent) or not diagnostics.is_exact(fit):
        return
    rows, columns = lone_lines(fit)
    if lone := _listed("row", rows) + _listed("column", columns):
        warn(
            f"The data cannot determine the gaps in {' or '.join(lone)}: a component shows nowhere "
            "else. If that is a level of its own, fit offsets."
        )


def warn_if_abandoned(fit: Fit) -> None:
    """Warn about lines so far from the rest that the split gave up on them, and on their gaps."""
    problem, data = fit.problem, fit.problem.observations
    if getattr(problem.loss, "groups", None) or not (data.entrywise and fit.rank) or data.is_full:
        return
    near = data.within(_FAR * max(data.summary.size, fit.noise or 0), *fit.estimate.whole).totals
    rows, columns = (
        (a < 0.1 * b) & (counts >= 10)
        for a, b, counts in zip(near, data.totals, data.coverage[:2], strict=True)
    )
    if lost := _listed("row", rows) + _listed("column", columns):
        warn(
            f"Nearly every cell of {' and '.join(lost)} counts as an outlier. If it only has a "
            "level of its own, fit offsets or subtract that level."
        )


def warn_if_trivial(fit: Fit) -> None:
    """Warn about a split that puts everything on one side."""
    problem, outliers = fit.problem, fit.outliers
    summary, data = problem.observations.summary, problem.observations
    if outliers is None or summary.low == summary.high == 0:
        return
    found = outliers.nnz if hasattr(outliers, "nnz") else np.count_nonzero(outliers)
    if not problem.offsets and not fit.estimate.singular_values().any():
        warn(
            "The split is trivial: the low-rank part is zero, and the data counts as outliers or "
            "noise. The data may have no low-rank structure, or the penalty may be too strong."
        )
    elif not found and fit.rank > 1 and diagnostics.freedom(problem, fit.rank) >= data.count:
        warn(
            f"The split is trivial: rank {fit.rank} can fit any data of this size, so nothing "
            "counts as an outlier. Use a lower rank or a stronger penalty."
        )
