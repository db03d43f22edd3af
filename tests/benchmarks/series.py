"""`LowRankImputer` with `time`, beside interpolation and the same imputer without it."""

import warnings

import numpy as np
import pandas as pd
from scipy.io import loadmat
from splits import rmse, table_split
from timing import data_folder, main, timed

from manilr import LowRankImputer


def air_gaps():
    """The standardised table, and for each kind of gap the cells to hide."""
    truth, rng = table_split("air")[0], np.random.default_rng(0)
    count, width = truth.shape
    return truth, {
        "scattered": rng.random(truth.shape) < 0.2,
        "12-hour outages": (rng.random((count // 12 + 1, width)) < 0.1).repeat(12, 0)[:count],
        "2-hour blackouts": (rng.random((count // 2 + 1, 1)) < 0.05).repeat(2, 0)[:count]
        & np.ones(width, bool),
    }


def hangzhou_gaps():
    """The same for 2,700 steps of 80 stations, with the masks of Chen, Lei, Saunier and Sun."""
    tensor = loadmat(data_folder() / "series" / "hangzhou.mat")["tensor"].astype(float)
    truth = tensor.reshape(80, -1).T

    def hidden(*shape):
        return np.round(np.random.RandomState(1000).rand(*shape) + 0.2) == 0

    return np.where(truth == 0, np.nan, truth), {
        "random": hidden(80, 108, 25).transpose(2, 1, 0).reshape(-1, 80),
        "whole days": hidden(80, 25).T.repeat(108, axis=0),
        "blackouts": hidden(450, 1).repeat(6, axis=0) & np.ones(80, bool),
    }


def compare(truth, masks):
    for name, mask in masks.items():
        table, known = np.where(mask, np.nan, truth), mask & ~np.isnan(truth)
        model = LowRankImputer(time="index")
        seconds, (filled, std) = timed(lambda m=model, x=table: m.fit(x).transform(x, True))
        plain_seconds, plain = timed(lambda x=table: LowRankImputer().fit_transform(x))
        lines = pd.DataFrame(table).interpolate(limit_direction="both").to_numpy()
        ours, without, linear = (rmse(x[known], truth[known]) for x in (filled, plain, lines))
        covered = np.mean((abs(filled - truth) <= 1.645 * std)[known])
        print(
            f"{name:17} RMSE {ours:.4g} in {seconds:.1f} s, 90 % intervals cover {covered:.1%}; "
            f"without time {without:.4g} in {plain_seconds:.1f} s; interpolation {linear:.4g}",
            flush=True,
        )


def air():
    """13 sensors by the hour, in standard deviations"""
    compare(*air_gaps())


def hangzhou():
    """passengers at 80 metro stations, with 30 % hidden"""
    compare(*hangzhou_gaps())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    LowRankImputer(time="index").fit_transform(table_split("air")[1][:200])  # loads the kernels
    main(air, hangzhou)
