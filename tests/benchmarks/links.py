"""Planted data for losses with a link, and the best that a nuclear penalty does on it."""

import warnings
from functools import partial
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.scipy.stats import norm
from scipy.optimize import minimize_scalar
from scipy.special import expit

import manilr
from manilr.penalties import Nuclear

SHAPE, RANK, SEEN = (150, 120), 3, 0.4
LIMIT = 19.5  # below which Tobit data is censored


def gamma(prediction, target):
    return prediction + target * anp.exp(-prediction)


def tobit(prediction, target):
    return anp.where(
        target > LIMIT, (prediction - target) ** 2 / 2, -norm.logcdf(LIMIT - prediction)
    )


def probit(prediction, target):
    return -norm.logcdf((2 * target - 1) * prediction)


# Each kind's loss, the level and the spread of its matrix, and how its data is drawn.
KINDS = {
    "logistic": ("logistic", -2, 1.5, lambda rng, x: rng.random(x.shape) < expit(x)),
    "poisson": ("poisson", 4, 0.7, lambda rng, x: rng.poisson(np.exp(x))),
    "negative-binomial": (
        "negative-binomial",
        3,
        0.7,
        lambda rng, x: rng.poisson(rng.gamma(3, np.exp(x) / 3)),
    ),
    "gamma": (gamma, 6, 0.7, lambda rng, x: rng.gamma(4, np.exp(x) / 4)),
    "tobit": (tobit, 20, 1.5, lambda rng, x: np.maximum(rng.normal(x), LIMIT)),
    "probit": (probit, 1, 1, lambda rng, x: rng.normal(x) > 0),
}


class Case(NamedTuple):
    data: np.ndarray
    truth: np.ndarray
    loss: object

    def error(self, result):
        """On the matrix's scale."""
        return np.sqrt(np.mean((result.matrix.toarray() - self.truth) ** 2))

    def coverage(self, result):
        """The share of the true expected values that 90 % intervals cover."""
        mean, std = result.predict(*np.indices(self.truth.shape), return_std=True)
        return np.mean(np.abs(mean - result.loss.predict(self.truth)) < 1.645 * std)


def make(kind, seed, level=None):
    loss, usual_level, spread, draw = KINDS[kind]
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(SHAPE[0], RANK)) @ rng.normal(size=(RANK, SHAPE[1]))
    truth = (usual_level if level is None else level) + spread * x / x.std()
    return Case(np.where(rng.random(SHAPE) < SEEN, draw(rng, truth), np.nan), truth, loss)


def hindsight(case, ranks=(RANK, RANK + 1, RANK + 3)):
    """The least error over ranks and nuclear penalties, with each solve started at the truth."""
    u, s, vt = np.linalg.svd(case.truth)

    def error(rank, exponent):
        start = manilr.LowRank(u[:, :rank] * np.maximum(s[:rank], 0.1), vt[:rank].T)
        problem = manilr.Problem(case.data, loss=case.loss, penalty=Nuclear(2.0**exponent))
        return case.error(manilr.solve(problem, rank, init=start, tol=1e-4, max_iter=80))

    search = {"bounds": (-2, 7), "method": "bounded", "options": {"xatol": 0.4}}
    with warnings.catch_warnings(action="ignore", category=manilr.ConvergenceWarning):
        return min(minimize_scalar(partial(error, rank), **search).fun for rank in ranks)
