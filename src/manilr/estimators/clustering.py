"""Subspace clustering by low-rank representation.

With the samples as unit rows of A, the model is  minimise |E|_2,1  subject to  A = Z A + E  and
rank(Z) = r. Its Z is U @ U.T, for U the left singular vectors of A - E, and links only samples
that share a subspace. Everything hangs on r. Each octave of ranks puts forward the one whose
graph cuts most cleanly, the clusters that code the data shortest win, and the l2,1 fit at that
rank corrects them. Cuts alone would not do: a high rank isolates the outliers, and cuts for free.
"""

from functools import partial
from itertools import groupby
from typing import Any, Self

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from sklearn.base import ClusterMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from manilr.api.recovery import complete
from manilr.api.solving import solve
from manilr.estimators.saving import Saveable
from manilr.kernels import linalg
from manilr.kernels.threads import using_threads
from manilr.lowrank import LowRank
from manilr.problems.problem import Problem
from manilr.solvers.spectral import widest_gap
from manilr.support.checks import check_count, generator
from manilr.support.types import Array, Pair, Seed

_MOST_NODES = 2500  # samples in the graph, whose cost is cubic. The others are predicted.
_SCREENED = 20  # ranks
_ROBUST_STEPS = 30
_MODEL = ("_centre", "_radius", "_ridge", "_axes", "_owners", "_loadings")
_NEGLIGIBLE = 1e-6  # of the largest singular value


def _unit_rows(rows: Array) -> Array:
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(norms > 0, norms, 1)


def _principal(rows: Array) -> Pair:
    """The singular values that are not negligible, and their right vectors as columns."""
    wide = rows.shape[1] > len(rows)
    squares, vectors = np.linalg.eigh(rows @ rows.T if wide else rows.T @ rows)
    kept = np.flatnonzero(squares > _NEGLIGIBLE**2 * squares[-1])[::-1]
    values, vectors = np.sqrt(squares[kept]), vectors[:, kept]
    return values, rows.T @ vectors / values if wide else vectors


def _cut(basis: Array, count: int) -> tuple[float, Array]:
    """The normalised cut over the eigengap, and the clusters, of the graph of `basis`."""
    rows = _unit_rows(basis).astype(np.float32)
    graph = np.square(np.square(rows @ rows.T))  # the power silences links that noise made
    np.fill_diagonal(graph, 0)
    degrees = graph.sum(axis=1) + np.float32(1e-6)
    graph /= np.sqrt(degrees * degrees[:, None])
    last = len(graph) - 1
    values, vectors = scipy.linalg.eigh(graph, subset_by_index=[max(last - count, 0), last])
    # Pivoted QR finds one sample of each cluster, with no random start (Damle, Minden and Ying).
    points = _unit_rows(vectors[:, -count:])
    pivots = scipy.linalg.qr(points.T, mode="r", pivoting=True)[1][:count]
    labels = np.abs(points @ scipy.linalg.polar(points[pivots].T)[0]).argmax(axis=1)
    members = _unit_rows(np.eye(count, dtype=np.float32)[:, labels] * np.sqrt(degrees))
    cut = max(count - float(np.vdot(members @ graph, members)), 0) + 1e-5
    return cut / max(float(values[1] - values[0]), 1e-9), labels


def _robust_basis(samples: Array, directions: Array) -> Array:
    """U of the l2,1 fit that starts from these principal directions."""
    if directions.shape[1] == min(samples.shape):
        return linalg.qr(samples @ directions)[0]
    fit = solve(
        Problem(samples, loss="l21"),
        directions.shape[1],
        init=LowRank(samples @ directions, directions),
        tol=1e-4,
        callback=lambda step: step.iteration >= _ROBUST_STEPS,
    )
    return fit.matrix.svd()[0]


