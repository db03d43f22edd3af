"""One sweep of coordinate descent on  trace(C @ Y @ Y.T) / 2,  over rows of Y of length 1."""

import numpy as np

from manilr.kernels.compiler import kernel
from manilr.support.types import Array


@kernel
def sweep(
    starts: Array, columns: Array, values: Array, y: Array, relaxation: float
) -> tuple[float, float]:
    """Turn each row towards its best direction, and `relaxation` times as far along the chord.

    C is symmetric, in CSR form, with no diagonal. Returns the decrease of the cost, and the squared
    norm of the preconditioned gradient as each row found it.
    """
    rank = y.shape[1]
    pull, decrease, squared_gradient = np.empty(rank), 0.0, 0.0
    for row in range(len(y)):
        pull[:] = 0
        for entry in range(starts[row], starts[row + 1]):
            value, other = values[entry], y[columns[entry]]
            for k in range(rank):
                pull[k] -= value * other[k]
        own, square, before = y[row], 0.0, 0.0
        for k in range(rank):
            square += pull[k] * pull[k]
            before += pull[k] * own[k]
        if square == 0:
            continue
        length, moved, after = np.sqrt(square), 0.0, 0.0
        to_unit, chord = 1 / length, 0.0
        for k in range(rank):
            change = pull[k] * to_unit - own[k]
            own[k] += relaxation * change
            chord += change * change
            moved += own[k] * own[k]
            after += pull[k] * own[k]
        scale = 1 / np.sqrt(moved)
        for k in range(rank):
            own[k] *= scale
        decrease += after * scale - before
        squared_gradient += length * chord
    return decrease, squared_gradient
