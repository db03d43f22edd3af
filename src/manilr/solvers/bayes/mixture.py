"""A prior on the rows that is a mixture of Gaussians, for a matrix of few columns.

At full rank the right factor may be the identity. A row is then its own factor, its observed cells
are certain, and its prior is the whole model:

    row_i ~ sum_k weight_k N(mean_k, covariance_k).

So q(component, holes) is exact, and a turn is one of EM (Ghahramani and Jordan, 1994). Each prior
leans on a simpler one: a single Gaussian on the low rank and the noise that the Bayes loop found,
and the components of a mixture on their common covariance.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse

from manilr.kernels import conditioning
from manilr.solvers.bayes.posterior import Posterior
from manilr.support.types import Array, Pair

_CHUNK = 2**20  # numbers that one part of a table may need at once
_NEGLIGIBLE = 0.03  # of the likeliest component's responsibility for a row
_RAREST = 1e-6  # share of a level
_JITTER = 1e-9  # a variance, which keeps exact sums and constant columns invertible


def _chunks(count: int, width: int) -> Iterator[slice]:
    step = max(_CHUNK // width, 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


@dataclass(frozen=True, eq=False)
class MixturePrior:
    """For standardised columns. `counts` says on how many rows each component rests."""

    counts: Array
    means: Array
    covariances: Array

    @classmethod
    def of_low_rank(cls, posterior: Posterior) -> MixturePrior:
        """What a fit of the Bayes loop, without offsets, expects of a new row."""
        rows, right = posterior.rows, posterior.columns.means.astype(np.float64)
        covariance = right @ rows.prior_covariance @ right.T / rows.levels.typical
        own = posterior.noise.by_column + posterior.columns.factor_variances(rows.prior_covariance)
        return cls(np.ones(1), (right @ rows.prior_mean)[None], (covariance + np.diag(own))[None])

    @classmethod
    def of_rows(cls, rows: Array) -> MixturePrior:
        """The Gaussian of a table without holes."""
        covariance = np.atleast_2d(np.cov(rows, rowvar=False))
        return cls(np.array([len(rows)], float), rows.mean(axis=0)[None], covariance[None])

    @property
    def size(self) -> int:
        return len(self.counts)

    @cached_property
    def _roots(self) -> Array:
        return np.linalg.cholesky(self.covariances + _JITTER * np.eye(self.means.shape[1]))

    @cached_property
    def precisions(self) -> Array:
        inverse = np.linalg.inv(self._roots)
        return inverse.transpose(0, 2, 1) @ inverse

    def _log_odds(self, table: Array) -> Array:
        """Of each component for each row, against the row's likeliest."""
        if self.size == 1:
            return np.zeros((len(table), 1))
        odds = conditioning.deviances(table, self.means, self.precisions) / -2
        odds += np.log(self.counts) - np.log(np.einsum("kii->ki", self._roots)).sum(axis=1)
        return odds - odds.max(axis=1, keepdims=True)

    def _responsibilities(self, table: Array) -> tuple[Array, Array, Array]:
        """Those that matter, as components, rows and shares, in the order of the components."""
        odds = self._log_odds(table)
        which, rows = np.nonzero((odds >= np.log(_NEGLIGIBLE)).T)
        shares = np.exp(odds[rows, which])
        return np.ascontiguousarray(which), rows, shares / np.bincount(rows, shares)[rows]

    def _parts(self, table: Array) -> Iterator[slice]:
        return _chunks(len(table), table.shape[1] * min(self.size, 8) + self.size)

    def moments(self, table: Array) -> Pair:
        """The mean and the variance of every cell, given the observed ones of its row."""
        means, variances = np.empty(table.shape), np.empty(table.shape)
        for part in self._parts(table):
            which, rows, shares = self._responsibilities(table[part])
            filled = table[part][rows]
            own = conditioning.fill_with_means(filled, which, (self.means, self.precisions))[0]
            average = scipy.sparse.csr_array((shares, (rows, np.arange(len(rows)))))
            means[part] = average @ filled
            variances[part] = average @ (own + (filled - means[part][rows]) ** 2)
        return means, variances

    def _offsets(self, choices: Array, levels: Array) -> Array:
        """The log odds of each indicator, less those that its Gaussian gives it. Bayes' rule then
        makes its chance a logistic curve in the rest of the row, as in discriminant analysis. The
        mean is a straight line, and draws from that would bias a regression."""
        offsets = np.zeros_like(self.means)
        for choice in np.unique(choices[choices >= 0]):
            own = np.flatnonzero(choices == choice)
            for k, (mean, covariance) in enumerate(zip(self.means, self.covariances, strict=True)):
                shares = (mean[own] - levels[own, 0]) / (levels[own, 1] - levels[own, 0])
                logs = np.log(np.maximum([*shares, 1 - shares.sum()], _RAREST))
                gaussian = conditioning.log_odds(
                    mean[own],
                    covariance[np.ix_(own, own)] + _JITTER * np.eye(len(own)),
                    levels[own],
                )
                offsets[k, own] = logs[:-1] - logs[-1] - gaussian
        return offsets

    def draw(self, table: Array, discrete: Pair | None, rng: np.random.Generator) -> Array:
        """`table` with a draw in its holes. `discrete` is as for `fill_with_draws`."""
        out, width = table.copy(), table.shape[1]
        discrete = discrete or (np.full(width, -1), np.zeros((width, 2)))
        gaussians = self.means, self.precisions, self._offsets(*discrete)
        for part in self._parts(table):
            totals = np.cumsum(np.exp(self._log_odds(table[part])), axis=1)
            which = np.sum(totals < totals[:, -1:] * rng.random((len(totals), 1)), axis=1)
            conditioning.fill_with_draws(out[part], which, gaussians, discrete, rng)
        return out

    def likeliest(self, table: Array) -> MixturePrior:
        """A turn of EM, with no prior of its own. A component that has lost its rows is dropped."""
        counts = np.zeros(self.size)
        moves, scatters = np.zeros_like(self.means), np.zeros_like(self.covariances)
        for part in self._parts(table):
            which, rows, shares = self._responsibilities(table[part])
            filled, gaussians = table[part][rows], (self.means, self.precisions)
            scatters += conditioning.fill_with_means(filled, which, gaussians, shares)[1]
            filled -= self.means[which]
            _add_sums(filled, which, shares, (counts, moves, scatters))
        return _from_sums(self.means, counts, moves, scatters)

    def split(self, table: Array, labels: Array) -> MixturePrior:
        """The mixture whose components have the rows of these `labels`, filled by this Gaussian."""
        order, size, width = np.argsort(labels, kind="stable"), labels.max() + 1, table.shape[1]
        filled, which, shares = table[order], labels[order], np.ones(len(table))
        means, precisions = (np.repeat(x, size, axis=0) for x in (self.means, self.precisions))
        scatters = conditioning.fill_with_means(filled, which, (means, precisions), shares)[1]
        sums = np.zeros(size), np.zeros((size, width)), scatters
        _add_sums(filled, which, shares, sums)
        return _from_sums(0 * means, *sums)

    def leaning_on(self, simpler: MixturePrior, strength: float) -> MixturePrior:
        """One Gaussian moved towards another that is worth `strength` rows. It follows the geodesic
        between the covariances, so a sum that the data holds exactly stays exact."""
        root, own = simpler._roots[0], self._roots[0]
        relative = scipy.linalg.solve_triangular(root, own, lower=True)
        values, vectors = np.linalg.eigh(relative @ relative.T)
        power = self.counts[0] / (self.counts[0] + strength)
        root = root @ vectors * np.maximum(values, 0) ** (power / 2)
        return MixturePrior(self.counts, self.means, (root @ root.T)[None])

    def pooled(self, strength: float, floor: Array) -> MixturePrior:
        """With each covariance moved towards their average, which is worth `strength` rows, and
        with `floor` added."""
        common = np.tensordot(self.counts, self.covariances, 1) / self.counts.sum()
        own = (self.counts / (self.counts + strength))[:, None, None]
        covariances = own * self.covariances + (1 - own) * common + floor
        return MixturePrior(self.counts, self.means, covariances)

    def divergence(self, other: MixturePrior) -> float:
        """Between two Gaussians that are close, in nats for each row."""
        move, precision = self.means[0] - other.means[0], self.precisions[0]
        change = precision @ (self.covariances[0] - other.covariances[0])
        return float(move @ precision @ move / 2 + np.sum(change * change.T) / 4)

    def perturbed(self, informed: Array, rng: np.random.Generator) -> MixturePrior:
        """A draw of the parameters, when `informed[k, j]` rows have shown column j in component k.

        From the best informed column on, each is a regression on those before, whose variance and
        coefficients are drawn as in Bartlett's decomposition. That is the exact posterior where the
        gaps are nested (Little and Rubin, 2002).
        """
        order = np.argsort(-informed.sum(axis=0), kind="stable")
        rows, width, back = informed[:, order], len(order), np.argsort(order)
        errors = np.tril(rng.standard_normal(self.covariances.shape), -1)
        errors[:, np.arange(width), np.arange(width)] = np.sqrt(rng.chisquare(rows))
        ordered = self.covariances[:, order][:, :, order] + _JITTER * np.eye(width)
        roots = np.linalg.cholesky(ordered)
        # Row j of the inverse root is column j's regression, over its residual's spread.
        roots = roots @ np.linalg.inv(errors / np.sqrt(rows)[:, :, None])
        moves = np.einsum("kij,kj->ki", roots, rng.standard_normal(rows.shape) / np.sqrt(rows))
        roots = roots[:, back]
        counts = rng.gamma(self.counts + 1)
        return MixturePrior(counts, self.means + moves[:, back], roots @ roots.transpose(0, 2, 1))


def _add_sums(rows: Array, which: Array, shares: Array, sums: tuple[Array, ...]) -> None:
    """To each component's count, sum and sum of outer products. `which` is in order."""
    ends = np.searchsorted(which, np.arange(len(sums[0]) + 1))
    for k in np.flatnonzero(np.diff(ends)):
        own, weights = rows[ends[k] : ends[k + 1]], shares[ends[k] : ends[k + 1]]
        sums[0][k] += weights.sum()
        sums[1][k] += weights @ own
        sums[2][k] += own.T * weights @ own


def _from_sums(origins: Array, counts: Array, sums: Array, scatters: Array) -> MixturePrior:
    kept = counts > 0
    moves = sums[kept] / counts[kept, None]
    covariances = scatters[kept] / counts[kept, None, None] - moves[:, :, None] * moves[:, None]
    return MixturePrior(counts[kept], origins[kept] + moves, covariances)
