"""How each kind of likelihood becomes weighted least squares, near a posterior.

Every entry has a Gaussian prediction. Its expected log-likelihood is replaced by a quadratic with
the same slopes in that prediction's mean and variance. That is a Gaussian observation of a
pseudo-target, with a precision of its own (Khan and Lin, 2017).

Each class has `sites`, which builds those, and `refitted`, which updates its own parameters.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from manilr.kernels.expressions import Compiled, weighted
from manilr.observations import Observations
from manilr.observations.base import Rule
from manilr.solvers.bayes.noise import noise_floor
from manilr.solvers.bayes.posterior import Posterior
from manilr.solvers.bayes.predictions import with_predictions
from manilr.support.summary import robust_scale
from manilr.support.types import Array

# Gauss-Hermite quadrature with three points.
_NODES, _WEIGHTS = (-math.sqrt(3), 0.0, math.sqrt(3)), (1 / 6, 2 / 3, 1 / 6)
# In standard deviations of the noise: how far from its prediction a pseudo-target may lie, which
# keeps steps finite where a loss is flat; and the least spread of the points, for rounding.
_REACH, _LEAST_SPREAD = 3.0, 1e-3
_FASTEST_RISE = 1.1  # of the dispersion in a turn: a few entries that overshoot must not set it
_CERTAIN = 36.0  # log-odds, beyond which a probability rounds to 1 and its complement is 0
_NOISIEST = 10.0  # times a typical line's noise
_DIFFERENCE = 1e-4  # in a loss's parameters, which are of order 1


class Sites(NamedTuple):
    """A likelihood near one posterior.

    `data` holds the pseudo-targets, weighted by their precisions. The expected log-likelihood is
    `score - loss / dispersion`, and `statistics` are for `refitted`.
    """

    data: Observations
    score: float | None = None  # None if it is that of Gaussian noise on `data`
    loss: float = 0.0
    statistics: Any = None


def _inliers(weigh: Compiled, y: Array, weights: Any, *samples: Array) -> Any:
    found = weigh(samples[0], y, weights, *samples[1:])
    assert found is not None  # only a user's function can fail to compile
    (inlier,), sums = found
    return inlier, None, sums


def _gross(weigh: Compiled, y: Array, weights: Any, mean: Array, level: Array) -> Array:
    return (y - mean) * (_inliers(weigh, y, weights, mean, np.zeros_like(mean), level)[0] < 0.5)


def _quadratics(expand: Any, y: Array, weights: Any, mean: Array, *samples: Array) -> Any:
    (precision, target), sums = expand(mean, y, weights, *samples)
    return precision, target, sums


def expected(function: Any, mean: Array, variance: Array) -> Any:
    """The expectation of an element-wise `function` of Gaussian predictions."""
    spread = np.sqrt(np.maximum(variance.astype(np.float64), 0))
    return sum(w * function(mean + x * spread) for x, w in zip(_NODES, _WEIGHTS, strict=True))


@dataclass(frozen=True)
class Gaussian:
    """The squared loss, which is its own quadratic."""

    loss: Any

    curvature = 1.0  # of a typical entry's loss
    is_quadratic = True
    is_gaussian = True  # whether the inliers' noise is, so that each turn learns it
    adds_noise = True  # whether data is a prediction plus noise, which may then have levels
    has_outliers = False

    def sites(self, data: Observations, posterior: Posterior) -> Sites:
        return Sites(data)

    def refitted(self, data: Observations, posterior: Posterior, sites: Sites) -> Posterior:
        return posterior

    def std(self, columns: Array, means: Array, variances: Array, noise: Array) -> Array:
        """The error bars of predictions with these means and variances."""
        return np.sqrt(variances + noise)


@dataclass(frozen=True)
class Mixture(Gaussian):
    """Inliers with Gaussian noise, and outliers that say nothing about the matrix.

    An entry's precision is its probability of being an inlier. That compares its residual with the
    noise plus the prediction's own variance, so that an uncertain row keeps its entries.
    """

    is_quadratic, has_outliers = False, True

    def _weigh(
        self, variance: float, mean: Any, y: Any, weights: Any, spread: Any, level: Any
    ) -> Any:
        y = y.astype(np.float64)
        own = variance if weights is None else variance / np.where(weights, weights, 1)
        squares, spread = (y - mean) ** 2, np.maximum(spread, 0)
        outlier = self.loss.outlier_density(y)
        odds = self.loss.inlier_density(squares, own / level + spread) - outlier
        # The levels' own score accounts for the logarithms of their precisions.
        expected = self.loss.inlier_density((squares + spread) * level, own)
        size = np.minimum(np.abs(odds), _CERTAIN)
        ratio = np.exp(-size) * (size < _CERTAIN)
        lesser = ratio / (1 + ratio)
        inlier, rest = np.abs((odds > 0) - lesser), np.abs((odds <= 0) - lesser)
        entropy, distances = np.log1p(ratio) + size * lesser, y - self.loss.centre
        moved = rest * distances
        terms = inlier * expected + rest * outlier + entropy, rest, moved, moved * distances
        seen = None if weights is None else weights != 0
        return [inlier], [weighted(seen, term) for term in terms]

    def sites(self, data: Observations, posterior: Posterior) -> Sites:
        rule: Rule = partial(_inliers, Compiled(partial(self._weigh, posterior.noise.variance)))
        rule, pairs = with_predictions(rule, posterior, posterior.noise.pair)
        inliers, (score, *moments) = data.reweighted(rule, pairs)
        score += sum(levels.score for levels in posterior.noise.levels)
        return Sites(inliers, score, 0.0, moments)

    def refitted(self, data: Observations, posterior: Posterior, sites: Sites) -> Posterior:
        noise, spread = posterior.noise_of(data), data.summary.spread
        loss = self.loss.refitted(noise, spread, data.count, *sites.statistics)
        return replace(posterior, likelihood=Mixture(loss))

    def outliers(self, data: Observations, posterior: Posterior) -> Any:
        """The residuals that are more likely gross errors than noise. A line that is far noisier
        than the others counts as wrong, and is judged by their level."""
        left, right = (
            np.where(x.precisions < x.typical / _NOISIEST**2, x.typical, x.precisions)[:, None]
            for x in posterior.noise.levels
        )
        rule = partial(_gross, Compiled(partial(self._weigh, posterior.noise.variance)))
        return data.as_matrix(rule, [posterior.estimate.whole, (left, right)])


@dataclass(frozen=True)
class Quadrature:
    """Any smooth loss, as minus the log-likelihood times a dispersion.

    The dispersion is the variance of the slopes over the mean curvature, as in quasi-likelihood
    (Wedderburn, 1974). So a constant factor in the loss changes nothing, and the error bars have
    the right size although the loss is not the data's true likelihood.
    """

    loss: Any
    curvature: float
    adds_noise: bool
    scatter: Any = 0.0  # that noise's variance on the data's scale, over the dispersion

    is_quadratic = is_gaussian = has_outliers = False

    def _expand(self, unit: Any, evaluate: Any, mean: Any, y: Any, weights: Any, *rest: Any) -> Any:
        variance, *levels = rest
        y, mean = y.astype(np.float64), mean.astype(np.float64)
        seen = None if weights is None else weights != 0
        for level in levels:
            weights = level if weights is None else weights * level
        spread = np.sqrt(np.maximum(variance.astype(np.float64), (_LEAST_SPREAD * unit) ** 2))
        points = [evaluate(mean + node * spread if node else mean, y, weights) for node in _NODES]
        value, slope, *gradient = (
            _WEIGHTS[0] * (low + high) + _WEIGHTS[1] * middle
            for low, middle, high in zip(*([*x[:2], *x[2]] for x in points), strict=True)
        )
        # By Stein's lemma this is the expected curvature.
        curvature = (points[2][1] - points[0][1]) / ((_NODES[2] - _NODES[0]) * spread)
        precision = np.maximum(curvature, np.abs(slope) * (1 / (_REACH * unit)))
        target = mean - slope / np.where(precision > 0, precision, 1)
        squares = points[1][1] ** 2 + (curvature * spread) ** 2
        terms = (weights, value), (weights, squares), (seen, curvature), (seen, precision)
        return [precision, target], [*(weighted(*term) for term in terms), *gradient]

    def sites(self, data: Observations, posterior: Posterior) -> Sites:
        expand = self.loss.fused(partial(self._expand, posterior.noise_size(data)))
        rule = partial(_quadratics, expand)
        levels = [] if posterior.noise.even else [posterior.noise.pair]
        with np.errstate(all="ignore"):  # a turn that overflows is refused
            sites, sums = data.reweighted(*with_predictions(rule, posterior, *levels))
        if not np.isfinite(sums).all():
            return Sites(sites, -math.inf)
        return Sites(sites, 0.0, sums[0], sums[1:])

    def refitted(self, data: Observations, posterior: Posterior, sites: Sites) -> Posterior:
        if sites.statistics is None:
            return posterior
        (squares, curvature, precision), gradient = np.split(sites.statistics, [3])
        if not precision > 0:  # the loss is flat at every entry
            return posterior
        # Far from a fit, a loss that is not convex may have no curvature on average.
        dispersion = squares / max(curvature, precision / 2)
        dispersion = min(dispersion, _FASTEST_RISE * posterior.noise.variance)
        least = noise_floor(data) * precision / data.count * data.total / data.count
        if self.loss.likelihood:
            # Its data may be more scattered than it says, unless its parameters see to that.
            levels = posterior.noise.mean / posterior.noise.variance
            weight = data.total / data.count  # weights above 1 may count trials, which then shows
            least = (weight if gradient.size else min(weight, 1)) / levels
            dispersion *= not gradient.size
        loss = self._stepped(gradient, data, posterior) if gradient.size else self.loss
        noise = replace(posterior.noise, variance=float(max(dispersion, least)))
        return replace(
            posterior,
            noise=noise,
            likelihood=replace(self, loss=loss, curvature=precision / data.count),
        )

    def _variances(self, columns: Any, means: Array, variances: Array) -> Array:
        """Those of the matrix, carried to the scale of the predictions."""
        spread = np.sqrt(np.maximum(variances, 0))
        high, low = (self.loss.predict_in(columns, means + move) for move in (spread, -spread))
        return ((high - low) / 2) ** 2

    def _scatter(self, most: float, y: Array, _: Any, mean: Array, variance: Array) -> Array:
        residuals = np.minimum(np.abs(y - self.loss.predict(mean)), most)
        return residuals**2 + self._variances(None, mean, variance)

    def with_scatter(self, data: Observations, posterior: Posterior) -> Quadrature:
        if not self.adds_noise:
            return self
        sample = data.residual_sample(*data.zeros())
        residuals = sample - self.loss.predict(
            sample - data.residual_sample(*posterior.estimate.whole)
        )
        most = _NOISIEST * robust_scale(residuals) or np.inf  # one typo must not set every bar
        errors = data.line_sums(*with_predictions(partial(self._scatter, most), posterior))[0]
        left, right = posterior.noise.pair
        dispersions = posterior.noise.variance * np.vdot(data.sums_for(0, 1 / right), 1 / left)
        return replace(self, scatter=float(errors.sum(dtype=np.float64) / dispersions))

    def noise(self, dispersion: float) -> Any:
        """The standard deviation of an observation about its prediction, where that counts."""
        return math.sqrt(self.scatter * dispersion) or None

    def std(self, columns: Array, means: Array, variances: Array, noise: Array) -> Array:
        return np.sqrt(self._variances(columns, means, variances) + self.scatter * noise)

    def _parameter_move(self, gradient: Array, predictions: Array, y: Array) -> Array:
        return newton_move(self.loss, gradient, predictions, y)

    def _stepped(self, gradient: Array, data: Observations, posterior: Posterior) -> Any:
        """The loss with its parameters half a Newton step on. The matrix moves at the same time,
        and may supply the other half."""
        y = data.residual_sample(*data.zeros()).astype(np.float64)
        predictions = y - data.residual_sample(*posterior.estimate.whole)
        move = self._parameter_move(gradient / data.total, predictions, y)
        return self.loss.with_parameters(self.loss.parameters + move / 2)


def newton_move(loss: Any, gradient: Array, predictions: Array, y: Array) -> Array:
    """Newton's move of the parameters, for the gradient of the mean loss. The Hessian comes from
    this sample of the entries."""
    moves = [*np.eye(gradient.size), 0]
    at = [loss.with_parameters(loss.parameters + _DIFFERENCE * move) for move in moves]
    gradients = np.array([moved.evaluate(predictions, y, None)[2] for moved in at]) / y.size
    hessian = (gradients[:-1] - gradients[-1]) / _DIFFERENCE
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    slopes = vectors.T @ gradient
    curvatures = np.maximum(np.abs(values), np.abs(slopes))  # so that no move exceeds 1
    return -vectors @ (slopes / (curvatures + 1e-12))
