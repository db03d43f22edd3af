"""`LowRankImputer` beside scikit-learn's imputers, on tables with a fifth of their cells hidden."""

import time
import warnings

import numpy as np
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer, SimpleImputer
from splits import rmse, table_split
from timing import main

from manilr import LowRankImputer


def compare(name, imputers, spoil=lambda table: table):
    truth, table = table_split(name)
    hidden, table = np.isnan(table), spoil(table)
    for imputer in imputers:
        began = time.process_time()
        filled = imputer.fit_transform(table)
        seconds = time.process_time() - began
        error = rmse(filled[hidden], truth[hidden])
        print(f"{name:7} {imputer!r:28} RMSE {error:.4f}, {seconds:.2f} s")


def imputing():
    """RMSE on the hidden cells, in standard deviations, and CPU seconds"""
    for name in ("air", "cancer", "digits"):
        ours = LowRankImputer(), LowRankImputer(holdout=0)
        compare(name, [*ours, IterativeImputer(), KNNImputer(), SimpleImputer()])


def corrupted():
    """the same, when 3 % of the cells are off by up to 10 standard deviations"""

    def spoil(table):
        rng = np.random.default_rng(1)
        return table + (rng.random(table.shape) < 0.03) * rng.uniform(-10, 10, table.shape)

    for name in ("air", "cancer"):
        compare(name, [LowRankImputer(robust=True), LowRankImputer(), IterativeImputer()], spoil)


def error_bars():
    """how many hidden cells lie within their 95 % interval"""
    for name in ("air", "cancer", "digits"):
        truth, table = table_split(name)
        filled, std = LowRankImputer().fit(table).transform(table, return_std=True)
        known = np.isnan(table) & ~np.isnan(truth)
        print(f"{name:7} {np.mean((abs(filled - truth) <= 1.96 * std + 1e-9)[known]):.1%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    LowRankImputer().fit(table_split("cancer")[1][:50])  # loads the compiled kernels
    main(imputing, corrupted, error_bars)
