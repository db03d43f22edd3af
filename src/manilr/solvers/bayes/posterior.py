"""What the Bayes loop believes: Gaussians over both factors, the noise, and what they predict."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from manilr.kernels import systems
from manilr.observations import Observations
from manilr.problems.estimate import Estimate
from manilr.solvers.bayes.gaussians import Gaussians
from manilr.solvers.bayes.noise import Noise
from manilr.support.blocks import mapped
from manilr.support.types import Array, Pair

_CHUNK = 4096


def _spreads(rank: int, means: Array, covariances: Array) -> Array:
    regressors = means.copy()
    regressors[:, rank:] = 1
    return np.hstack([covariances, systems.outer(regressors)])


@dataclass(frozen=True, eq=False)
class Posterior:
    """`likelihood` is one from `likelihoods`, with whatever parameters it has learned."""

    rows: Gaussians
    columns: Gaussians
    noise: Noise
    likelihood: Any

    @property
    def sides(self) -> tuple[Gaussians, Gaussians]:
        return self.rows, self.columns

    @property
    def rank(self) -> int:
        return self.rows.rank

    @property
    def estimate(self) -> Estimate:
        rows, columns = self.sides
        offsets = (np.asarray(rows.means)[:, -1], columns.means[:, -1]) if rows.offsets else None
        return Estimate(rows.factor, columns.factor, offsets)

    @cached_property
    def whole(self) -> Pair:
        """Those of `estimate`, but the left one stays wherever the rows are."""
        rows, columns = self.sides
        if not rows.offsets:
            return rows.means, columns.means
        return mapped(
            lambda x: np.insert(x, x.shape[1], 1, axis=1), rows.means
        ), columns.regressors()

    def fetched(self) -> Posterior:
        """With all of its arrays in this process."""
        noise = self.noise.with_side(0, self.noise.levels[0].fetched())
        return replace(self, rows=self.rows.fetched(), noise=noise)

    def with_side(self, side: int, gaussians: Gaussians) -> Posterior:
        return replace(self, columns=gaussians) if side else replace(self, rows=gaussians)

    def with_loss(self, loss: Any) -> Posterior:
        """A model file leaves out a loss that is a function, and the user gives it again."""
        return replace(self, likelihood=replace(self.likelihood, loss=loss))

    def transposed(self) -> Posterior:
        noise = replace(self.noise, levels=self.noise.levels[::-1])
        return replace(self, rows=self.columns, columns=self.rows, noise=noise)

    def with_row_count(self, count: int, kept: int | None = None) -> Posterior:
        """`count` rows, of which the first are the `kept` old ones, by default as many as fit.
        The others have seen nothing, and so have the priors."""
        kept = min(count, len(self.rows.means)) if kept is None else kept
        noise = self.noise.with_side(0, self.noise.levels[0].resized(count, kept))
        return replace(self, rows=self.rows.resized(count, kept), noise=noise)

    def with_rows(self, rows: Array, other: Posterior) -> Posterior:
        """With the rows of `other` in place of these `rows`."""
        order = np.arange(len(self.rows.means))
        order[rows] = len(order) + np.arange(len(rows))
        levels = self.noise.levels[0].followed_by(other.noise.levels[0]).taken(order)
        gaussians = self.rows.followed_by(other.rows).taken(order)
        return replace(self, rows=gaussians, noise=self.noise.with_side(0, levels))

    def taken(self, *lines: Array) -> Posterior:
        """These rows and these columns."""
        out = self
        for side, order in enumerate(lines):
            if not np.array_equal(order, np.arange(len(self.sides[side].means))):
                noise = out.noise.with_side(side, out.noise.levels[side].taken(order))
                out = replace(out.with_side(side, out.sides[side].taken(order)), noise=noise)
        return out

    def at(self, estimate: Estimate) -> Posterior:
        """With the means of `estimate`."""
        offsets: Any = estimate.offsets or ((), ())
        rows, columns = (
            replace(side, means=np.column_stack([factor, *[offset][: side.offsets]]))
            for side, factor, offset in zip(self.sides, estimate.pair, offsets, strict=True)
        )
        return replace(self, rows=rows, columns=columns)

    def noise_of(self, data: Observations) -> float:
        """The root mean square of Gaussian noise, in an entry of `data` with the mean weight."""
        return math.sqrt(self.noise.mean * data.count / data.total)

    def noise_size(self, data: Observations) -> float:
        """How closely a typical entry of `data` places its cell, on the scale of the matrix."""
        return math.sqrt(self.noise.variance * data.count / data.total / self.likelihood.curvature)

    def transformed(self, changes: Any, extras: Any = (None, None)) -> Posterior:
        """With each factor times its change of basis, and followed by components that are 0
        under its extra prior."""
        rows, columns = map(Gaussians.transformed, self.sides, changes, extras)
        return replace(self, rows=rows, columns=columns)

    def moments(self) -> list[Pair]:
        """Factors of the cells' means, and of their variances. With z a side's regressors and S its
        covariance, a variance is  z_v S_u z_v + z_u S_v z_u + trace(S_u S_v)."""
        width, size = self.rows.means.shape[1], systems.packed_size(self.rank)
        columns = systems.outer(self.columns.regressors()[:, :width])
        columns[:, :size] += self.columns.covariances[:, :size]
        right = np.hstack([columns, self.columns.covariances])
        right *= np.tile(systems.pack(2 - np.eye(width, dtype=right.dtype)), 2)
        left = mapped(partial(_spreads, self.rank), self.rows.means, self.rows.covariances)
        return [self.whole, (left, right)]

    def leverages(self) -> Array:
        """For every cell, the share of its row's prediction that its own value would supply."""
        width = self.rows.means.shape[1]
        squares = systems.outer(self.columns.regressors()[:, :width])
        variances = self.rows.covariances @ (squares * systems.pack(2 - np.eye(width))).T
        return variances / self.noise.by_column

    def std(self, rows: Array, columns: Array, means: Array) -> Array:
        """The error bars of the predictions for these cells, where the matrix has these means."""
        return self.likelihood.std(
            columns, means, self.variance(rows, columns), self.noise.at(rows, columns)
        )

    def variance(self, rows: Array, columns: Array) -> Array:
        """The variance of the matrix in each of these cells."""
        out, r = np.zeros(len(rows)), self.rank
        size = systems.packed_size(r)
        for start in range(0, out.size, _CHUNK):
            part = slice(start, start + _CHUNK)
            sides = (self.rows, rows[part]), (self.columns, columns[part])
            (u, a), (v, b) = ((side.means[at], side.covariances[at]) for side, at in sides)
            for covariances, other in ((a, v), (b, u)):
                other[:, r:] = 1
                out[part] += np.einsum("ij,ij->i", systems.multiply(covariances, other), other)
            out[part] += systems.traces(a[:, :size], b[:, :size])
        return np.maximum(out, 0)
