"""Independent Gaussians over the rows of each factor: their updates, and their prior.

A row's vector is its factor row, followed by its offset if there are offsets. It regresses on
the other side's factor rows, followed by 1, and its target is the data less their offsets.
Covariances are packed (see `kernels.systems`). During a fit on a cluster, the rows' arrays stay on
the workers (see `support.blocks`).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from manilr.kernels import linalg, systems
from manilr.solvers.bayes.features import FeaturePrior
from manilr.solvers.bayes.levels import Levels, padded
from manilr.support.blocks import answers, by_rows, mapped
from manilr.support.types import Array

_CHUNK = 4096


@dataclass(frozen=True, eq=False)
class Gaussians:
    """One side's posteriors, and the prior of a row of which nothing is known.

    With a `structure`, each of these rows has a narrower prior with a mean of its own.
    """

    means: Array
    covariances: Array
    prior_mean: Array
    prior_covariance: Array
    offsets: bool
    levels: Levels
    log_determinants: Array | None = None  # of the covariances, where an update has left them
    structure: FeaturePrior | None = None

    @classmethod
    def around(cls, factor: Array, offsets: Array | None) -> Gaussians:
        """Certain of these values, under the prior that they suggest."""
        means = factor if offsets is None else np.column_stack([factor, offsets])
        (count, width), moment = means.shape, linalg.gram(means) / len(means)
        zeros = np.broadcast_to(means.dtype.type(0), (count, systems.packed_size(width)))
        return cls(means, zeros, np.zeros(width), moment, offsets is not None, Levels.ones(count))

    @property
    def rank(self) -> int:
        return self.means.shape[1] - self.offsets

    @property
    def factor(self) -> Array:
        return np.asarray(self.means)[:, : self.rank]

    def fetched(self) -> Gaussians:
        """With all of its arrays in this process."""
        arrays = {
            name: getattr(self, name) for name in ("means", "covariances", "log_determinants")
        }
        here: Any = {name: np.asarray(x) for name, x in arrays.items() if x is not None}
        if structure := self._own_priors:
            here["structure"] = replace(structure, features=np.asarray(structure.features))
        return replace(self, levels=self.levels.fetched(), **here)

    def regressors(self) -> Array:
        """E[z], and then the offset if there is one."""
        return np.insert(self.means, self.rank, 1, axis=1) if self.offsets else self.means

    @property
    def _own_priors(self) -> FeaturePrior | None:
        return self.structure if self.structure and self.structure.features is not None else None

    def with_features(self, features: Any) -> Gaussians:
        """Under a prior that regresses on these. It keeps any weights that were learned before."""
        if features is None:
            return self
        if self.structure is not None:
            return replace(self, structure=replace(self.structure, features=features))
        unused = FeaturePrior.unused(features, self.prior_mean, self.prior_covariance)
        return replace(self, structure=unused)

    def with_weights_past(self, before: FeaturePrior | None, momentum: float) -> Gaussians:
        """With the features' weights carried on by this share of their change."""
        if not (self.structure and before):
            return self
        now = self.structure.weights
        ahead = now + momentum * (now - before.weights)
        return replace(self, structure=replace(self.structure, weights=ahead))

    def prior_centres(self) -> Any:
        """The mean of each row's prior."""
        if structure := self._own_priors:
            return structure.centres
        return np.broadcast_to(self.prior_mean, self.means.shape)

    def prior_spread(self) -> Array:
        """Its covariance, at the level 1."""
        return structure.covariance if (structure := self._own_priors) else self.prior_covariance

    def prior_precision(self) -> Array:
        return self.precision_of(self.prior_spread())

    def precision_of(self, spread: Array) -> Array:
        """Its inverse. An offset has the units of a factor's square, so it is scaled."""
        units, r = np.ones(self.means.shape[1]), self.rank
        units[r:] = np.sqrt(np.trace(spread[:r, :r])) or 1.0
        scales = np.outer(units, units)
        return linalg.inverse(spread / scales) / scales

    def uncertainty(self, shares: Array) -> Array:
        """The average covariance, with these shares of the rows."""
        return systems.unpack(shares @ self.covariances).astype(np.float64)

    def factor_variances(self, metric: Array) -> Array:
        """Each row's expected squared distance from its mean factor, in this metric."""
        weights = systems.pack(metric * (2 - np.eye(self.rank)))
        return self.covariances[:, : weights.size] @ weights

    def distances(self) -> Any:
        """Each row's expected squared distance from the prior's mean, in the prior's metric."""
        distances = partial(_distances, self.prior_precision())
        return mapped(distances, self.prior_centres(), self.means, self.covariances)

    def with_learned_prior(self, seen: Any, price: float | None = None) -> Gaussians:
        """Under the prior that maximises the bound, for the rows that have `seen` something. With
        a `price`, the evidence says whether each row needs a level of its own."""
        levels, width = self.levels, self.means.shape[1]
        if width and (price is not None or not levels.even):
            counts = mapped(lambda seen: seen * float(width), seen)
            levels = levels.learned(self.distances(), counts, 1.0, price)[0]
        mean, covariance, count = self._likeliest(self.means, levels, seen)
        if structure := self._own_priors if width else None:
            precision = self.prior_precision()
            structure = structure.regressed(self.means, levels.precisions, seen, precision)
            rest = mapped(np.subtract, self.means, structure.explained)
            centre, spread, _ = self._likeliest(rest, levels, seen)
            structure = structure.around(centre, spread + structure.ridge / count)
        prior: Any = {"prior_mean": mean, "prior_covariance": covariance, "levels": levels}
        return replace(self, structure=structure or self.structure, **prior)

    def _likeliest(self, means: Any, levels: Levels, seen: Any) -> tuple[Array, Array, int]:
        """The mean and covariance that suit rows with these means best, and how many there are."""
        parts = answers(_scatter, means, self.covariances, levels.precisions, seen)
        counts, weights, centres, scatters = map(np.array, zip(*parts, strict=True))
        weights, average = weights / counts.sum(), weights @ centres / weights.sum()
        spread = scatters.sum(axis=0) / counts.sum()
        spread += (centres - average).T * weights @ (centres - average)
        mean = average.copy()
        if self.offsets and self.rank:  # the offsets already stand for a factor's mean
            mean[-1] -= spread[-1, :-1] @ linalg.inverse(spread[:-1, :-1]) @ mean[:-1]
            mean[:-1] = 0
        covariance = spread + weights.sum() * np.outer(average - mean, average - mean)
        return mean, covariance, counts.sum()

    def divergence(self, seen: Any) -> float:
        """The Kullback-Leibler divergence of those rows from that learned prior."""
        own, prior = self.log_determinants, np.linalg.slogdet(self.prior_spread())[1]
        if own is None:
            own = mapped(partial(_log_determinants, self.means.shape[1]), self.covariances)
        total = sum(answers(lambda own, seen: np.sum(prior - own[seen]), own, seen))
        price = structure.price * self.means.shape[1] if (structure := self._own_priors) else 0.0
        return float(total) / 2 - self.levels.score + price

    def towards(self, other: Gaussians, length: float) -> Gaussians:
        """The share `length` of the way to `other`."""
        if length == 1:
            return other
        pairs = (self.means, other.means), (self.covariances, other.covariances)
        means, covariances = (mapped(lambda a, b: a + length * (b - a), *pair) for pair in pairs)
        return replace(self, means=means, covariances=covariances, log_determinants=None)

    def _with_rows(self, means: Array, covariances: Array, levels: Levels) -> Gaussians:
        structure = self.structure and replace(self.structure, features=None)
        prior = self.prior_mean, self.prior_covariance
        return Gaussians(means, covariances, *prior, self.offsets, levels, None, structure)

    def without_features(self) -> Gaussians:
        return self._with_rows(self.means, self.covariances, self.levels)

    def taken(self, rows: Array) -> Gaussians:
        return self._with_rows(self.means[rows], self.covariances[rows], self.levels.taken(rows))

    def followed_by(self, other: Gaussians) -> Gaussians:
        pairs = (self.means, other.means), (self.covariances, other.covariances)
        means, covariances = (np.vstack(pair, dtype=self.means.dtype) for pair in pairs)
        return self._with_rows(means, covariances, self.levels.followed_by(other.levels))

    def resized(self, count: int, kept: int) -> Gaussians:
        """The first `kept` rows, and then up to `count` rows that have only the prior."""
        levels = self.levels.resized(count, kept)
        spread = systems.pack(self.prior_covariance) / levels.typical
        means = padded(self.means[:kept], self.prior_mean, count)
        return self._with_rows(means, padded(self.covariances[:kept], spread, count), levels)

    def under(self, prior: FeaturePrior) -> Gaussians:
        """As many rows, which have only this prior."""
        spread = systems.pack(prior.covariance) / self.levels.typical
        covariances = np.tile(spread.astype(self.means.dtype), (len(self.means), 1))
        means = prior.centres.astype(self.means.dtype)
        return replace(self, means=means, covariances=covariances, structure=prior)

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
        """With the factor `factor @ change`. Any `extra` is the prior covariance of more
        components, which are certain to be 0."""
        rank, kept = change.shape
        new = slice(kept, kept + (0 if extra is None else extra.shape[1]))
        whole = np.zeros((rank + self.offsets, new.stop + self.offsets))
        whole[:rank, :kept], whole[rank:, new.stop :] = change, 1
        added = np.zeros((whole.shape[1],) * 2)
        added[new, new] = 0 if extra is None else extra
        return self._times(whole, added)

    def centred(self, origin: Array) -> Gaussians:
        """With `origin` as what is expected of an unknown row, and its factor taken off all."""
        shift = np.append(origin[: self.rank], [0] * self.offsets)
        own = self.structure and replace(self.structure, mean=self.structure.mean - shift)
        means = self.means - shift.astype(self.means.dtype)
        return replace(self, means=means, prior_mean=origin - shift, structure=own)

    def absorbing(self, origin: Array) -> Gaussians:
        """With offsets that make up for the other side being `centred` on this."""
        whole = np.eye(len(origin))
        whole[:-1, -1] = origin[:-1]
        return self._times(whole, 0 * whole)

    def _times(self, whole: Array, added: Array) -> Gaussians:
        (means, covariances), _ = by_rows(partial(_changed, whole), self.means, self.covariances)
        prior = self.prior_mean @ whole, whole.T @ self.prior_covariance @ whole + added
        structure = self.structure and self.structure.transformed(whole, added)
        return Gaussians(means, covariances, *prior, self.offsets, self.levels, None, structure)


