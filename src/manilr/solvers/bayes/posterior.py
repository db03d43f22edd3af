"""Independent Gaussians over the rows of each factor: their updates, and what they predict.

A row's vector is its factor row, followed by its offset if there are offsets. It regresses on
the other side's factor rows, followed by 1, and its target is the data less their offsets.
Covariances are packed (see `kernels.systems`).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from manilr.kernels import linalg, systems
from manilr.observations import Observations
from manilr.problems.estimate import Estimate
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

    @classmethod
    def around(cls, factor: Array, offsets: Array | None) -> Gaussians:
        """Certain of these values, under the prior that they suggest."""
        means = factor if offsets is None else np.column_stack([factor, offsets])
        size = systems.packed_size(means.shape[1])
        moment = linalg.gram(means) / len(means)
        zeros = np.zeros((len(means), size), means.dtype)
        return cls(means, zeros, np.zeros(len(moment)), moment, offsets is not None)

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

    def _prior_precision(self) -> Array:
        """An offset has the units of a factor's square, so it is scaled for the inverse."""
        units, r = np.ones(self.means.shape[1]), self.rank
        units[r:] = np.sqrt(np.trace(self.prior_covariance[:r, :r])) or 1.0
        scales = np.outer(units, units)
        return linalg.inverse(self.prior_covariance / scales) / scales

    def given(self, grams: Array, sums: Array, precisions: Any) -> Gaussians:
        """The posteriors, from the other side's `moments` and `regressors` summed over the data."""
        size, width = self.covariances.shape[1], self.means.shape[1]
        pull = sums[:, :width] - grams[:, size:-1] if self.offsets else sums
        stiffness = self._prior_precision()
        covariances = systems.invert(grams, stiffness, precisions)
        pull = pull * np.reshape(precisions, (-1, 1)) + stiffness @ self.prior_mean
        return replace(self, means=systems.multiply(covariances, pull), covariances=covariances)

    def squared_errors(self, grams: Array, sums: Array, squares: Array) -> Array:
        """Each row's expected sum of squared residuals, given its sum of squared values."""
        size, width = self.covariances.shape[1], self.means.shape[1]
        seconds = systems.outer(self.means, self.covariances.copy())
        errors = squares + systems.traces(grams[:, :size], seconds)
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

    def with_learned_prior(self, seen: Array) -> Gaussians:
        shares = (seen / np.count_nonzero(seen)).astype(self.means.dtype)
        mean = (shares @ self.means).astype(np.float64)
        if self.offsets:  # the offsets already stand for a factor's mean
            mean[:-1] = 0
        centred = (self.means - mean.astype(shares.dtype)) * np.sqrt(shares)[:, None]
        covariance = linalg.gram(centred) + self.uncertainty(shares)
        return replace(self, prior_mean=mean, prior_covariance=covariance)

    def resized(self, count: int) -> Gaussians:
        """The first `count` rows. Those that are new have seen nothing, and so have the prior."""
        new = max(count - len(self.means), 0)
        pairs = (
            (self.means, self.prior_mean),
            (self.covariances, systems.pack(self.prior_covariance)),
        )
        means, covariances = (
            np.vstack([old[:count], np.tile(prior, (new, 1))], dtype=old.dtype)
            for old, prior in pairs
        )
        return replace(self, means=means, covariances=covariances)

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
        return Gaussians(means, covariances, self.prior_mean @ whole, prior, self.offsets)


@dataclass(frozen=True, eq=False)
class Posterior:
    """Both sides, and the variance of the noise in each column."""

    rows: Gaussians
    columns: Gaussians
    noise: Array

    @property
    def estimate(self) -> Estimate:
        rows, columns = self.rows, self.columns
        offsets = (rows.means[:, -1], columns.means[:, -1]) if rows.offsets else None
        return Estimate(rows.factor, columns.factor, offsets)

    def with_rows_of(self, data: Observations) -> Posterior:
        """The posteriors of the rows of `data`, which may be new, with the columns held fixed."""
        least = float(self.noise.min())  # precisions are kept near 1, within float32's range
        moments, regressors = self.columns.moments(), self.columns.regressors()
        if self.noise.max() > least:
            relative = (least / self.noise).astype(moments.dtype)[:, None]
            moments, regressors = moments * relative, regressors * relative
        grams, sums = data.products(None, moments, 0)[0], data.products(None, regressors, 1)[0]
        return replace(self, rows=self.rows.given(grams, sums, 1 / least))

    def for_new_rows(self) -> Posterior:
        """Beside the vanishing noise of an exact fit, the prior is lost to rounding. A new row
        with fewer entries than the rank needs it."""
        rows, width = self.rows, self.rows.means.shape[1]
        moment = rows.prior_covariance + np.outer(rows.prior_mean, rows.prior_mean)
        regressors = self.columns.regressors()[:, :width]
        signal = np.einsum("ij,ij->i", regressors @ moment, regressors)
        least = np.finfo(rows.means.dtype).eps ** (2 / 3) * float(signal.mean())
        return replace(self, noise=np.maximum(self.noise, least))

    def leverages(self) -> Array:
        """For every cell, the share of its row's prediction that its own value would supply."""
        width = self.rows.means.shape[1]
        squares = systems.outer(self.columns.regressors()[:, :width])
        return self.rows.covariances @ (squares * systems.pack(2 - np.eye(width))).T / self.noise

    def variance(self, rows: Array, columns: Array) -> Array:
        """The variance of a new observation in each of these cells."""
        out, r = self.noise[columns].astype(np.float64), self.rows.rank
        size = systems.packed_size(r)
        for start in range(0, out.size, _CHUNK):
            part = slice(start, start + _CHUNK)
            sides = (self.rows, rows[part]), (self.columns, columns[part])
            (u, a), (v, b) = ((side.means[at], side.covariances[at]) for side, at in sides)
            for covariances, other in ((a, v), (b, u)):
                other[:, r:] = 1
                out[part] += np.einsum("ij,ij->i", systems.multiply(covariances, other), other)
            out[part] += systems.traces(a[:, :size], b[:, :size])
        return out


@dataclass(frozen=True)
class Certain:
    """The error bars of a fit that left next to no residual: none, in a row and a column that
    have enough observations to determine them, and the data's own spread elsewhere."""

    noise: float
    spread: float
    determined: tuple[Array, Array]

    def variance(self, rows: Array, columns: Array) -> Array:
        known = self.determined[0][rows] & self.determined[1][columns]
        return np.where(known, self.noise, self.spread) ** 2