def _coding_length(samples: Array, labels: Array, noise: float) -> float:
    """What it costs to code each cluster as a Gaussian, to within `noise` (Ma et al., 2007)."""
    length = 0.0
    for label, size in zip(*np.unique(labels, return_counts=True), strict=True):
        variances = scipy.linalg.svdvals(samples[labels == label]) ** 2 / size
        length += size * (np.log1p(variances / noise).sum() / 2 - np.log(size / len(labels)))
    return float(length)


def _best(
    samples: Array, values: Array, directions: Array, ranks: list[int], count: int
) -> tuple[int, Array]:
    """The rank, and the clusters, that the module's opening describes."""
    basis, noise = samples @ directions / values, float(np.median(values)) ** 2 / len(samples)
    cuts = {rank: _cut(basis[:, :rank], count) for rank in ranks}
    octaves = groupby(ranks, key=lambda rank: (rank // ranks[0]).bit_length())
    finalists = [min(octave, key=lambda rank: cuts[rank][0]) for _, octave in octaves]
    length = partial(_coding_length, samples, noise=noise)
    rank = min(finalists, key=lambda rank: (round(length(cuts[rank][1]), 6), cuts[rank][0]))
    robust = _cut(_robust_basis(samples, directions[:, :rank]), count)[1]
    return rank, min(robust, cuts[rank][1], key=length)


class SubspaceClustering(ClusterMixin, Saveable):
    """Group samples that lie near the same linear or affine subspace.

    Rows are samples. They may have gaps, marked NaN, and some may be wholly wrong.

    Parameters
    ----------
    n_clusters : int, default 2
    rank : int or "auto", default "auto"
        The dimension that all the subspaces span together, plus one for their offsets.
    random_state : int, Generator or None, default 0
        It matters only for gaps, and above 2,500 samples: then that many are drawn to find
        the subspaces, and the rest are assigned by `predict`.

    Attributes
    ----------
    labels_ : array of shape (n_samples,)
    outlier_scores_ : array of shape (n_samples,)
        From 0 to 1: how much of a sample the other members of its cluster cannot represent.
    rank_ : int

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> planes = [rng.normal(size=(30, 2)) @ rng.normal(size=(2, 10)) for _ in range(2)]
    >>> labels = SubspaceClustering(2).fit_predict(np.vstack(planes))
    >>> np.bincount(labels[:30], minlength=2), np.bincount(labels[30:], minlength=2)
    (array([30,  0]), array([ 0, 30]))
    """

    def __init__(self, n_clusters: int = 2, *, rank: Any = "auto", random_state: Seed = 0) -> None:
        self.n_clusters = n_clusters
        self.rank = rank
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _state(self) -> dict[str, Any]:
        return super()._state() | {name: getattr(self, name) for name in _MODEL}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        for name in _MODEL:
            setattr(self, name, state[name])

    def _checked(self, X: ArrayLike, *, reset: bool) -> Array:
        table = validate_data(self, X, reset=reset, dtype=np.float64, ensure_all_finite="allow-nan")
        if (empty := np.flatnonzero(np.isnan(table).all(axis=1))).size:
            raise ValueError(f"Sample {empty[0]} has only missing values: drop it.")
        return table

    def _ranks(self, values: Array, size: int) -> list[int]:
        """The ranks to screen. Near the number of samples, no two of them would be linked."""
        if not (isinstance(self.rank, str) and self.rank == "auto"):
            return [min(check_count(self.rank, "rank"), values.size)]
        least = min(self.n_clusters + 1, values.size)
        most = min(max(3 * size // 4, least), values.size)
        ladder = np.geomspace(least, most, _SCREENED).round().astype(int).tolist()
        return sorted({*ladder, int(least) + widest_gap(values[least : most + 1], 1.0)})

    def _lifted(self, table: Array) -> Array:
        """One more coordinate makes affine subspaces linear. Unit rows bound each one's pull."""
        centred = (table - self._centre) / self._radius
        return _unit_rows(np.column_stack([centred, np.ones(len(table))]))

    def _find(self, table: Array) -> Array:
        """Cluster a table without gaps, and keep what `_costs` needs."""
        self._centre = np.median(table, axis=0)
        reach = float(np.abs(table - self._centre).max()) or 1.0
        distances = np.linalg.norm((table - self._centre) / reach, axis=1)
        self._radius = reach * float(np.median(distances) or 1.0)
        samples = self._lifted(table)
        values, directions = _principal(samples)
        ranks = self._ranks(values, len(table))
        self.rank_, labels = ranks[-1], np.zeros(len(table), np.intp)
        if self.n_clusters > 1:
            self.rank_, labels = _best(samples, values, directions, ranks, self.n_clusters)
        first_dropped = np.append(values, 1e-4 * values[0])[self.rank_]
        self._ridge = float(min(first_dropped, np.median(values))) ** 2
        _, first, labels = np.unique(labels, return_index=True, return_inverse=True)
        labels = np.argsort(np.argsort(first))[labels]  # numbered in order of appearance
        spans = [_principal(samples[labels == label]) for label in range(first.size)]
        self._axes = np.hstack([axes * s / np.sqrt(s**2 + self._ridge) for s, axes in spans])
        self._owners = np.repeat(np.arange(first.size), [s.size for s, _ in spans])
        spread, axes = _principal((table - self._centre) / self._radius)
        self._loadings = axes * spread
        return labels

    def _costs(self, table: Array) -> Array:
        """For each sample a and cluster Y, the least  |a - z Y|**2 + ridge |z|**2."""
        explained = (self._lifted(table) @ self._axes) ** 2
        return np.maximum(1 - explained @ np.eye(self._owners[-1] + 1)[self._owners], 0)

    def _filled(self, table: Array) -> Array:
        """Each gap's expected value, if samples are Gaussian with the fitted covariance."""
        table = table.copy()
        for row in np.flatnonzero(np.isnan(table).any(axis=1)):
            seen = ~np.isnan(table[row])
            known, offset = self._loadings[seen], (table[row] - self._centre)[seen]
            system = known.T @ known + self._ridge * np.eye(known.shape[1])
            guess = self._centre + self._loadings @ np.linalg.solve(system, known.T @ offset)
            table[row, ~seen] = guess[~seen]
        return table

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Find the clusters of the rows of `X`. `y` is ignored."""
        table, rng = self._checked(X, reset=True), generator(self.random_state)
        if check_count(self.n_clusters, "n_clusters") > min(len(table), _MOST_NODES):
            raise ValueError(
                f"n_clusters={self.n_clusters} is too many: it can be at most "
                f"n_samples={len(table)}, and at most {_MOST_NODES}."
            )
        if (gaps := np.isnan(table)).any():
            used = ~gaps.all(axis=0)
            estimate = np.zeros_like(table)
            estimate[:, used] = complete(table[:, used], random_state=rng).matrix.toarray()
            table = np.where(gaps, estimate, table)
        nodes = np.sort(rng.permutation(len(table))[:_MOST_NODES])
        with using_threads():  # BLAS threads only spin on eigenproblems this small
            found = self._find(table[nodes])
        costs = self._costs(table)
        # A member helps to represent itself. This takes it out of its cluster, in closed form.
        own, ridge = costs[nodes, found], self._ridge
        own = costs[nodes, found] = own * ridge / np.maximum(ridge - own, ridge * own)
        self.labels_ = costs.argmin(axis=1)
        # The graph links a sample that is mostly noise too faintly to place it.
        self.labels_[nodes] = np.where(own < 0.5, found, self.labels_[nodes])
        self.outlier_scores_ = np.sqrt(costs[np.arange(len(table)), self.labels_])
        return self

    def predict(self, X: ArrayLike) -> Array:
        """For each row of `X`, the cluster whose members represent it most cheaply."""
        check_is_fitted(self)
        return self._costs(self._filled(self._checked(X, reset=False))).argmin(axis=1)
