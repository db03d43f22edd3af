"""The preconditioner's solve for a factor whose rows a penalty ties together.

With T the diagonal of each row's mean curvature in a cell, S the other factor's Gram matrix, M the
penalty's metric and C its sparse coupling, the Hessian in this factor is about

    dF -> (T + C) @ dF @ S + dF @ M.

Diagonalising S and M together leaves one sparse system  T + C + shift  for each component.
Weights are rounded to a coarse grid, so that a few factorisations serve a whole solve.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from manilr.kernels import linalg
from manilr.problems.terms import Terms
from manilr.support.types import Array

Solve = Callable[[Array], Array]
Systems = Callable[[float, float], Solve]

# Weights are rounded to a power of this, which at most doubles or halves them.
_GRID = 4.0
# The least shift, in typical rows. It makes the system definite where a piece has no data.
_LEAST_SHIFT = 1e-6
# The factorisations that are kept: more than the distinct shifts of one step.
_KEPT = 16
# A chain or a planar mesh has a band within this many roots of its size, and is factorised.
# A wider graph would fill in, but is well connected, so its diagonal preconditions it well.
_BAND, _ALWAYS_FACTORISED = 3, 500


def _rounded(weight: float) -> float:
    return _GRID ** round(math.log(weight, _GRID))


def _is_narrow(matrix: Any) -> bool:
    size = matrix.shape[0]
    if size <= _ALWAYS_FACTORISED:
        return True
    place = np.argsort(reverse_cuthill_mckee(matrix, symmetric_mode=True))
    entries, first = matrix.tocoo(), place.copy()
    np.minimum.at(first, entries.row, place[entries.col])
    return float(np.mean(place - first)) <= _BAND * size**0.5


def _systems(totals: Array, coupling: Any) -> Systems:
    """For a weight and a shift, the solve with `diag(totals + shift) + weight * coupling`."""
    narrow = _is_narrow(coupling)

    @lru_cache(_KEPT)
    def system(weight: float, shift: float) -> Solve:
        matrix = weight * coupling + scipy.sparse.diags_array(totals + shift)
        if narrow:
            return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve
        diagonal = matrix.diagonal()[:, None]
        return lambda x: x / diagonal

    return system


# By the observations, since an outer loop makes a new problem from the same ones at every turn.
_known: WeakKeyDictionary[Any, dict[int, Any]] = WeakKeyDictionary()


def _systems_for(problem: Terms, side: int) -> Systems | None:
    """None if no penalty couples the rows of this factor."""
    if problem.penalty is None or not problem.observations.count:
        return None
    data, size, parts = problem.observations, problem.shape[side], problem.penalty.summands
    if not (couplers := tuple(part for part in parts if side in part.coupled_sides)):
        return None
    known = _known.setdefault(data, {})
    if known.get(side, (None,))[0] != couplers:
        totals = data.totals[side].astype(np.float64)
        coupling = sum(part.coupling(side, size) for part in couplers)
        known[side] = couplers, _systems(totals / totals.mean(), scipy.sparse.csr_array(coupling))
    return known[side][1]


def coupled_solve(problem: Terms, side: int, other: Array, metric: Array) -> Solve | None:
    """The solve for the factor on `side`, or None if no penalty couples its rows."""
    if (systems := _systems_for(problem, side)) is None:
        return None
    # The data's mean curvature in a cell, with empty rows and columns counted.
    curvature = problem.stiffness * problem.observations.total / math.prod(problem.shape)
    weight = _rounded(problem.penalty_scale / curvature)
    whiten = linalg.inverse_root(curvature * linalg.gram(other) + metric)
    shares, rotation = np.linalg.eigh(whiten.T @ metric @ whiten)
    basis, own = whiten @ rotation, np.clip(1 - shares, _LEAST_SHIFT, 1)
    shifts = np.array([_rounded(max(ratio, _LEAST_SHIFT)) for ratio in (1 - own) / own])

    def solve(x: Array) -> Array:
        turned = x @ basis / own
        for shift in np.unique(shifts):
            turned[:, shifts == shift] = systems(weight, shift)(turned[:, shifts == shift])
        return (turned @ basis.T).astype(x.dtype)

    return solve
