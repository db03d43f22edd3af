"""Rows and columns that a component serves alone, such as a column with a level of its own.

Nothing else in the matrix says how much of that component a cell holds. So the rank cannot
determine the gaps in such a line, however many entries it has.
"""

import numpy as np

from manilr.kernels import linalg
from manilr.solvers.base import Fit
from manilr.support.types import Array, Pair


def _leverages(factor: Array, offsets: bool) -> Array:
    factor = factor.astype(np.float64, copy=False)
    basis = linalg.qr(np.column_stack([factor, np.ones(len(factor))]) if offsets else factor)[0]
    return np.einsum("ij,ij->i", basis, basis)


def lone_lines(fit: Fit, slack: float | None = None) -> Pair:
    """Which rows and which columns have gaps, and leave less than the share `slack` of some
    component to the others. By default that is a share which only rounding could leave."""
    data, (m, n) = fit.problem.observations, fit.problem.shape
    if not (fit.rank and data.entrywise) or data.is_full:
        return np.zeros(m, bool), np.zeros(n, bool)
    slack = slack or (1e-13 if data.dtype == np.float64 else 1e-9)
    sides = zip(fit.estimate.pair, data.coverage[:2], data.extent[::-1], strict=True)
    rows, columns = (
        (counts > 0) & (counts < length) & (_leverages(factor, fit.problem.offsets) > 1 - slack)
        for factor, counts, length in sides
    )
    return rows, columns


def has_lone_lines(fit: Fit, slack: float | None = None) -> bool:
    """Whether some gaps of `fit` need a prior to fill them."""
    return any(map(np.any, lone_lines(fit, slack)))
