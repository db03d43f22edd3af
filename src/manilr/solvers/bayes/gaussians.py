"""Independent Gaussians over the rows of each factor: their updates, and their prior.

A row's vector is its factor row, followed by its offset if there are offsets. It regresses on
the other side's factor rows, followed by 1, and its target is the data less their offsets.
Covariances are packed (see `kernels.systems`).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from manilr.kernels import linalg, systems
from manilr.solvers.bayes.levels import Levels
from manilr.support.types import Array

_CHUNK = 4096


@dataclass(frozen=True, eq=False)
class Gaussians:
    """One side's posteriors, and the prior that they share."""

    means: Array
    covariances: Array
    prior_mean: Array
    prior_covariance: Array
    offsets: bool
    levels: Levels
    log_determinants: Array | None = None  # of the covariances, where an update has left them

    @classmethod
    def around(cls, factor: Array, offsets: Array | None) -> Gaussians:
        """Certain of these values, under the prior that they suggest."""
        means = factor if offsets is None else np.column_stack([factor, offsets])
        size = systems.packed_size(means.shape[1])
        moment = linalg.gram(means) / len(means)
        zeros = np.zeros((len(means), size), means.dtype)
        return cls(
            means,
            zeros,
            np.zeros(len(moment)),
            moment,
            offsets is not None,
            Levels(np.ones(len(means))),
        )

    @property
    def rank(self) -> int:
        return self.means.shape[1] - self.offsets

    @property
    def factor(self) -> Array:
        return self.means[:, : self.rank]

    def moments(self) -> Array:
        """For the other side: packed E[z z.T] of the regressors z, E[offset z], E[offset**2]."""
        size, width = self.covariances.shape[1], self.means.shape[1]
        out = np.empty((len(self.means), size + (width + 1) * self.offsets), self.means.dtype)
        out[:, :size] = self.covariances
        systems.outer(self.means, out)
        if self.offsets:
            last_row = slice(size - width, size)
            out[:, size:-2], out[:, -1] = out[:, size - width : size - 1], out[:, size - 1]
            out[:, last_row], out[:, -2] = self.regressors()[:, :width], self.means[:, -1]
        return out

    def regressors(self) -> Array:
        """E[z], and then the offset if there is one."""
        return np.insert(self.means, self.rank, 1, axis=1) if self.offsets else self.means

    def prior_precision(self) -> Array:
        """An offset has the units of a factor's square, so it is scaled for the inverse."""
        units, r = np.ones(self.means.shape[1]), self.rank
        units[r:] = np.sqrt(np.trace(self.prior_covariance[:r, :r])) or 1.0
        scales = np.outer(units, units)
        return linalg.inverse(self.prior_covariance / scales) / scales

    def given(
        self, grams: Array, sums: Array, precisions: Any, *, hold_factor: bool = False
    ) -> Gaussians:
        """The posteriors, from the other side's `moments` and `regressors` summed over the data.
        With `hold_factor`, only the covariances and the offsets are updated."""
        size, width = self.covariances.shape[1], self.means.shape[1]
        pull = sums[:, :width] - grams[:, size:-1] if self.offsets else sums
        stiffness, determinants = self.prior_precision(), np.empty(len(grams))
        own = self.levels.precisions
        scales = (precisions / own)[:, None]  # each row's system is divided by its prior's level
        covariances = systems.invert(grams, stiffness, scales[:, 0], determinants)
        # A step from the old means, so that the inverses' rounding shrinks with the step.
        small = self.means.dtype
        slopes = (pull - systems.multiply(grams, self.means)) * scales.astype(small)
        slopes += (self.prior_mean.astype(small) - self.means) @ stiffness.astype(small)
        means = self.means.copy()
        if not hold_factor:
            means += systems.multiply(covariances, slopes)
        elif self.offsets:
            means[:, -1] += slopes[:, -1] / (grams[:, size - 1] * scales[:, 0] + stiffness[-1, -1])
        if np.any(own != 1):
            covariances /= own[:, None].astype(covariances.dtype)
            determinants -= width * np.log(own)
        return replace(self, means=means, covariances=covariances, log_determinants=determinants)

    def squared_errors(self, grams: Array, sums: Array, squares: Array) -> Array:
        """Each row's expected sum of squared residuals, given its sum of squared values."""
        size, width = self.covariances.shape[1], self.means.shape[1]
        errors = squares + systems.traces(grams[:, :size], self.covariances)
        errors += np.einsum("ij,ij->i", systems.multiply(grams, self.means), self.means)
        pull = sums[:, :width]
        if self.offsets:
            errors, pull = errors + grams[:, -1] - 2 * sums[:, -1], pull - grams[:, size:-1]
        return errors - 2 * np.einsum("ij,ij->i", pull, self.means)

    def uncertainty(self, shares: Array) -> Array:
        """The average covariance, with these shares of the rows."""
        return systems.unpack(shares @ self.covariances).astype(np.float64)

    def factor_variances(self, metric: Array) -> Array:
        """Each row's expected squared distance from its mean factor, in this metric."""
        weights = systems.pack(metric * (2 - np.eye(self.rank)))
        return self.covariances[:, : weights.size] @ weights

    def distances(self) -> Array:
        """Each row's expected squared distance from the prior's mean, in the prior's metric."""
        stiffness, width = self.prior_precision(), self.means.shape[1]
        centred = self.means - self.prior_mean
        traces = self.covariances @ systems.pack(stiffness * (2 - np.eye(width))).astype(
            self.means.dtype
        )
        return np.maximum(np.einsum("ij,ij->i", centred @ stiffness, centred) + traces, 1e-12)

    def with_learned_prior(self, seen: Array, price: float | None = None) -> Gaussians:
        """Under the prior that maximises the bound, for the rows that have `seen` something. With
        a `price`, the evidence says whether each row needs a level of its own."""
        levels, width = self.levels, self.means.shape[1]
        if width and (price is not None or not levels.even):
            distances, counts = self.distances(), seen * float(width)
            if price is not None:
                levels = levels.with_likeliest_shape(distances, counts, price)
            levels = levels.learned(distances, counts, 1.0)[0]
        shares = (seen * levels.precisions / np.count_nonzero(seen)).astype(self.means.dtype)
        average = shares @ self.means / shares.sum()
        spread = linalg.gram((self.means - average) * np.sqrt(shares)[:, None])
        spread += self.uncertainty(shares)
        mean = average.astype(np.float64)
        if self.offsets and self.rank:  # the offsets already stand for a factor's mean
            mean[-1] -= spread[-1, :-1] @ linalg.inverse(spread[:-1, :-1]) @ mean[:-1]
            mean[:-1] = 0
        covariance = spread + float(shares.sum()) * np.outer(average - mean, average - mean)
        return replace(self, prior_mean=mean, prior_covariance=covariance, levels=levels)

    def divergence(self, seen: Array) -> float:
        """The Kullback-Leibler divergence of those rows from that learned prior."""
        determinants, width = self.log_determinants, self.means.shape[1]
        if determinants is None:
            determinants = np.empty(len(self.means))
            systems.invert(self.covariances, np.zeros((width, width)), 1.0, determinants)
            determinants = -determinants
        prior = np.linalg.slogdet(self.prior_covariance)[1]
        return float(np.sum(prior - determinants[seen])) / 2 - self.levels.score

    def towards(self, other: Gaussians, length: float) -> Gaussians:
        """The share `length` of the way to `other`."""
        if length == 1:
            return other
        means = self.means + length * (other.means - self.means)
        covariances = self.covariances + length * (other.covariances - self.covariances)
        return self._with_rows(means, covariances, self.levels)

    def _with_rows(self, means: Array, covariances: Array, levels: Levels) -> Gaussians:
        return replace(
            self, means=means, covariances=covariances, levels=levels, log_determinants=None
        )

    def taken(self, rows: Array) -> Gaussians:
        return self._with_rows(self.means[rows], self.covariances[rows], self.levels.taken(rows))

    def followed_by(self, other: Gaussians) -> Gaussians:
        pairs = (self.means, other.means), (self.covariances, other.covariances)
        means, covariances = (np.vstack(pair, dtype=self.means.dtype) for pair in pairs)
        return self._with_rows(means, covariances, self.levels.followed_by(other.levels))

    def resized(self, count: int, kept: int) -> Gaussians:
        """The first `kept` rows, and then up to `count` rows that have only the prior."""
        levels = self.levels.resized(count, kept)
        new = levels.precisions[kept:, None]
        means = np.vstack([self.means[:kept], np.tile(self.prior_mean, (len(new), 1))])
        covariances = np.vstack(
            [self.covariances[:kept], systems.pack(self.prior_covariance) / new]
        )
        return self._with_rows(
            means.astype(self.means.dtype), covariances.astype(self.means.dtype), levels
        )

    def draw(self, rng: np.random.Generator) -> Gaussians:
        """These Gaussians, each moved to a random draw from itself."""
        means = self.means.copy()
        for start in range(0, len(means), _CHUNK):
            part = slice(start, start + _CHUNK)
            values, vectors = np.linalg.eigh(systems.unpack(self.covariances[part]))
            normal = np.sqrt(np.maximum(values, 0)) * rng.standard_normal(values.shape)
            means[part] += np.einsum("kij,kj->ki", vectors, normal)
        return replace(self, means=means)

    def transformed(self, change: Array, extra: Array | None = None) -> Gaussians:
        """With the factor `[factor @ change, extra]`, where `extra` is taken as certain."""
        rank, kept = change.shape
        added = 0 if extra is None else extra.shape[1]
        whole = np.zeros((rank + self.offsets, kept + added + self.offsets))
        whole[:rank, :kept], whole[rank:, kept + added :] = change, 1
        small = whole.astype(self.means.dtype)
        parts = np.array_split(self.covariances, 1 + len(self.means) // _CHUNK)
        covariances = np.vstack([systems.pack(small.T @ systems.unpack(x) @ small) for x in parts])
        means, prior = self.means @ small, whole.T @ self.prior_covariance @ whole
        if extra is not None:
            new = slice(kept, kept + added)
            means[:, new], prior[new, new] = extra, linalg.gram(extra) / len(extra)
        covariances = np.ascontiguousarray(covariances)
        return Gaussians(
            means, covariances, self.prior_mean @ whole, prior, self.offsets, self.levels
        )
