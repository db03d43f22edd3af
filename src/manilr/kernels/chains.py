"""Exact inference in a vector autoregression z_0, z_1, ..., whose precision is block banded.

The forward pass eliminates the nodes in turn (a block Cholesky factorisation), which leaves

    z_k | later nodes  ~  N(shift_k - gains[k] @ (z_k+1, ..., z_k+p), roots[k].T @ roots[k]).

The backward pass turns that into moments (Takahashi's recursion) or into a draw. Row i of the data
sees (1 - a) z_k + a z_k+1, where k = nodes[i] is sorted and a = fractions[i].
"""

import math

import numpy as np

from manilr.kernels.compiler import inline, kernel
from manilr.support.types import Array, Pair


@inline
def _inverse_root(matrix: Array, work: Array, out: Array) -> float:
    """The inverse of the Cholesky factor of the leading block, and that block's log determinant."""
    total, out[:] = 0.0, 0.0
    for a in range(len(out)):
        for b in range(a + 1):
            rest = matrix[a, b]
            for c in range(b):
                rest -= work[a, c] * work[b, c]
            if b < a:
                work[a, b] = rest * out[b, b]
                continue
            rest = max(rest, 1e-14 * matrix[a, a])
            total += math.log(rest)
            out[a, a] = 1 / math.sqrt(rest)
        for c in range(a):
            weight = work[a, c] * out[a, a]
            for b in range(c + 1):
                out[a, b] -= weight * out[c, b]
    return total


@kernel
def eliminate(prior: Pair, ages: Array, rows: tuple[Array, ...], out: Pair) -> float:
    """`prior` has the precision that ties p + 1 nodes in a row, and that of the first p nodes of a
    run. `ages` counts the nodes since a run began, and each row has a packed precision. Fills
    `out`, and returns the log determinant of the whole precision."""
    (link, start), (nodes, fractions, precisions), (roots, gains) = prior, rows, out
    count, r, past = gains.shape
    window, work = np.zeros((past + r, past + r)), np.zeros((r, r))
    edge, scaled, schur = np.empty((r, past)), np.empty((r, past)), np.empty((past, past))
    row, total, order = 0, 0.0, past // r
    for k in range(count):
        if not ages[k]:
            window[:past, :past] += start
        if k + order < count and ages[k + order] >= order:
            for i in range(past + r):
                for j in range(past + r):
                    window[i, j] += link[i, j]
        while row < len(nodes) and nodes[row] == k:
            a, at = fractions[row], 0
            for i in range(r):
                for j in range(i + 1):  # Only the lower triangle of the leading block is read.
                    window[i, j] += (1 - a) ** 2 * precisions[row, at + j]
                for j in range(i + 1 if a else 0):
                    window[r + i, r + j] += a * a * precisions[row, at + j]
                    window[i, r + j] += a * (1 - a) * precisions[row, at + j]
                    window[j, r + i] += a * (1 - a) * precisions[row, at + j] * (i != j)
                at += i + 1
            row += 1
        total += _inverse_root(window, work, roots[k])
        for i in range(r):
            for j in range(past):
                edge[i, j] = window[i, r + j]
        np.dot(roots[k], edge, scaled)
        np.dot(roots[k].T, scaled, gains[k])
        np.dot(scaled.T, scaled, schur)
        for i in range(past):
            below, line = window[r + i, r:], window[i]
            for j in range(past):
                line[j] = below[j] - schur[i, j]
            line[past:] = 0
        window[past:] = 0
    return total


