"""Small matrices with the unevenness of real data, and the error of a fit that is told the rest.

A case has a kind of factors, a pattern of gaps, a kind of noise and a kind of outliers.
"""

import itertools
from typing import NamedTuple

import numpy as np

SIZES = (120, 80, 3), (200, 150, 5), (60, 200, 2)
NOISE, FADING_RANK = 0.05, 30


def _fading(rng, m, n, _):
    return rng.normal(size=(m, FADING_RANK)) / np.arange(1, FADING_RANK + 1), rng.normal(
        size=(n, FADING_RANK)
    )


FACTORS = {
    "gaussian": lambda rng, m, n, r: (rng.normal(size=(m, r)), rng.normal(size=(n, r))),
    "heavy": lambda rng, m, n, r: (rng.standard_t(2, (m, r)), rng.standard_t(2, (n, r))),
    "uneven": lambda rng, m, n, r: (
        rng.normal(0, rng.lognormal(0, 1.5, (m, 1)), (m, r)),
        rng.normal(size=(n, r)),
    ),
    "fading": _fading,
    "positive": lambda rng, m, n, r: (rng.exponential(size=(m, r)), rng.exponential(size=(n, r))),
    "clustered": lambda rng, m, n, r: (
        rng.choice(rng.normal(size=(m // 10, r)), m),
        rng.normal(size=(n, r)),
    ),
}


def _popularity(u, v):
    """Of the cells at these relative positions, with mean 1."""
    weights = ((u + 1 / len(u)) * (v + 1 / v.size)) ** -0.6
    return weights / weights.mean()


# The chance that a cell is seen, from its relative row and column.
GAPS = {
    "none": lambda u, v: 1,
    "scattered": lambda u, v: 0.35,
    "power-law": lambda u, v: 0.4 * _popularity(u, v),
    "band": lambda u, v: abs(u - v) < 0.15,
    "staircase": lambda u, v: u + v < 1.15,
    "block": lambda u, v: np.minimum(u, v) < 0.3,
}

NOISES = {
    "even": lambda rng, shape: rng.normal(size=shape),
    "none": lambda rng, shape: np.zeros(shape),
    "by-row": lambda rng, shape: rng.normal(0, rng.lognormal(0, 1.2, (shape[0], 1)), shape),
    "heavy": lambda rng, shape: rng.standard_t(2.5, shape),
}


def _bursts(rng, u, v):
    since = u - rng.random(v.size)
    return ((since >= 0) & (since < 0.1)) * rng.choice([-1, 1], v.size) * rng.uniform(3, 8, v.size)


def _drawn(low, high, where):
    return lambda rng, u, v: rng.uniform(low, high, (u.size, v.size)) * where(rng, u, v)


OUTLIERS = {
    "none": lambda rng, u, v: 0 * u * v,
    "scattered": _drawn(-10, 10, lambda rng, u, v: rng.random((u.size, v.size)) < 0.05),
    "one-sided": _drawn(3, 10, lambda rng, u, v: rng.random((u.size, v.size)) < 0.15),
    "bursts": _bursts,
    "patch": _drawn(4, 8, lambda rng, u, v: np.maximum(u, v) < 1 / 6),
}


def _all(**choices):
    return [dict(zip(choices, each, strict=True)) for each in itertools.product(*choices.values())]


_SHAPED = ["band", "staircase", "block"]
SETTINGS = {
    "complete": _all(factors=FACTORS, gaps=["scattered", "power-law"])
    + _all(gaps=["scattered", "power-law"], noise=["none", "by-row", "heavy"])
    + _all(gaps=_SHAPED, noise=NOISES),
    "decompose": _all(factors=FACTORS, outliers=["none", "scattered"])
    + _all(outliers=["one-sided", "bursts", "patch"], noise=["even", "none"])
    + _all(gaps=["scattered", "power-law", *_SHAPED], outliers=["none", "scattered"]),
}
ALLOWED = {"complete": 1.5, "decompose": 2.0}  # times the informed error


class Case(NamedTuple):
    data: np.ndarray
    truth: np.ndarray  # of spread 1
    clean: np.ndarray  # which cells are seen, and are not outliers
    rank: int

    def error(self, matrix):
        return np.sqrt(np.mean((np.asarray(matrix) - self.truth) ** 2))

    def informed_error(self):
        """That of alternating ridge regression on the clean cells, at the best rank and ridge."""
        sides = [(self.clean, np.where(self.clean, self.data, 0))]
        sides.append(tuple(x.T for x in sides[0]))
        u, s, vt = np.linalg.svd(sides[0][1], full_matrices=False)
        errors = []
        for rank in (8, 16, 30) if self.rank == FADING_RANK else [self.rank]:
            root = np.sqrt(s[:rank] / self.clean.mean())
            pair = [u[:, :rank] * root, vt[:rank].T * root]
            for ridge in np.geomspace(s[0] / 2, s[0] / 1e8, 20):
                for side in (0, 1) * 8:
                    (seen, values), other = sides[side], pair[1 - side]
                    grams = (seen[:, None] * other.T) @ other + ridge * np.eye(rank)
                    pair[side] = np.linalg.solve(grams, (values @ other)[..., None])[..., 0]
                errors.append(self.error(pair[0] @ pair[1].T))
        return max(min(errors), 1e-4)


def make(seed, factors="gaussian", gaps="none", noise="even", outliers="none"):
    rng, (m, n, rank) = np.random.default_rng(seed), SIZES[seed % len(SIZES)]
    left, right = FACTORS[factors](rng, m, n, rank)
    truth = left @ right.T / np.std(left @ right.T)
    u, v = np.arange(m)[:, None] / m, np.arange(n) / n
    gross, seen = OUTLIERS[outliers](rng, u, v), rng.random((m, n)) < GAPS[gaps](u, v)
    data = truth + NOISE * NOISES[noise](rng, (m, n)) + gross
    return Case(np.where(seen, data, np.nan), truth, seen & (gross == 0), left.shape[1])
