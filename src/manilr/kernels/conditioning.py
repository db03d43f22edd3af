"""Gaussians conditioned on the observed cells of each row, which has NaN in its holes.

With the precision P, and z a row less the mean and 0 in its holes h, the holes have the covariance
inv(P[h, h]) and their mean moves by -inv(P[h, h]) @ P[h] @ z. So a row costs the cube of its holes,
and only the square of its width.
"""

import numpy as np

from manilr.kernels import bundles, systems
from manilr.kernels.compiler import inline, kernel
from manilr.kernels.padding import CACHE_LINE
from manilr.kernels.threads import run_over_rows
from manilr.support.types import Array, Pair

LANES = CACHE_LINE // 8
_PIVOTS_IN_A_PRODUCT = 16  # which cannot overflow, and saves as many logarithms
_LEAST_VARIANCE = 1e-10  # of a standardised cell, which rounding may have taken to 0
_packed = inline(systems.packed_size)


@inline
def _sort_cells(row: Array, seen: Array, holes: Array) -> int:
    """Lists the positions of both kinds, and returns how many holes there are."""
    count = 0
    for j in range(len(row)):
        holes[count], seen[j - count] = j, j
        count += np.isnan(row[j])
    return count


@kernel
def _deviances(table: Array, means: Array, precisions: Array, out: Array) -> None:
    """One Gaussian in each lane. Eliminating the holes from [[P[h, h], P[h] z], [., z P z]] leaves
    the observed cells' squared distance in the corner, and the pivots give the determinant."""
    width = table.shape[1]
    size = _packed(width)
    seen, holes = np.empty(width + 1, np.int64), np.empty(width + 1, np.int64)
    row, z, half = bundles.zeros(width, out), bundles.zeros(width, out), bundles.zeros(width, out)
    system, work = bundles.zeros(_packed(width + 1), out), bundles.zeros(5, out)
    zero, one, inverse, factor, product = 0, 1, 2, 3, 4
    work[one] = 1
    for i in range(len(table)):
        count = _sort_cells(table[i], seen, holes)
        last = _packed(count)
        corner = last + count
        for j in range(width):
            for lane in range(LANES):
                row[j, lane] = table[i, j]
        for group in range(len(means) // width):
            first = group * size
            for a in range(width - count):
                bundles.minus(z, a, row, seen[a], means, group * width + seen[a])
                line = first + _packed(seen[a])
                bundles.product(half, a, precisions, line + seen[a], z, a)
                bundles.plus(work, factor, z, a, z, a)
                for b in range(a):
                    bundles.plus_product(half, b, precisions, line + seen[b], work, factor)
            for a in range(last, corner + 1):
                bundles.copy(system, a, work, zero, work, zero)
            for b in range(width - count):
                bundles.plus_product(system, corner, half, b, z, b)
                for a in range(count):
                    at = first + bundles.cell(holes[a], seen[b])
                    bundles.plus_product(system, last + a, precisions, at, z, b)
            for a in range(count):
                line = first + _packed(holes[a])
                for b in range(a + 1):
                    bundles.copy(system, _packed(a) + b, precisions, line + holes[b], z, 0)
            bundles.copy(work, product, work, one, work, one)
            for k in range(count):
                pivot = _packed(k) + k
                bundles.reciprocal_if_above(work, inverse, system, pivot, work, zero)
                bundles.product(work, product, work, product, system, pivot)
                for a in range(k + 1, count + 1):
                    line = _packed(a)
                    bundles.product(work, factor, system, line + k, work, inverse)
                    bundles.copy(half, a - 1, system, line + k, work, zero)
                    for b in range(k + 1, a + 1):
                        bundles.less_product(system, line + b, work, factor, half, b - 1)
                if (k + 1) % _PIVOTS_IN_A_PRODUCT == 0 or k + 1 == count:
                    for lane in range(LANES):
                        system[corner, lane] += np.log(work[product, lane])
                    bundles.copy(work, product, work, one, work, one)
            for lane in range(LANES):
                out[i, group * LANES + lane] = system[corner, lane]


def _in_lanes(rows: Array) -> Array:
    """Bundles of these rows, one after the other. Spare lanes repeat the last."""
    groups = -(-len(rows) // LANES)
    out = bundles.zeros(groups * rows.shape[1], rows)
    order = np.minimum(np.arange(groups * LANES), len(rows) - 1).reshape(groups, LANES)
    out[:] = rows[order].transpose(0, 2, 1).reshape(out.shape)
    return out


def deviances(table: Array, means: Array, precisions: Array) -> Array:
    """For each row and each Gaussian, z P z - g inv(P[h, h]) g + log det P[h, h], with g = P[h] z.
    Less log det P, it is -2 log(the density of the observed cells), but for a constant."""
    table = bundles.for_kernels(table, np.float64)
    packed = [
        _in_lanes(bundles.for_kernels(x, np.float64)) for x in (means, systems.pack(precisions))
    ]
    out = np.empty((len(table), LANES * len(packed[0]) // table.shape[1]))
    work = precisions.size + 100 * len(means)
    run_over_rows(lambda rows: _deviances(table[rows], *packed, out[rows]), len(table), work)
    return out[:, : len(means)]


@inline
def _invert(system: Array, count: int, line: Array) -> None:
    """The leading block, in place, by Gauss-Jordan. `line` is scratch."""
    for k in range(count):
        inverse, system[k, k] = 1 / system[k, k], 1.0
        for b in range(count):
            line[b] = system[k, b] * inverse
        for a in range(count):
            factor, system[a, k] = system[a, k], 0.0
            for b in range(count):
                system[a, b] -= factor * line[b]
        for b in range(count):
            system[k, b] = line[b]


@inline
def _condition(row: Array, mean: Array, precision: Array, scratch: tuple[Array, ...]) -> int:
    """Leaves the holes' positions, means and covariance in `scratch`, and returns their number."""
    holes, filled, system, seen, z, pull = scratch
    count = _sort_cells(row, seen, holes)
    for j in range(len(row)):
        z[j] = 0.0 if np.isnan(row[j]) else row[j] - mean[j]
    for a in range(count):
        total = 0.0
        for j in range(len(row)):
            total += precision[holes[a], j] * z[j]
        pull[a] = total
        for b in range(count):
            system[a, b] = precision[holes[a], holes[b]]
    _invert(system, count, z)
    for a in range(count):
        total = mean[holes[a]]
        for b in range(count):
            total -= system[a, b] * pull[b]
        filled[a] = total
    return count


@inline
def _scratch(width: int) -> tuple[Array, ...]:
    """Positions are unsigned, which spares each index a check for counting from the end."""
    holes, seen = np.empty(width + 1, np.uint64), np.empty(width + 1, np.uint64)
    return holes, np.empty(width), np.empty((width, width)), seen, np.empty(width), np.empty(width)


@kernel
def _moments(
    rows: Array,
    which: Array,
    weights: Array,
    means: Array,
    precisions: Array,
    variances: Array,
    sums: Array,
) -> None:
    scratch = _scratch(rows.shape[1])
    holes, filled, covariance = scratch[:3]
    for i in range(len(rows)):
        k = np.uint64(which[i])
        count = _condition(rows[i], means[k], precisions[k], scratch)
        for a in range(count):
            rows[i, holes[a]], variances[i, holes[a]] = filled[a], covariance[a, a]
            for b in range(count if len(sums) else 0):
                sums[k, holes[a], holes[b]] += weights[i] * covariance[a, b]


def fill_with_means(
    rows: Array, which: Array, gaussians: Pair, weights: Array | None = None
) -> Pair:
    """Fills the holes of each row under the Gaussian `which` of these means and precisions.

    Returns each cell's variance, and with `weights` the sum of each Gaussian's rows' covariances.
    """
    variances, (means, precisions) = np.zeros_like(rows), gaussians
    shape = (0, 0, 0) if weights is None else precisions.shape
    shares = np.zeros(len(rows)) if weights is None else weights

    def part(at: slice) -> Array:
        sums = np.zeros(shape)
        _moments(rows[at], which[at], shares[at], means, precisions, variances[at], sums)
        return sums

    return variances, np.sum(run_over_rows(part, len(rows), precisions[0].size + 100), axis=0)


@kernel
def log_odds(means: Array, covariance: Array, levels: Array) -> Array:
    """The Gaussian's log density where each indicator alone is on, over that where all are off.
    Only the lower triangle of `covariance` is read."""
    count = len(means)
    precision, odds = np.empty((count, count)), np.zeros(count)
    for a in range(count):
        for b in range(count):
            precision[a, b] = covariance[max(a, b), min(a, b)] + _LEAST_VARIANCE * (a == b)
    _invert(precision, count, np.empty(count))
    for a in range(count):
        step = levels[a, 1] - levels[a, 0]
        odds[a] -= step**2 * precision[a, a] / 2
        for b in range(count):
            odds[a] += step * precision[a, b] * (means[b] - levels[b, 0])
    return odds


@kernel
def _draws(
    rows: Array,
    which: Array,
    means: Array,
    precisions: Array,
    offsets: Array,
    chance: Pair,
    choices: Array,
    levels: Array,
) -> None:
    scratch, (normal, uniform) = _scratch(rows.shape[1]), chance
    holes, filled, covariance = scratch[:3]
    for i in range(len(rows)):
        count = _condition(rows[i], means[which[i]], precisions[which[i]], scratch)
        choice = chosen = -1
        for a in range(count - 1, -1, -1):
            j, variance = holes[a], max(covariance[a, a], _LEAST_VARIANCE)
            if choices[j] >= 0 and choices[j] != choice:
                choice, first = choices[j], a
                while first and choices[holes[first - 1]] == choice:
                    first -= 1
                own, odds = holes[first : a + 1], np.zeros(a + 2 - first)
                given = covariance[first : a + 1, first : a + 1].copy()
                odds[:-1] = (
                    log_odds(filled[first : a + 1], given, levels[own]) + offsets[which[i]][own]
                )
                totals = np.cumsum(np.exp(odds - odds.max()))
                chosen = first + np.sum(totals <= uniform[i, j] * totals[-1])
            if choices[j] >= 0:
                rows[i, j] = levels[j, int(a == chosen)]
            else:
                rows[i, j] = filled[a] + np.sqrt(variance) * normal[i, j]
            for b in range(a):
                slope = covariance[a, b] / variance
                filled[b] += slope * (rows[i, j] - filled[a])
                for c in range(b + 1):
                    covariance[b, c] -= slope * covariance[a, c]


def fill_with_draws(
    rows: Array,
    which: Array,
    gaussians: tuple[Array, Array, Array],
    discrete: Pair,
    rng: np.random.Generator,
) -> None:
    """Draws each row's holes from the last to the first, each given those before.

    `discrete` has for each column a number, and two values: off and on. Neighbours with one number
    that is not negative are indicators, of which at most one is on. `gaussians` are the means, the
    precisions, and what to add to the indicators' `log_odds`.
    """
    normal, uniform = rng.standard_normal(rows.shape), rng.random(rows.shape)

    def part(at: slice) -> None:
        _draws(rows[at], which[at], *gaussians, (normal[at], uniform[at]), *discrete)

    run_over_rows(part, len(rows), rows.shape[1] ** 2 + 100)