def _distances(stiffness: Array, centres: Array, means: Array, covariances: Array) -> Array:
    centred = means - centres
    traces = covariances @ systems.pack(stiffness * (2 - np.eye(len(stiffness)))).astype(
        means.dtype
    )
    return np.maximum(np.einsum("ij,ij->i", centred @ stiffness, centred) + traces, 1e-12)


def _scatter(means: Array, covariances: Array, levels: Array, seen: Array) -> Any:
    """The number of rows that were seen, their total level, and their mean and expected scatter
    with those weights."""
    total = float(levels @ seen)
    shares = (seen * levels / (total or 1)).astype(means.dtype)
    centre = shares @ means / (shares.sum() or 1)
    spread = linalg.gram((means - centre) * np.sqrt(shares)[:, None])
    spread += systems.unpack(shares @ covariances)
    return np.count_nonzero(seen), total, centre.astype(np.float64), total * spread


def _log_determinants(width: int, covariances: Array) -> Array:
    of_inverses = np.empty(len(covariances))
    systems.invert(covariances, np.zeros((width, width)), 1.0, of_inverses)
    return -of_inverses


def _changed(change: Array, means: Array, covariances: Array) -> Any:
    change = change.astype(means.dtype)
    return (means @ change, systems.congruent(covariances, change)), None
