"""`LowRankImputer(types="auto")` beside missForest, miceforest and gcimpute, on tables with every
kind of column and a fifth of their cells hidden.

The peers take minutes, so their answers and CPU seconds are kept in the temporary folder
`manilr-peers`. Delete it to run them again.
"""

import tempfile
import time
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import load_digits
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from timing import data_folder, in_new_process, main

import manilr

TABLES = ("penguins", "adult", "wine", "gss", "digits")
KEPT = Path(tempfile.gettempdir()) / "manilr-peers"
ADULT = (
    "age work weight education years marriage occupation relationship race sex gain loss hours "
    "country income"
)
MILLION = """
import time, numpy as np, manilr
rng = np.random.default_rng(0)
table, loadings = np.empty((1_000_000, 50)), rng.normal(size=(8, 50))
for part in np.split(table, 100):
    part[:] = rng.normal(size=(len(part), 8)) @ loadings + rng.normal(0, 0.3, part.shape)
    truth = part.copy()
    part[rng.random(part.shape) < 0.2] = np.nan
began = time.perf_counter()
imputer = manilr.LowRankImputer().fit(table)
fitted = time.perf_counter()
filled = imputer.transform(table)
error = np.std((filled[-len(part):] - truth)[np.isnan(part)])
print(f"Fit {fitted - began:.1f} s, filled {time.perf_counter() - fitted:.1f} s", end="")
print(f", RMSE {error:.3f} with a noise of 0.3")
"""


def split(name):
    """A frame of floats and categories, and a copy with a fifth of its cells hidden."""
    files = {
        "penguins": ("penguins.csv", {}),
        "adult": (
            "adult.csv",
            {"names": ADULT.split(), "na_values": "?", "skipinitialspace": True, "nrows": 6000},
        ),
        "wine": ("winequality-white.csv", {"sep": ";"}),
        "gss": ("gss.csv", {"index_col": 0}),
    }
    if name == "digits":
        table = load_digits(as_frame=True).data
    else:
        table = pd.read_csv(data_folder() / "tables" / files[name][0], **files[name][1])
    kinds = {x: float if table[x].dtype.kind in "if" else "category" for x in table}
    table = table.astype(kinds).reset_index(drop=True)
    return table, table.mask(np.random.default_rng(0).random(table.shape) < 0.2)


def scores(truth, holed, filled):
    """RMSE on the hidden numbers, in standard deviations, and accuracy on hidden categories."""
    hidden, numbers = holed.isna() & truth.notna(), truth.select_dtypes("number").columns
    errors = (filled[numbers].astype(float) - truth[numbers]) / truth[numbers].std().replace(0, 1)
    words = truth.columns.difference(numbers)
    right = (filled[words].astype(object) == truth[words].astype(object)).to_numpy()
    right = right[hidden[words].to_numpy(bool)]
    error = np.sqrt(np.mean(errors.to_numpy()[hidden[numbers].to_numpy()] ** 2))
    return error, right.mean() if right.size else np.nan


def as_codes(holed):
    words = holed.select_dtypes("category")
    return holed.assign(**{x: words[x].cat.codes.replace(-1, np.nan) for x in words}).to_numpy(
        float
    )


def from_codes(holed, codes):
    filled = pd.DataFrame(codes, holed.index, holed.columns)
    for name, cells in holed.select_dtypes("category").items():
        filled[name] = cells.cat.categories[filled[name].round().astype(int)]
    return filled


def missforest(holed):
    """Stekhoven and Buehlmann's method, with scikit-learn's forests of 100 trees: three rounds."""
    codes, is_word = as_codes(holed), (holed.dtypes == "category").to_numpy()
    holes = np.isnan(codes)
    start = np.where(is_word, pd.DataFrame(codes).mode().iloc[0], np.nanmean(codes, axis=0))
    codes = np.where(holes, start, codes)
    for at in np.tile(np.argsort(holes.sum(axis=0)), 3):
        forest = (RandomForestClassifier if is_word[at] else RandomForestRegressor)(random_state=0)
        others, gaps = np.delete(codes, at, axis=1), holes[:, at]
        codes[gaps, at] = forest.fit(others[~gaps], codes[~gaps, at]).predict(others[gaps])
    return from_codes(holed, codes)


def miceforest(holed):
    """Three rounds. Without mean matching it predicts, where by default it would draw."""
    from miceforest import ImputationKernel

    plain = holed.set_axis([f"x{k}" for k in range(holed.shape[1])], axis=1)
    kernel = ImputationKernel(plain, mean_match_candidates=0, random_state=0)
    kernel.mice(3)
    return kernel.complete_data().set_axis(holed.columns, axis=1)


def gcimpute(holed):
    """It has no unordered columns, so it takes their codes for ordered ones."""
    from gcimpute.gaussian_copula import GaussianCopula

    vars(np).setdefault("round_", np.round)  # which it calls, and NumPy 2 has dropped
    codes = as_codes(holed)
    varied = np.nanstd(codes, axis=0) > 0
    codes[:, ~varied] = np.nanmean(codes[:, ~varied], axis=0)
    codes[:, varied] = GaussianCopula().fit_transform(codes[:, varied])
    return from_codes(holed, codes)


def ours(holed):
    return manilr.LowRankImputer(types="auto").fit_transform(holed)


def measured(method, name):
    """The error, the accuracy and the CPU seconds. They are NaN where a peer fails."""
    (truth, holed), kept = split(name), KEPT / f"{method.__name__}-{name}.npz"
    if kept.exists():
        with np.load(kept) as found:
            return *scores(truth, holed, from_codes(holed, found["codes"])), found["seconds"]
    began = time.process_time()
    try:
        filled = method(holed)
    except ValueError:
        if method is ours:
            raise
        return np.nan, np.nan, np.nan
    seconds = time.process_time() - began
    if method is not ours:
        KEPT.mkdir(exist_ok=True)
        np.savez(kept, codes=as_codes(filled.astype(holed.dtypes)), seconds=seconds)
    return *scores(truth, holed, filled), seconds


def compare(method):
    figures = np.array([measured(method, name) for name in TABLES])
    forests = np.array([measured(missforest, name) for name in TABLES])
    ratios = figures[:, 0] / forests[:, 0]
    for name, (error, right, seconds), ratio in zip(TABLES, figures, ratios, strict=True):
        print(f"{name:9} RMSE {error:.3f} ({ratio:.3f}), {right:.1%} right, {seconds:.1f} s")
    share = figures[:, 2].sum() / forests[:, 2].sum()
    print(f"Over missForest's: error {ratios.mean():.3f} on average, time {share:.3f}")


def imputer():
    """RMSE of the numbers (and over missForest's), accuracy of the categories, CPU seconds"""
    ours(split("penguins")[1])  # loads the compiled kernels
    compare(ours)


def memory():
    """a million rows by 50 columns, in a process of its own that also holds the table"""
    seconds, peak, printed = in_new_process(MILLION)
    print(f"{printed}, {peak / 1e9:.2f} GB at most, {seconds:.0f} s in all")


def peers():
    """the same for missForest, and for the others if they are installed"""
    for method in (missforest, miceforest, gcimpute):
        name = method.__name__
        if method is missforest or find_spec(name) or any(KEPT.glob(f"{name}-*")):
            print(name)
            compare(method)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(imputer, peers, memory)
