"""A Bayesian linear regression for each row of a factor, on the rows of the other factor.

Those rows are uncertain too, so they enter by their moments. A row's vector is its factor row v,
followed by its offset b if there are offsets. For the other side it then stands for (v, 1, b):
the regressors z = (v, 1), and a number to subtract from the target.
"""

from typing import Any

import numpy as np

from manilr.kernels import bundles
from manilr.kernels.bundles import (
    cell,
    for_kernels,
    less_product,
    minus,
    plus,
    plus_product,
    product,
)
from manilr.kernels.compiler import kernel
from manilr.kernels.systems import pack, packed_size
from manilr.support.types import Array, Pair


@kernel
def _moments(means: Array, covariances: Array, scales: Array, tables: Pair) -> None:
    width, second, side = means.shape[1], tables[0].shape[1], tables[1].shape[1] - 1
    rank, own = 2 * width - side, np.ones(side, means.dtype)
    size, below, beside = cell(rank, 0), np.empty(second, np.uint32), np.empty(second, np.uint32)
    for i in range(side):
        for j in range(i + 1):
            below[cell(i, j)], beside[cell(i, j)] = i, j
    for row in range(len(means)):
        scale, out, spread, scaled = (
            scales[row],
            tables[0][row],
            covariances[row],
            tables[1][row, 1:],
        )
        for k in range(width):
            own[np.uint32(k if k < rank else k + 1)] = means[row, k]
        for k in range(side):
            scaled[k] = scale * own[k]
        tables[1][row, 0] = scale
        for at in range(second):
            out[at] = scaled[below[at]] * own[beside[at]]
        for at in range(size):
            out[at] += scale * spread[at]
        for k in range(width if side > width else 0):
            out[cell(width, k if k < rank else width)] += scale * spread[size + k]


def moments(means: Array, covariances: Array, scales: Array, offsets: bool) -> Pair:
    """The packed second moments of each (v, 1, b); and 1, followed by its means. All are times the
    row's scale."""
    count, side, dtype = len(means), means.shape[1] + offsets, means.dtype
    tables = np.empty((count, packed_size(side)), dtype), np.empty((count, 1 + side), dtype)
    _moments(*(for_kernels(x, dtype) for x in (means, covariances, scales)), tables)
    return tables


@kernel
def _squared_errors(
    gram: Array, pull: Array, mean: Array, covariance: Array, work: Array, out: Array
) -> None:
    """Put  trace(G @ S) + m @ G @ m - 2 pull @ m  in the first row of `out`."""
    bundles.multiply(gram, mean, work)
    for lane in range(out.shape[1]):
        out[0, lane] = 0
    for k in range(len(mean)):
        for at in range(cell(k, 0), cell(k, k)):
            plus_product(out, 0, gram, at, covariance, at)
        less_product(out, 0, pull, k, mean, k)
    plus(out, 0, out, 0, out, 0)
    for k in range(len(mean)):
        plus_product(out, 0, gram, cell(k, k), covariance, cell(k, k))
        plus_product(out, 0, work, k, mean, k)


@kernel
def _regress(
    sums: Pair, old: Array, scales: Array, prior: Pair, flags: Any, floor: float, out: Any
) -> None:
    (offsets, hold_factor), (means, covariances, pivots, errors) = flags, out
    width, size, last = old.shape[1], covariances.shape[1], old.shape[1] - 1
    gram = bundles.zeros(cell(width + offsets, 0), old)
    by_values = bundles.zeros(1 + width + offsets, old)
    squares, pull = by_values[:1], by_values[1:]
    stiffness, system = bundles.zeros(size, old), bundles.zeros(size, old)
    centre, mean = bundles.zeros(width, old), bundles.zeros(width, old)
    slope, step = bundles.zeros(width, old), bundles.zeros(width, old)
    work, found = bundles.zeros(3 * width, old), bundles.zeros(2, old)
    scale = bundles.zeros(3, old)  # of the data and of the covariance, and then 0
    bundles.load(prior[0], 0, stiffness)
    for first in range(0, len(old), mean.shape[1]):
        bundles.load(sums[0], first, gram)
        bundles.load(sums[1], first, by_values)
        bundles.load(old, first, mean)
        bundles.load(prior[1], first, centre)
        bundles.load(scales, first, scale[:2])
        for at in range(size):
            bundles.copy(system, at, stiffness, at, stiffness, 0)
            plus_product(system, at, scale, 0, gram, at)
        # A step from the old means, so that the inverses' rounding shrinks with the step.
        for k in range(width):
            minus(step, k, centre, k, mean, k)
            if offsets:
                minus(pull, k, pull, k, gram, size + k)
        bundles.multiply(stiffness, step, slope)
        bundles.multiply(gram, mean, step)
        for k in range(width):
            minus(step, k, pull, k, step, k)
            plus_product(slope, k, scale, 0, step, k)
        if hold_factor and offsets:
            bundles.reciprocal_if_above(step, last, system, size - 1, scale, 2)
            plus_product(mean, last, step, last, slope, last)
        bundles.invert(system, floor, step, work)
        bundles.store(step, pivots, first)
        bundles.multiply(system, slope, step)
        for k in range(0 if hold_factor else width):
            plus(mean, k, mean, k, step, k)
        for at in range(size):
            product(system, at, system, at, scale, 1)
        _squared_errors(gram, pull, mean, system, work, found)
        if offsets:
            plus(pull, width, pull, width, pull, width)
            minus(pull, width, gram, size + width, pull, width)
            plus(found, 0, found, 0, pull, width)
        plus(found, 0, found, 0, squares, 0)
        bundles.copy(found, 1, squares, 0, squares, 0)
        bundles.store(mean, means, first)
        bundles.store(system, covariances, first)
        bundles.store(found, errors, first)


class Regressions:
    """The Gaussian posteriors of some rows, which `solve` finds a run of rows at a time.

    The `prior` is a precision matrix, which each row multiplies by its level, and their means. The
    `flags` say whether there are offsets, and whether the factor's means are held as they are.
    """

    def __init__(
        self, old: Array, levels: Array, precisions: Array, prior: Pair, flags: tuple[bool, bool]
    ) -> None:
        (count, width), dtype = old.shape, old.dtype
        self._old, self._flags, self._levels = for_kernels(old, dtype), flags, levels
        # Each row's system is divided by its prior's level.
        self._scales = np.column_stack([precisions / levels, 1 / levels]).astype(dtype)
        self._stiffness, self._centres = for_kernels(pack(prior[0])[None], dtype), prior[1]
        self._out = [np.empty((count, k), dtype) for k in (width, packed_size(width), width, 2)]

    def solve(self, rows: slice, sums: Pair) -> None:
        """From the other side's `moments`, summed over these rows' entries by `each_row_sums`."""
        own, out = (self._old[rows], self._scales[rows]), tuple(x[rows] for x in self._out)
        floor = bundles.pivot_floor(self._old.dtype)
        prior = self._stiffness, for_kernels(self._centres[rows], self._old.dtype)
        _regress(sums, *own, prior, self._flags, floor, out)

    def found(self) -> tuple[Array, ...]:
        """The means, the covariances and their log-determinants; and the sums of each row's
        expected squared residuals, and of its squared values."""
        means, covariances, pivots, errors = self._out
        logarithms = bundles.log_determinants(pivots) - means.shape[1] * np.log(self._levels)
        return means, covariances, logarithms, *errors.T.astype(np.float64)
