"""The model of `RobustPCA.partial_fit`: rows with gaps and outliers, near a subspace that drifts.

It is the Bayes loop's model of inliers and outliers, with a noise level for each row and column,
fitted by online EM (Cappe and Moulines, 2009). How long it remembers is learned too. While the
subspace lags, each move predicts the next residuals, and when it is too hasty it predicts their
opposite. The memory changes until they are uncorrelated, as a Kalman filter's innovations are.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from manilr.estimators.results import posterior_of
from manilr.kernels import linalg, systems
from manilr.losses.mixture import InliersAndOutliers
from manilr.lowrank import LowRank
from manilr.observations import observe
from manilr.result import Result
from manilr.solvers.bayes.gaussians import Gaussians
from manilr.solvers.bayes.levels import Levels
from manilr.solvers.bayes.likelihoods import Mixture
from manilr.solvers.bayes.noise import Noise, noise_floor
from manilr.solvers.bayes.posterior import Posterior
from manilr.solvers.tracking import Subspace
from manilr.support.summary import MAD_TO_SIGMA
from manilr.support.types import Array

_TURNS = 5  # of a row's fit under Huber's loss, and as many again under the mixture
_RECENT = 31  # rows, whose median noise is the stream's
_SHAPE = 2.0  # of the gamma prior of a row's precision
_ADAPTATION = 0.05  # the most that one row changes the logarithm of the memory or of a variance
_VAGUE = 100.0  # widens the rows' prior, which has only to settle a row with too few entries


class _Rows(NamedTuple):
    """Fitted rows. `inliers` are probabilities, and 0 in gaps. `variances` are the noise's, and
    `squares` are the squared residuals over their share of those, which overfitting leaves."""

    means: Array
    covariances: Array
    residuals: Array
    inliers: Array
    variances: Array
    squares: Array


def _row_medians(values: Array, known: Array) -> Array:
    ordered = np.sort(np.where(known, values, np.inf), axis=1)
    medians = ordered[np.arange(len(values)), known.sum(axis=1) // 2]
    return np.where(known.any(axis=1), medians, 0)


@dataclass(eq=False)
class Stream(Subspace):
    """`levels` are the columns' relative variances, and `recent` the latest rows' variances.
    `trend` is the sum of recent moves. `loss` holds the outliers' share and distribution."""

    levels: Array
    recent: Array
    trend: Array
    memory: float
    floor: float
    loss: InliersAndOutliers

    @classmethod
    def after(cls, result: Result) -> Stream:
        """The stream that goes on from this fit."""
        left, right = (x.astype(np.float64) for x in (result.matrix.left, result.matrix.right))
        data, posterior = observe(left[-_RECENT:] @ right.T), posterior_of(result)
        rounding = 4 * np.finfo(result.matrix.dtype).eps * data.summary.size
        floor = noise_floor(data) + rounding**2
        variances = np.full(len(right), floor)
        variances += (result.noise or 0) ** 2 if posterior is None else posterior.noise.by_column
        variance = float(np.median(variances))
        loss = result.loss
        if not isinstance(loss, InliersAndOutliers):
            loss = InliersAndOutliers.as_wide_as(data.summary, math.sqrt(variance), 0.1)
        moments = left.mean(axis=0), linalg.gram(left) / len(left)
        stream = cls(
            right.T.copy(),
            *moments,
            counts=np.full(len(right), float(len(left))),
            levels=variances / variance,
            recent=np.full(_RECENT, variance),
            trend=np.zeros(right.shape[::-1]),
            memory=float(len(left)),
            floor=float(floor),
            loss=loss,
        )
        stream.retract()
        return stream

    @property
    def variance(self) -> float:
        return float(np.median(self.recent))

    @property
    def unexplained(self) -> float:
        """The noise's share of a typical cell's variance."""
        signal = np.trace(self.moment) - self.mean @ self.mean
        return self.variance / (self.variance + max(signal, 0) / len(self.levels))

    @property
    def _covariance(self) -> Array:
        """Of the coordinates. A few rows must not rule out a direction that they did not take."""
        return self.moment - (1 - 1 / (self.memory + 1) ** 2) * np.outer(self.mean, self.mean)

    def _fitted(self, table: Array) -> _Rows:
        """Each row has a variance of its own, so that it keeps its inliers when the subspace has
        moved by more than the noise. Huber's loss leads, since the mixture has local optima."""
        known, right, usual = ~np.isnan(table), self.basis.T, self.variance
        values = np.where(known, table, 0).astype(np.float64)
        products, stiffness = systems.outer(right), linalg.inverse(_VAGUE * self._covariance)
        metric = (products * systems.pack(2 - np.eye(len(self.mean)))).T
        centred, outlier = values - right @ self.mean, self.loss.outlier_density(values)
        squares, spreads, inliers = centred**2 / self.levels, 0.0, known * 1.0
        for turn in range(2 * _TURNS):
            if turn <= _TURNS:
                own = np.maximum(MAD_TO_SIGMA**2 * _row_medians(squares, known), usual)
            variances = own[:, None] * self.levels
            if turn < _TURNS:
                inliers = known / np.sqrt(np.maximum(squares / own[:, None], 1))
            else:
                odds = self.loss.inlier_density(squares * self.levels, variances) - outlier
                inliers = known * expit(odds)
            precisions = inliers / variances
            covariances = systems.invert(precisions @ products, stiffness)
            shifts = systems.multiply(covariances, (precisions * centred) @ right)
            residuals, spreads = (centred - shifts @ self.basis) * known, covariances @ metric
            squares = residuals**2 / self.levels / np.maximum(1 - spreads * precisions, 1e-3)
            errors = np.sum(inliers * squares, axis=1) + 2 * _SHAPE * usual
            own = np.maximum(errors / (inliers.sum(axis=1) + 2 * _SHAPE), self.floor)
        return _Rows(self.mean + shifts, covariances, residuals, inliers, own, squares)

    def _learn(self, table: Array) -> None:
        rows, known, count = self._fitted(table), ~np.isnan(table), len(table)
        self.recent = np.append(self.recent, rows.variances)[-_RECENT:]
        # A row that is wrong throughout has a large variance, and so next to no weight.
        weights = rows.inliers * np.minimum(2 * self.variance / rows.variances, 1)[:, None]
        agreements = weights * rows.residuals / self.levels * (rows.means @ self.trend)
        lag = agreements.sum() / (np.linalg.norm(agreements) + 1e-300)  # standard normal by chance
        change = np.clip(lag * math.sqrt(count), -count, count) * _ADAPTATION
        # Below this, a column would have fewer entries in memory than it has unknowns.
        least = 2 * (len(self.mean) + 1) / known.mean()
        self.memory = max(min(self.memory * math.exp(-change), self.memory + count), least)
        move = self.step(rows.means, rows.residuals, weights, self.memory)
        self.trend = self.trend * (1 - 1 / self.memory) ** count + move
        self.trend = np.linalg.solve(self.retract().T, self.trend)
        self._learn_noise(table, known, rows)

    def _learn_noise(self, table: Array, known: Array, rows: _Rows) -> None:
        """A column's level follows the median of its squares. So one that changes for good grows
        noisy, becomes inliers again, and is learned anew."""
        above = np.sign(MAD_TO_SIGMA**2 * rows.squares - rows.variances[:, None]) * known
        above -= known * (above.sum() / known.sum())
        self.levels *= np.exp(_ADAPTATION / math.sqrt(max(len(table), 4)) * above.sum(axis=0))
        self.levels = np.clip(self.levels / np.median(self.levels), 1e-8, 1e16)
        share = np.mean(1 - rows.inliers[known])
        share += (self.loss.share - share) * (1 - 1 / self.memory) ** len(table)
        noise = math.sqrt(self.variance * self.levels.mean())
        self.loss = replace(self.loss, noise=noise, share=float(np.clip(share, 1e-3, 0.5)))

    def follow(self, table: Array) -> None:
        """Learn from these rows, none of them empty, in order and a few at a time."""
        while len(table):
            count = min(math.ceil(self.memory / 8), 64)
            self._learn(table[:count])
            table = table[count:]

    def result(self, table: Array) -> Result:
        """The fit of these rows to the present subspace, as `decompose` would return it."""
        rows, right, known = self._fitted(table), self.basis.T.copy(), ~np.isnan(table)
        variances = self.variance * self.levels / (self.counts + 1)
        spreads = np.outer(variances, systems.pack(linalg.inverse(self.moment)))
        sides = (
            Gaussians(*rows[:2], self.mean, self._covariance, False, Levels.ones(len(table))),
            replace(Gaussians.around(right, None), covariances=spreads),
        )
        levels = Levels.ones(len(table)), Levels(1 / self.levels, _SHAPE)
        cost = self.loss.value(table[known] - rows.residuals[known], table[known]).sum()
        return Result(
            LowRank(rows.means, right),
            float(cost),
            True,
            "every row has been seen once",
            self.loss,
            outliers=(rows.residuals * (rows.inliers < 0.5)).astype(table.dtype),
            noise=self.loss.noise,
            _posterior=Posterior(*sides, Noise(self.variance, levels), Mixture(self.loss)),
        )

    def typical_rows(self) -> LowRank:
        """A few rows with the same mean as the remembered ones, and the same moment."""
        values, vectors = np.linalg.eigh(self._covariance)
        spokes = (vectors * np.sqrt(linalg.floored(values) * (len(values) + 0.5))).T
        return LowRank(self.mean + np.vstack([spokes, -spokes, 0 * self.mean]), self.basis.T)

    def state(self) -> dict[str, Any]:
        return {f"stream.{field.name}": getattr(self, field.name) for field in fields(self)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Stream:
        return cls(**{field.name: state[f"stream.{field.name}"] for field in fields(cls)})

    @staticmethod
    def shapes(rank: int, width: int) -> dict[str, tuple[int, ...]]:
        shapes = {"basis": (rank, width), "trend": (rank, width), "recent": (_RECENT,)}
        sides = {"mean": (rank,), "moment": (rank, rank), "counts": (width,), "levels": (width,)}
        return {f"stream.{name}": shape for name, shape in (shapes | sides).items()}
