"""How often 95 % intervals from `LowRankImputer.sample`, pooled by Rubin's rules, hold the true
coefficients of a regression.

Four predictors are correlated 0.5, with the coefficients 1, -1, 0.5 and 0. `REPEATS` in the
environment sets the number of simulated tables, 400 by default.
"""

import os
import warnings

import numpy as np
from scipy import special, stats
from timing import main

from manilr import LowRankImputer

COEFFICIENTS = np.array([0, 1, -1, 0.5, 0])  # after the intercept


def simulated(count, rng, gaps, shape="gaussian"):
    """The predictors and then the outcome, with 30 % of the predictors missing."""
    x = np.sqrt(0.5) * (rng.normal(size=(count, 4)) + rng.normal(size=(count, 1)))
    if shape == "mixed":
        x[:, 0], x[:, 2] = x[:, 0] > 0.3, np.exp(x[:, 2] / 2)
    y = x @ COEFFICIENTS[1:] + rng.normal(size=count)
    if gaps == "anywhere":
        table = np.column_stack([x, y])
        return np.where(rng.random(table.shape) < 0.3, np.nan, table)
    chance = special.expit(stats.zscore(y) - 1)[:, None]
    return np.column_stack([np.where(rng.random(x.shape) < chance, np.nan, x), y])


def regression(table):
    """The coefficients and their squared standard errors."""
    x, y = np.column_stack([np.ones(len(table)), table[:, :-1]]), table[:, -1]
    inverse = np.linalg.inv(x.T @ x)
    fit = inverse @ x.T @ y
    return fit, np.diag(inverse) * np.sum((y - x @ fit) ** 2) / (len(y) - len(fit))


def pooled(copies):
    """The coefficients, their standard errors and the half-widths of their 95 % intervals."""
    (fits, variances), m = np.transpose(list(map(regression, copies)), (1, 0, 2)), len(copies)
    between = (1 + 1 / m) * fits.var(axis=0, ddof=1)
    total = variances.mean(axis=0) + between
    error = np.sqrt(total)
    return fits.mean(axis=0), error, stats.t.ppf(0.975, (m - 1) * (total / between) ** 2) * error


def coverage(gaps, shape="gaussian", **options):
    for count in (1000, 10_000):
        found = []
        for seed in range(int(os.environ.get("REPEATS", 400))):
            table = simulated(count, np.random.default_rng(seed), gaps, shape)
            found.append(
                pooled(LowRankImputer(random_state=seed, **options).fit(table).sample(table, 20))
            )
        fits, errors, widths = np.transpose(found, (1, 0, 2))
        covered = np.mean(np.abs(fits - COEFFICIENTS) <= widths, axis=0)
        bias = (fits.mean(axis=0) - COEFFICIENTS) / errors.mean(axis=0)
        ratio = np.sqrt(np.mean(errors**2, axis=0)) / fits.std(axis=0)
        print(f"{count:6,} rows: cover {covered.round(3)}, bias in standard errors {bias.round(2)}")
        print(f"{'':12} standard errors over the true ones {ratio.round(2)}", flush=True)


def at_random():
    """a predictor's chance of a hole rises with the outcome"""
    coverage("by the outcome")


def completely_at_random():
    """30 % of all cells are missing, the outcome's too"""
    coverage("anywhere")


def mixed():
    """as at_random, but one predictor is a flag and one is log-normal, with types="auto\""""
    coverage("by the outcome", "mixed", types="auto")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(at_random, completely_at_random, mixed)
