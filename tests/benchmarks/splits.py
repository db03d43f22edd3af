"""The public ratings and tables that the benchmarks use, each with its fixed split."""

import h5py
import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer, load_digits
from timing import data_folder

from manilr.datasets import load_movielens
from manilr.io import ReadOptions, read_ratings, read_table


def _douban(path):
    with h5py.File(path) as file:
        ratings, *masks = (file[name][()].T for name in ("M", "Otraining", "Otest"))
    cells = (np.nonzero(mask) for mask in masks)
    return tuple(pd.DataFrame({"user": i, "item": j, "rating": ratings[i, j]}) for i, j in cells)


def features_of_100k():
    """Age, sex, occupation and zip code by user. By film, columns 5 and on are the genres."""
    folder = data_folder() / "ml-100k"
    read = {"sep": "|", "index_col": 0, "encoding": "latin-1"}
    return pd.read_csv(folder / "u.user", **read), pd.read_csv(
        folder / "u.item", header=None, **read
    )


def rating_splits(name):
    """(train, test) frames: the five folds of 100K, Douban's own, and else a random tenth."""
    folder = data_folder()
    if name == "douban":
        return [_douban(folder / "douban" / "douban.mat")]
    if name == "jester":
        path = next((folder / "jester").glob("*.zip"))
        frame = read_ratings(path, ReadOptions(missing=("99",))).frame
    else:
        frame = load_movielens(name)
    if name == "100k":
        tests = [np.arange(len(frame)) // 20_000 == fold for fold in range(5)]
    else:
        tests = [np.random.default_rng(0).random(len(frame)) < 0.1]
    return [(frame[~test], frame[test]) for test in tests]


def table_split(name):
    """A table with standardised columns, and a copy with a fifth of its cells hidden."""
    if name == "air":
        path = data_folder() / "tables" / "AirQualityUCI.csv"
        table = read_table(path, ReadOptions(missing=("-200",))).values.to_numpy()
    else:
        table = {"cancer": load_breast_cancer, "digits": load_digits}[name]().data
    spread = np.nanstd(table, axis=0)
    table = (table - np.nanmean(table, axis=0)) / np.where(spread > 0, spread, 1)
    return table, np.where(np.random.default_rng(0).random(table.shape) < 0.2, np.nan, table)


def rmse(predictions, truth):
    """Over the cells where the truth is known."""
    return float(np.sqrt(np.nanmean((np.asarray(predictions) - np.asarray(truth)) ** 2)))
