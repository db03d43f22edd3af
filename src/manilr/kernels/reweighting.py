"""Many small robust regressions on one design, by iteratively reweighted least squares.

Each starts from least squares, moves towards the l1 fit, and then narrows in on the residuals that
agree best, with Geman and McClure's weights. So it can outlast nearly half of them being wrong on
one side. A target at its ceiling is a lower bound, whose loss  max(r, 0) = (|r| + r) / 2  has the
same majorant as |r|, at half the weight and with the target raised by |r|.
"""

import numpy as np

from manilr.kernels.compiler import inline, kernel
from manilr.kernels.threads import run_over_rows
from manilr.support.types import Array

_L1_TURNS, _NARROWING_TURNS = 4, 6
_RIDGE = 1e-6  # keeps a coefficient that no entry determines at zero
_CHUNK = 2**16  # cells transposed at a time, so that they stay in cache


@inline
def _solve(system: Array, out: Array) -> None:
    """By elimination. `system` is the upper triangle of a Gram matrix, beside the right side."""
    rank = len(out)
    for i in range(rank):
        for j in range(i + 1, rank):
            factor = system[i, j] / system[i, i]
            for k in range(j, rank + 1):
                system[j, k] -= factor * system[i, k]
    for i in range(rank - 1, -1, -1):
        total = system[i, rank]
        for j in range(i + 1, rank):
            total -= system[i, j] * out[j]
        out[i] = total / system[i, i]


@kernel
def _fit(
    design: Array,
    ridge: Array,
    targets: Array,
    known: Array,
    bounded: Array,
    noise: float,
    warm: bool,
    out: Array,
) -> None:
    rank, count = design.shape
    real = design.dtype.type
    zero, one, tiny = real(0), real(1), real(noise)
    system = np.empty((rank, rank + 1))
    seen, bounds = np.empty(count, real), np.empty(count, real)
    residuals, weights, scaled = np.empty_like(seen), np.empty_like(seen), np.empty_like(seen)
    step = np.empty(rank)
    for column in range(len(out)):
        fit, values = out[column], targets[column]
        for at in range(count):
            seen[at], bounds[at] = known[column, at], bounded[column, at]
        l1_turns = _L1_TURNS * (3 if bounds.sum() else 1)  # bounds give way slowly
        for turn in range(warm * (1 + l1_turns), 1 + l1_turns + _NARROWING_TURNS):
            for at in range(count):
                residuals[at] = values[at]
            for i in range(rank):
                row, coefficient = design[i], fit[i]
                for at in range(count):
                    residuals[at] -= coefficient * row[at]
            if turn == 0:
                for at in range(count):
                    weights[at] = seen[at]
            elif turn <= l1_turns:
                for at in range(count):
                    size = abs(residuals[at])
                    weights[at] = seen[at] * tiny / ((size + tiny) * (one + bounds[at]))
                    residuals[at] += bounds[at] * size
            else:
                entries, inverses = real(1e-6), real(1e-6)
                for at in range(count):
                    # A bound that is met only holds the fit back a little.
                    met = bounds[at] * real(residuals[at] < zero)
                    weights[at] = seen[at] - met * (one - tiny / (tiny + abs(residuals[at])))
                    residuals[at] *= one - met
                    entries += weights[at]
                    inverses += weights[at] / (abs(residuals[at]) + tiny)
                # The harmonic mean is a scale that outliers hardly move.
                per_width = inverses / (entries + entries)
                for at in range(count):
                    ratio = (abs(residuals[at]) + tiny) * per_width
                    spread = one + ratio * ratio
                    weights[at] /= spread * spread
            total = zero
            for at in range(count):
                total += weights[at]
            for i in range(rank):
                row, pull = design[i], zero
                for at in range(count):
                    scaled[at] = weights[at] * row[at]
                    pull += scaled[at] * residuals[at]
                for j in range(i, rank):
                    other, product = design[j], zero
                    for at in range(count):
                        product += scaled[at] * other[at]
                    system[i, j] = product
                system[i, i] += ridge[i] * total + 1e-20
                system[i, rank] = pull
            _solve(system, step)
            for i in range(rank):
                fit[i] += step[i]


def reweighted_fit(
    design: Array,
    targets: Array,
    known: Array,
    noise: float,
    ceilings: Array | float,
    start: Array | None,
) -> Array:
    """For each column of `targets`, its coefficients on `design`. `noise` is a residual too small
    to matter, and `ceilings` broadcast against the targets. From a `start` it only narrows in."""
    dtype = np.result_type(design, targets)
    rows = np.array(design.T, dtype, order="C")
    ridge = _RIDGE * np.mean(np.square(rows, dtype=float), axis=1)
    out, step = np.empty((targets.shape[1], len(rows)), dtype), _CHUNK // len(design) + 1

    out[:] = 0 if start is None else start

    def share(columns: slice) -> None:
        for first in range(columns.start, columns.stop, step):
            part = slice(first, min(first + step, columns.stop))
            values = np.array(targets[:, part].T, dtype, order="C")
            bounded = values >= np.broadcast_to(ceilings, targets.shape)[:, part].T
            seen = np.array(known[:, part].T, bool, order="C")
            _fit(
                rows,
                ridge,
                values,
                seen,
                np.ascontiguousarray(bounded & seen),
                noise,
                start is not None,
                out[part],
            )

    run_over_rows(share, len(out), 50 * design.size)
    return out.T
