"""Splitting samples among subspaces, by low-rank representation.

With the samples as unit rows of A, the model is  minimise |E|_2,1  subject to  A = Z A + E  and
rank(Z) = r. Its Z is U @ U.T, for U the left singular vectors of A - E, and links only samples
that share a subspace. Everything hangs on r. Each octave of ranks puts forward the one whose
graph cuts most cleanly, the clusters that code the data shortest win, and the l2,1 fit at that
rank corrects them. Cuts alone would not do: a high rank isolates the outliers, and cuts for free.

The samples come in two forms. Lifted ones have a constant coordinate, which makes affine subspaces
linear. But subspaces through the origin then share that direction, and the graph links their
short samples. So the plain samples put forward clusters too. Ranks count the constant coordinate.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from manilr.api.solving import solve
from manilr.kernels import linalg
from manilr.lowrank import LowRank
from manilr.problems.problem import Problem
from manilr.strategy.spectral import widest_gap
from manilr.support.types import Array, Pair

_SCREENED = 20  # ranks
_ROBUST_STEPS = 30
_NEGLIGIBLE = 1e-6  # of the largest singular value
_UNLINKED = 1e-4  # a cosine that rounding alone can make


class Partition(NamedTuple):
    rank: int
    labels: Array


def unit_rows(rows: Array) -> Array:
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(norms > 0, norms, 1)


def principal(rows: Array) -> Pair:
    """The singular values that are not negligible, and their right vectors as columns."""
    wide = rows.shape[1] > len(rows)
    squares, vectors = np.linalg.eigh(rows @ rows.T if wide else rows.T @ rows)
    kept = np.flatnonzero(squares > _NEGLIGIBLE**2 * squares[-1])[::-1]
    values, vectors = np.sqrt(squares[kept]), vectors[:, kept]
    return values, rows.T @ vectors / values if wide else vectors


@dataclass(frozen=True, eq=False)
class Samples:
    """Unit rows, with their singular values and right vectors."""

    rows: Array
    values: Array
    directions: Array

    @cached_property
    def basis(self) -> Array:
        """The left singular vectors."""
        return self.rows @ self.directions / self.values

    @property
    def rank(self) -> int:
        return self.values.size

    def rank_at_gap(self, above: int, most: int) -> int:
        """The rank, from those `above` one and up to `most`, after which the values fall most."""
        return above + widest_gap(self.values[above : most + 1], 1.0)


def _leading(graph: Array, count: int) -> Pair:
    """The `count` largest eigenvalues, in rising order, and their vectors."""
    first = max(len(graph) - count, 0)
    values, vectors = scipy.linalg.eigh(graph, subset_by_index=[first, len(graph) - 1])
    if values.size < len(graph) - first:  # LAPACK's search by index can miss repeated eigenvalues
        values, vectors = (part[..., first:] for part in np.linalg.eigh(graph))
    return values, vectors


def _cut(basis: Array, count: int) -> tuple[float, Array]:
    """The normalised cut over the eigengap, and the clusters, of the graph of `basis`."""
    rows = unit_rows(basis).astype(np.float32)
    graph = np.square(np.square(rows @ rows.T))  # the power silences links that noise made
    np.fill_diagonal(graph, 0)
    degrees = graph.sum(axis=1) + np.float32(1e-6)
    graph /= np.sqrt(degrees * degrees[:, None])
    values, vectors = _leading(graph, count + 1)
    # Pivoted QR finds one sample of each cluster, with no random start (Damle, Minden and Ying).
    points = unit_rows(vectors[:, -count:])
    pivots = scipy.linalg.qr(points.T, mode="r", pivoting=True)[1][:count]
    labels = np.abs(points @ scipy.linalg.polar(points[pivots].T)[0]).argmax(axis=1)
    members = unit_rows(np.eye(count, dtype=np.float32)[:, labels] * np.sqrt(degrees))
    cut = max(count - float(np.vdot(members @ graph, members)), 0) + 1e-5
    return cut / max(float(values[1] - values[0]), 1e-9), labels


def _robust_basis(samples: Samples, rank: int) -> Array:
    """U of the l2,1 fit that starts from the leading principal directions."""
    rows, directions = samples.rows, samples.directions[:, :rank]
    if rank == min(rows.shape):
        return linalg.qr(rows @ directions)[0]
    fit = solve(
        Problem(rows, loss="l21"),
        rank,
        init=LowRank(rows @ directions, directions),
        tol=1e-4,
        callback=lambda step: step.iteration >= _ROBUST_STEPS,
    )
    return fit.matrix.svd()[0]


class _Code:
    """Clusters as Gaussians: the size of each, and its variances along its principal axes."""

    def __init__(self, samples: Samples, labels: Array) -> None:
        clusters = (samples.rows[labels == label] for label in np.unique(labels))
        self._clusters = [(len(x), scipy.linalg.svdvals(x) ** 2 / len(x)) for x in clusters]
        self._total = len(labels)

    @property
    def thickness(self) -> float:
        """The variance left in the thickest cluster. Its last axes would be thin by chance if it
        had too few members, so no more are read than half their number."""
        return max(float(variances[: size // 2 + 1][-1]) for size, variances in self._clusters)

    def length(self, noise: float) -> float:
        """What it costs to code the samples to within `noise` (Ma et al., 2007)."""
        length = sum(
            size * (np.log1p(variances / noise).sum() / 2 - np.log(size / self._total))
            for size, variances in self._clusters
        )
        return round(float(length), 6)  # equal clusters tie, however they are numbered


def _typical_variance(samples: Samples) -> float:
    return float(np.median(samples.values)) ** 2 / len(samples.rows)


def _length(samples: Samples, labels: Array) -> float:
    return _Code(samples, labels).length(_typical_variance(samples))


def _affine(lifted: Samples, ranks: list[int], count: int) -> Partition:
    cuts = {rank: _cut(lifted.basis[:, :rank], count) for rank in ranks}
    octaves = groupby(ranks, key=lambda rank: (rank // ranks[0]).bit_length())
    finalists = [min(octave, key=lambda rank: cuts[rank][0]) for _, octave in octaves]
    length = partial(_length, lifted)
    rank = min(finalists, key=lambda rank: (length(cuts[rank][1]), cuts[rank][0]))
    robust = _cut(_robust_basis(lifted, rank), count)[1]
    return Partition(rank, min(robust, cuts[rank][1], key=length))


def _best(lifted: Samples, plain: Samples, ranks: list[int], count: int) -> Partition:
    """The affine clusters, unless linear ones at their rank or at the widest gap code shorter."""
    found = [_affine(lifted, ranks, count)]
    least, most = max(ranks[0] - 1, 1), min(ranks[-1] - 1, plain.rank)
    if least <= most:
        linear = np.clip([found[0].rank - 1, plain.rank_at_gap(least - 1, most)], least, most)
        for rank in np.unique(linear).tolist():
            found.append(Partition(rank + 1, _cut(plain.basis[:, :rank], count)[1]))
    codes = [_Code(lifted, labels) for _, labels in found]
    # These may differ only in a few samples near the origin, which a coarse code cannot tell apart.
    noise = max(min(_typical_variance(lifted), *(x.thickness for x in codes)), _NEGLIGIBLE**2)
    return found[int(np.argmin([code.length(noise) for code in codes]))]


def _blocks(samples: Samples, count: int) -> Array | None:
    """The clusters, if the samples lie exactly in `count` independent subspaces: then U @ U.T at
    full rank falls into that many blocks. A block of one is an outlier, and not a subspace."""
    if not 0 < samples.rank <= len(samples.rows) - count:
        return None
    rows = unit_rows(samples.basis)
    linked = np.abs(rows @ rows.T) > _UNLINKED
    origin = ~rows.any(axis=1)  # it lies in every subspace, so any will do
    linked[origin, origin.argmin()] = True
    blocks, labels = connected_components(linked, directed=False)
    return labels if blocks == count and np.bincount(labels).min() > 1 else None


def _ladder(lifted: Samples, count: int) -> list[int]:
    """The ranks to screen. Near the number of samples, no two of them would be linked."""
    least = min(count + 1, lifted.rank)
    most = min(max(3 * len(lifted.rows) // 4, least), lifted.rank)
    ladder = np.geomspace(least, most, _SCREENED).round().astype(int).tolist()
    return sorted({*ladder, lifted.rank_at_gap(least, most)})


def partition(lifted: Samples, plain: Samples, count: int, rank: int | None) -> Partition:
    """At most `count` clusters, at this rank, or if it is None at the best one."""
    ranks = _ladder(lifted, count) if rank is None else [min(rank, lifted.rank)]
    if count == 1:
        return Partition(ranks[-1], np.zeros(len(lifted.rows), np.intp))
    if rank is None or rank >= lifted.rank:
        for samples in plain, lifted:
            if (labels := _blocks(samples, count)) is not None:
                return Partition(lifted.rank, labels)
    return _best(lifted, plain, ranks, count)
