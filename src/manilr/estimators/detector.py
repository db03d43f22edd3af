"""`RobustPCA` as a detector: how far each cell lies from what the rest of its row predicts.

A fit makes the rows Gaussian, with the covariance  W W' + diag(noise).  Given the other cells of
its row, a cell with residual r and leverage h then has the error r / (1 - h), whose variance is
noise / (1 - h). Real sensors err more at some levels than at others, and more to one side, so the
logarithm of that variance regresses on the prediction, for each column and side (Harvey, 1976).
A row's score is its largest error, in units of that spread.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from manilr.estimators.results import posterior_of
from manilr.kernels import linalg, systems
from manilr.result import Result
from manilr.support.summary import MAD_TO_SIGMA
from manilr.support.types import Array, Pair

_MOST_ROWS = 5000  # that the spreads and the threshold are learned from
_CHUNK = 2**18  # cells
_RESOLUTION = 1e-4  # of a column's spread. Smaller errors may be the solver's own.
_GROSS = 4.5  # standard deviations, below which what a fit calls an outlier is only noise
_FREEDOM = 30.0  # of the Student t in the regression, so that no one cell decides a spread
_PRIOR_ROWS = np.array([20.0, 100.0, 100.0])  # that hold each coefficient at 0
_FARTHEST = 5.0  # standard deviations of a prediction, beyond which its spread grows no more
_SCORINGS = 15  # steps of Fisher's method
_DOUBT = 0.02  # the share of clean rows among those that are taken for faults
_TAIL = 10  # scores. Beyond the last few, a quantile is extrapolated.


def _gaussian(fit: Result, table: Array) -> dict[str, Any]:
    """The rows' distribution under `fit`, which is of the rows of `table` and perhaps of more."""
    posterior, eps = posterior_of(fit), np.finfo(table.dtype).eps
    if posterior and posterior.likelihood.adds_noise and not posterior.rows.offsets:
        right, rows = posterior.columns.means.astype(np.float64), posterior.rows
        values, vectors = linalg.eigh(rows.prior_covariance / rows.levels.typical)
        centre, loadings = right @ rows.prior_mean, right @ vectors * np.sqrt(np.abs(values))
        noise = posterior.noise.by_column
    else:
        clean = fit.loss.predict(fit.matrix.toarray()).astype(np.float64)
        centre, rank = clean.mean(axis=0), fit.matrix.rank
        sample = (clean - centre)[:: 1 + len(clean) // _MOST_ROWS]
        sketch = sample @ np.linalg.qr(fit.matrix.right)[0]
        loadings = sample.T @ np.linalg.qr(sketch)[0] / math.sqrt(len(sample))
        # The median of the cells that remain, if each row has fitted `rank` of them exactly.
        errors, counts = np.sort(np.abs(table - clean), axis=0), np.sum(~np.isnan(table), axis=0)
        middle = (1 + rank / len(centre)) / 2 * (counts - 1)
        typical = np.take_along_axis(errors, middle.astype(int)[None], axis=0)[0]
        noise = np.nan_to_num(MAD_TO_SIGMA * typical) ** 2
        noise += (np.median(noise) - noise) / (1 + counts / _PRIOR_ROWS[1])  # a median is rough
    variances = np.sum(loadings**2, axis=1) + noise
    variances = np.maximum(variances, 1e-4 * np.median(variances))
    floor = max(_RESOLUTION**2, eps**0.75) * variances + (10 * eps * centre) ** 2
    floor[floor == 0] = floor.max() or np.finfo(np.float32).tiny
    return {"centre": centre, "loadings": loadings, "noise": noise + floor, "floor": floor}


def _pareto(scores: Array, count: int, rate: Any) -> Any:
    """The score that is exceeded at this `rate`, if the `count` largest have a power law."""
    top = np.log(np.maximum(np.sort(scores)[-count:], 1e-3))
    return np.exp(top[0] + np.mean(top - top[0]) * np.log(len(top) / (len(scores) + 1) / rate))


@dataclass(frozen=True, eq=False)
class Detector:
    """`slopes` are the coefficients of the log variances, by side and column. `scores` has a line
    for each of some earlier rows: its score as it came, and its score without its outliers."""

    centre: Array
    loadings: Array
    noise: Array
    floor: Array
    slopes: Array
    scores: Array

    @classmethod
    def after(cls, fit: Result, table: Array) -> Detector:
        """The detector for rows like those of `table`, which `fit` has split."""
        slopes = np.zeros((2, table.shape[1], len(_PRIOR_ROWS)))
        new = cls(**_gaussian(fit, table), slopes=slopes, scores=np.zeros((0, 2), np.float32))
        some = np.random.default_rng(0).permutation(len(table))[:_MOST_ROWS]
        rows, outliers = table[some], np.asarray(fit.outliers)[some]
        cleaned = new._without(rows, outliers)
        # A fit lies closer to its own rows than it will to new ones. For the subspace that is a
        # known factor. The spreads that score each half of the rows come from the other half.
        leverage = min(fit.rank / np.mean(np.sum(~np.isnan(table), axis=0)), 0.9)
        for half in (0, 1):
            new = replace(new, slopes=new._regressed(cleaned[1 - half :: 2]))
            new = new.with_scores_of(rows[half::2], outliers[half::2], 1 / (1 - leverage))
        return replace(new, slopes=new._regressed(cleaned))

    @property
    def is_noiseless(self) -> bool:
        """Whether the spreads are only the solver's resolution, and so no unit for a user."""
        return bool(np.all(self.noise < 2 * self.floor))

    def following(self, fit: Result, table: Array) -> Detector:
        """For a subspace that has moved."""
        return replace(self, **_gaussian(fit, table))

    def with_scores_of(self, table: Array, outliers: Array, inflation: float = 1.0) -> Detector:
        """With these rows among those that set the threshold."""
        both = [self.worst(rows)[0] for rows in (table, self._without(table, outliers))]
        new = inflation * np.column_stack(both)[~np.isnan(both[1])]
        scores = np.vstack([self.scores, np.minimum(new, 1e30)], dtype=np.float32)
        return replace(self, scores=scores[-_MOST_ROWS:])

    def _without(self, table: Array, outliers: Array) -> Array:
        return np.where(np.abs(outliers) > _GROSS * np.sqrt(self.noise), np.nan, table)

    def _left_out(self, table: Array) -> tuple[Array, Array, Array]:
        """Each cell's error and its variance, given the rest of its row; and the regressors."""
        known, rank = ~np.isnan(table), self.loadings.shape[1]
        precisions, centred = known / self.noise, np.where(known, table - self.centre, 0)
        errors, free = centred, np.ones(table.shape)
        if rank:
            products = systems.outer(self.loadings)
            covariances = systems.invert(precisions @ products, np.eye(rank))
            means = np.zeros((len(table), rank))
            for _ in range(2):  # The second round takes out the first one's rounding.
                means += systems.multiply(
                    covariances, (precisions * errors) @ self.loadings - means
                )
                errors = centred - means @ self.loadings.T
            free -= covariances @ (products * systems.pack(2 - np.eye(rank))).T * precisions
        whole = np.sum(self.loadings**2, axis=1) + self.noise
        free = np.maximum(free, self.noise / whole)
        errors = np.where(known, errors / free, np.nan)
        levels = np.clip(np.nan_to_num(centred - errors) / np.sqrt(whole), -_FARTHEST, _FARTHEST)
        regressors = np.stack([np.ones(table.shape), np.arcsinh(levels), np.log1p(levels**2)], -1)
        return errors, self.noise / free, regressors

    def _regressed(self, table: Array) -> Array:
        table = table[: max(4 * _CHUNK // table.shape[1], 200)]
        errors, variances, regressors = self._left_out(table)
        squares, slopes = np.nan_to_num(errors.T**2 / variances.T), np.zeros_like(self.slopes)
        for own, side in zip(slopes, (errors.T <= 0, errors.T > 0), strict=True):
            design = regressors.transpose(1, 0, 2) * side[:, :, None]
            inverses = np.linalg.inv(design.transpose(0, 2, 1) @ design + np.diag(_PRIOR_ROWS))
            for _ in range(_SCORINGS):
                ratios = squares * np.exp(-(design @ own[:, :, None])[:, :, 0])
                excess = (_FREEDOM + 1) * ratios / (_FREEDOM + ratios) - 1
                slope = (excess[:, None] @ design)[:, 0] - _PRIOR_ROWS * own
                own += np.clip((inverses @ slope[:, :, None])[:, :, 0], -0.5, 0.5)
        return slopes

    def worst(self, table: Array) -> Pair:
        """Each row's score, which is NaN if the row is empty; and the column to blame, without
        which the rest of the row is likeliest."""
        scores, columns = np.empty(len(table)), np.empty(len(table), np.intp)
        step = 1 + _CHUNK // table.shape[1]
        for part in (slice(start, start + step) for start in range(0, len(table), step)):
            errors, variances, regressors = self._left_out(table[part])
            columns[part] = np.nan_to_num(errors**2 / variances, nan=-1).argmax(axis=1)
            below, above = (np.einsum("ijk,jk->ij", regressors, own) for own in self.slopes)
            variances = variances * np.exp(np.where(errors > 0, above, below))
            sizes = np.abs(errors) / np.sqrt(np.maximum(variances, self.floor))
            scores[part] = np.fmax.reduce(sizes, axis=1)
        return scores, columns

    def threshold(self, rate: float) -> float:
        """The score that this share of clean rows exceeds.

        The earlier rows may have held faults, but without their outliers they would lack their
        natural tail too. So a row counts as it came, unless it lies far beyond a power law that
        goes on from the scores without outliers (by Benjamini and Hochberg's test).
        """
        least, count = -float(ndtri(rate / 2)), len(self.scores)  # that of a single cell
        if count < _TAIL:
            return -float(ndtri(rate / 2 / len(self.noise)))
        given, cleaned = self.scores[np.argsort(self.scores[:, 0])].T.astype(np.float64)
        rates = np.arange(count, 0, -1) / (count + 1)
        faults = np.logical_or.accumulate(given > _pareto(cleaned, count // 4, _DOUBT * rates))
        clean = np.sort(np.where(faults, cleaned, given))
        if rate * count < _TAIL / 2:
            return max(float(_pareto(clean, 2 * _TAIL, rate)), least)
        return max(float(np.interp(-rate, -rates, clean)), least)

    def state(self) -> dict[str, Any]:
        return {f"detector.{field.name}": getattr(self, field.name) for field in fields(self)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Detector | None:
        if "detector.scores" not in state:
            return None
        return cls(**{field.name: state[f"detector.{field.name}"] for field in fields(cls)})

    def shapes(self, width: int) -> dict[str, tuple[int, ...]]:
        shapes = dict.fromkeys(("centre", "noise", "floor"), (width,)) | {
            "loadings": (width, self.loadings.shape[-1]),
            "slopes": (2, width, len(_PRIOR_ROWS)),
            "scores": (len(self.scores), 2),
        }
        return {f"detector.{name}": shape for name, shape in shapes.items()}
