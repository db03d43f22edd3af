"""Sorted times, placed on a grid of evenly spaced nodes.

A row that falls between two nodes sees their interpolation. A stretch with no rows is bridged by
nodes that nothing sees, unless it is so long that a new run had better begin.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from manilr.support.types import Array

ORDER = 2  # earlier nodes that each one regresses on: enough for a slope, or an oscillation
_LONGEST_BRIDGE = 1000  # steps
_NODES_PER_ROW = 8
JITTER = 0.15  # of a step. Months differ by less, and so does a logger's clock.


def usual_step(times: Array) -> float:
    """The spacing of a regular series, even if it skips beats; else a short one of its gaps."""
    gaps = np.diff(np.unique(times))
    if not gaps.size:
        return 1.0
    short = np.quantile(gaps, 0.25, method="lower")
    return float(gaps[np.abs(gaps - short) < short / 2].mean())


def interpolation(nodes: Array, fractions: Array, count: int) -> Any:
    """The matrix that takes values at `count` nodes to points that lie these fractions of the way
    from these nodes to the next. The first node follows the last."""
    shares, ends = np.column_stack([1 - fractions, fractions]), (nodes[:, None] + [0, 1]) % count
    entries = shares.ravel(), ends.ravel(), np.arange(0, shares.size + 1, 2)
    matrix = scipy.sparse.csr_array(entries, (len(nodes), count))
    matrix.eliminate_zeros()
    return matrix


@dataclass(frozen=True, eq=False)
class Timeline:
    """Row i lies `fractions[i]` of the way from node `nodes[i]` to the next. `ages` says, for each
    node, how many come before it in its run."""

    nodes: Array
    fractions: Array
    ages: Array

    @classmethod
    def of(cls, steps: Array) -> Timeline:
        """For rows at these sorted times, in units of the step."""
        gaps = np.diff(steps)
        whole = np.maximum(np.round(gaps), 1)
        gaps = np.where(np.abs(gaps - whole) < JITTER, whole, gaps)
        ordered = np.sort(gaps)
        affordable = ordered[np.cumsum(ordered) <= _NODES_PER_ROW * len(steps) + _LONGEST_BRIDGE]
        breaks = gaps > min(affordable.max(initial=1), _LONGEST_BRIDGE)
        runs, firsts = np.append(0, np.cumsum(breaks)), np.append(0, np.flatnonzero(breaks) + 1)
        places = np.append(0, np.cumsum(gaps * ~breaks))
        places = np.round(places - places[firsts][runs], 6)
        lengths = np.maximum(np.maximum.reduceat(places, firsts).astype(np.intp) + 2, ORDER + 1)
        starts = np.cumsum(lengths) - lengths
        ages = np.arange(lengths.sum()) - np.repeat(starts, lengths)
        return cls(starts[runs] + places.astype(np.intp), places % 1, ages)

    @cached_property
    def between(self) -> Any:
        """The matrix that interpolates from the nodes to the rows."""
        return interpolation(self.nodes, self.fractions, len(self.ages))

    @cached_property
    def nearest(self) -> Any:
        """The one that gives each row its nearest node."""
        return interpolation(self.nodes, np.round(self.fractions), len(self.ages))
