"""Alternating least squares for implicit feedback, at ranks in the hundreds.

With the other factor R fixed, each row has a system of its own, and all share the term
`unobserved * R.T @ R`. Turning both factors to that matrix's eigenvectors changes neither their
product nor the penalty, and makes the term diagonal. A step of conjugate gradients then costs
O(rank) for each entry and none of O(rank**2), and the diagonal is a good preconditioner.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np

from manilr.kernels import padding, rows
from manilr.kernels.threads import run_each, run_over_rows, threads_for
from manilr.observations.implicit import Implicit, Lines
from manilr.problems.estimate import Estimate
from manilr.problems.terms import Terms
from manilr.solvers.base import Fit, Run, Solver
from manilr.support.types import Array

_STEPS = 3  # for each row in a sweep, which starts from the last sweep's answer
_EXACT_STEPS = 30  # for a row from zero, which usually ends in a third of them
_RELAXATION = 1.4  # anything below 2 lowers the cost
_TOLERANCE = 0.025  # Lists no longer improve when a sweep gains less than this squared.
_MOST_SWEEPS = 100
_ROW_COST = 8  # starting a row takes as long as this many entries
_CHUNK = 1024  # rows that are turned at a time


def _padded(factor: Array, dtype: Any) -> Array:
    rank = factor.shape[1]
    out = padding.padded_zeros(len(factor), rank + -rank % rows.LANES, dtype)
    out[:, :rank] = factor
    return out


def _eigenbasis(factor: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of the Gram matrix, largest first."""
    parts = run_over_rows(lambda x: factor[x].T @ factor[x], len(factor), factor.shape[1] ** 2 / 8)
    values, vectors = np.linalg.eigh(np.sum(parts, axis=0))
    return np.maximum(values[::-1], 0), np.ascontiguousarray(vectors[:, ::-1])


def _turn(factor: Array, basis: Array) -> None:
    """In place, since the factors may be most of the memory that a fit takes."""

    def each(share: slice) -> None:
        for first in range(share.start, share.stop, _CHUNK):
            part = factor[first : min(first + _CHUNK, share.stop)]
            part[:] = part @ basis

    run_over_rows(each, len(factor), basis.size / 4)


def _improve(
    lines: Lines,
    own: Array,
    other: Array,
    shared: Array,
    priors: Any,
    steps: int,
    relaxation: float,
) -> Array:
    """`rows.improve` on every row, with the work shared evenly between the threads."""
    width, (ridges, means) = own.shape[1], priors
    met = other[lines.others[:: 1 + len(lines.others) // _CHUNK]]
    diagonals = np.pad(shared, (0, width - len(shared))), np.mean(met * met, axis=0)
    priors = ridges.astype(own.dtype, copy=False), own[:0] if means is None else means
    work = lines.starts + _ROW_COST * np.arange(len(lines.starts))
    threads = threads_for(float(work[-1]) * width * steps)
    spans = pairwise(np.searchsorted(work, np.linspace(0, work[-1], threads + 1)).tolist())
    rest = tuple(lines), other, diagonals, priors, own, steps, own.dtype.type(relaxation)
    return np.sum(run_each(lambda span: rows.improve(span, *rest), list(spans)), axis=0)


class Alternating(Solver):
    """For `Implicit` observations under a `WeightedRidge`."""

    name = "alternating"
    ignores_manifold = True

    def minimise(self, problem: Terms, start: Estimate, run: Run) -> Fit:
        data, penalty, rank = problem.observations, problem.penalty, start.rank
        assert isinstance(data, Implicit)
        padded = [_padded(factor, data.dtype) for factor in start.pair]
        pair = [factor[:, :rank] for factor in padded]
        monitor = run.monitor(self.name, _TOLERANCE, _MOST_SWEEPS)
        while True:
            decrease = 0.0
            for side, lines in enumerate((data.rows, data.columns)):
                values, basis = _eigenbasis(pair[1 - side])
                for factor in pair:
                    _turn(factor, basis)
                own, other, term = padded[side], padded[1 - side], penalty.sides[side]
                priors, shared = (term.ridges, term.means(own)), data.unobserved * values
                # A start may be far off, or from other settings, and overshooting that is no help.
                relaxation = _RELAXATION if monitor.taken else 1.0
                misfit, gain = _improve(lines, own, other, shared, priors, _STEPS, relaxation)
                decrease += gain
            cost = data.norm**2 / 2 + misfit + penalty.value(*pair)
            if monitor.done(cost, (2 * decrease) ** 0.5 / (data.norm or 1), rank):
                return Fit(problem, Estimate(pair[0], pair[1]), cost, monitor)


def solved_rows(data: Implicit, right: Array, strength: float, means: Array | None = None) -> Array:
    """The best left factor for `right`, under a `WeightedRidge` that pulls towards `means`."""
    (values, basis), rank = _eigenbasis(right), right.shape[1]
    means = None if means is None else _padded(means @ basis, data.dtype)
    left = _padded(np.zeros((data.shape[0], rank), data.dtype), data.dtype)
    shared, priors = data.unobserved * values.astype(data.dtype), (strength * data.totals[0], means)
    _improve(data.rows, left, _padded(right @ basis, data.dtype), shared, priors, _EXACT_STEPS, 1.0)
    return left[:, :rank] @ basis.T