@kernel
def substitute(roots: Array, gains: Array, pulls: Array, normal: Array) -> Array:
    """The covariance times `pulls`; and with standard `normal` numbers, a draw around that."""
    count, r, past = gains.shape
    out, own = np.zeros(count * r + past), np.empty(r)
    out[: count * r] = pulls.ravel()
    for k in range(count):
        here, later = out[k * r : (k + 1) * r], out[(k + 1) * r : (k + 1) * r + past]
        for i in range(r):
            total, pull = normal[k, i] if len(normal) else 0.0, here[i]
            for j in range(r):
                total += roots[k, i, j] * here[j]
            own[i] = total
            for j in range(past):
                later[j] -= gains[k, i, j] * pull
        here[:] = 0
        for i in range(r):
            for j in range(r):
                here[j] += roots[k, i, j] * own[i]
    for k in range(count - 1, -1, -1):
        later = out[(k + 1) * r : (k + 1) * r + past]
        for i in range(r):
            total = 0.0
            for j in range(past):
                total += gains[k, i, j] * later[j]
            out[k * r + i] -= total
    return out[: count * r].reshape(count, r)


@kernel
def covariances(factors: Pair, ages: Array, nodes: Array, fractions: Array, out: Array) -> Array:
    """Fills `out` with the packed covariance of what each row sees. Returns the sum of the
    covariances of (z_k, ..., z_k+p), over all k for which those lie in one run."""
    roots, gains = factors
    count, r, past = gains.shape
    window, total = np.zeros((past + r, past + r)), np.zeros((past + r, past + r))
    later, cross = np.zeros((past, past)), np.empty((r, past))
    own, more = np.empty((r, r)), np.empty((r, r))
    row, order = len(nodes) - 1, past // r
    for k in range(count - 1, -1, -1):
        np.dot(gains[k], later, cross)
        np.dot(cross, gains[k].T, more)
        np.dot(roots[k].T, roots[k], own)
        for i in range(r):
            for j in range(r):
                window[i, j] = own[i, j] + (more[i, j] + more[j, i]) / 2
            for j in range(past):
                window[i, r + j] = window[r + j, i] = -cross[i, j]
        for i in range(past):
            line = window[r + i, r:]
            for j in range(past):
                line[j] = later[i, j]
        for i in range(past):
            for j in range(past):
                later[i, j] = window[i, j]
        if k + order < count and ages[k + order] >= order:
            for i in range(past + r):
                for j in range(past + r):
                    total[i, j] += window[i, j]
        while row >= 0 and nodes[row] == k:
            a, at = fractions[row], 0
            for i in range(r):
                for j in range(i + 1):
                    out[row, at + j] = (1 - a) ** 2 * window[i, j]
                for j in range(i + 1 if a else 0):
                    out[row, at + j] += a * (1 - a) * (window[i, r + j] + window[j, r + i])
                    out[row, at + j] += a * a * window[r + i, r + j]
                at += i + 1
            row -= 1
    return total


@kernel
def eliminate_scalars(memories: Array, sizes: Array, ages: Array, precisions: Array) -> Pair:
    """`eliminate` for an autoregression of order 1 in each column, with these coefficients and
    stationary variances. Returns each node's variance given the next, and its gain."""
    count, width = precisions.shape
    spreads, gains = np.empty((count, width)), np.empty((count, width))
    filtered, innovations = sizes.copy(), sizes * (1 - memories**2)
    for k in range(count):
        goes_on = k + 1 < count and ages[k + 1] > 0
        for j in range(width):
            own, link = 1 / filtered[j] + precisions[k, j], goes_on * memories[j] / innovations[j]
            spreads[k, j] = 1 / (own + link * memories[j])
            gains[k, j] = link * spreads[k, j]
            filtered[j] = memories[j] ** 2 / own + innovations[j] if goes_on else sizes[j]
    return spreads, gains


@kernel
def recur(gains: Array, values: Array, backwards: bool) -> Array:
    """x_k = values[k] + gains[k] * x_k+1 if `backwards`, and else the transpose of that map."""
    out = values.copy()
    for step in range(len(out) - 1):
        k = len(out) - 2 - step if backwards else step
        source, target = (out[k + 1], out[k]) if backwards else (out[k], out[k + 1])
        for j in range(len(target)):
            target[j] += gains[k, j] * source[j]
    return out
