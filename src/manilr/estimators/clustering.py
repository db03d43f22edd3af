"""`SubspaceClustering`: groups samples by the subspace that they lie near."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClusterMixin
from sklearn.utils.validation import check_is_fitted

from manilr.api.recovery import complete
from manilr.estimators import tables
from manilr.estimators.partition import Samples, partition, principal, unit_rows
from manilr.estimators.saving import Saveable, check_positions
from manilr.kernels.threads import using_threads
from manilr.support.checks import check_count, generator, is_auto
from manilr.support.types import Array, Seed

_MOST_NODES = 2500  # samples in the graph, whose cost is cubic. The others are predicted.


class SubspaceClustering(ClusterMixin, Saveable):
    """Group samples that lie near the same linear or affine subspace.

    Rows are samples. They may have gaps, marked NaN, and some may be wholly wrong. A frame's
    ids, times and text are left out.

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
        The rank that was used.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> planes = [rng.normal(size=(30, 2)) @ rng.normal(size=(2, 10)) for _ in range(2)]
    >>> labels = SubspaceClustering(2).fit_predict(np.vstack(planes))
    >>> np.bincount(labels[:30], minlength=2), np.bincount(labels[30:], minlength=2)
    (array([30,  0]), array([ 0, 30]))
    """

    _kept = ("centre", "radius", "ridge", "axes", "owners", "loadings", "columns", *tables.KEPT)
    _columns: Any = None
    _decimal = _symbols = None

    def __init__(self, n_clusters: int = 2, *, rank: Any = "auto", random_state: Seed = 0) -> None:
        self.n_clusters = n_clusters
        self.rank = rank
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        check_positions(self._owners, len(self._owners))
        if self._columns is not None:
            check_positions(self._columns, self.n_features_in_)

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        width = self.n_features_in_ if self._columns is None else len(self._columns)
        return super()._shapes() | {
            "centre": (width,),
            "axes": (width + 1, len(self._owners)),
            "loadings": (width, self._loadings.shape[1]),
            "outlier_scores_": self.labels_.shape,
        }

    def _checked(self, given: tables.Table) -> Array:
        table = given.values.astype(np.float64, copy=False)
        if (empty := np.flatnonzero(np.isnan(table).all(axis=1))).size:
            raise ValueError(f"Sample {empty[0]} has only missing values: drop it.")
        return table

    def _lifted(self, table: Array) -> Array:
        """One more coordinate makes affine subspaces linear. Unit rows bound each one's pull."""
        centred = (table - self._centre) / self._radius
        return unit_rows(np.column_stack([centred, np.ones(len(table))]))

    def _find(self, table: Array) -> Array:
        """Cluster a table without gaps, and keep what `_costs` needs."""
        self._centre = np.median(table, axis=0)
        reach = float(np.abs(table - self._centre).max()) or 1.0
        distances = np.linalg.norm((table - self._centre) / reach, axis=1)
        self._radius = reach * float(np.median(distances) or 1.0)
        samples, unlifted = self._lifted(table), unit_rows(table / reach)
        lifted, plain = (Samples(rows, *principal(rows)) for rows in (samples, unlifted))
        rank = None if is_auto(self.rank) else check_count(self.rank, "rank")
        self.rank_, labels = partition(lifted, plain, int(self.n_clusters), rank)
        values = lifted.values
        first_dropped = np.append(values, 1e-4 * values[0])[self.rank_]
        self._ridge = float(min(first_dropped, np.median(values))) ** 2
        _, first, labels = np.unique(labels, return_index=True, return_inverse=True)
        labels = np.argsort(np.argsort(first))[labels]  # numbered in order of appearance
        spans = [principal(samples[labels == label]) for label in range(first.size)]
        self._axes = np.hstack([axes * s / np.sqrt(s**2 + self._ridge) for s, axes in spans])
        self._owners = np.repeat(np.arange(first.size), [s.size for s, _ in spans])
        spread, axes = principal((table - self._centre) / self._radius)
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
        given = tables.read_to_fit(self, X, flags=True)
        given.warn_of_rows_kept()
        self._columns = given.columns
        table, rng = self._checked(given), generator(self.random_state)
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
        table = self._checked(tables.read(self, X, self._columns))
        return self._costs(self._filled(table)).argmin(axis=1)
