"""Synthetic ratings at the sizes of Netflix and Yahoo Music, on one machine.

`netflix`, `recommender` and `yahoo` take minutes each, and up to 10 GB.
"""

import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
from splits import rmse
from timing import in_new_process, main, timed

import manilr
from manilr.datasets import make_ratings

NETFLIX = (480_189, 17_770), 100_000_000
YAHOO = (1_000_990, 624_961), 263_000_000
HELD_OUT = 0.014  # about the share of the Netflix Prize's probe set


def split(shape, count):
    """Training and test triplets, made without ever holding a second copy."""
    rng, filled, test = np.random.default_rng(0), 0, []
    train = [np.empty(count, kind) for kind in (np.int32, np.int32, np.float32)]
    for chunk in make_ratings(shape, count, random_state=0):
        held = rng.random(len(chunk[0])) < HELD_OUT
        start, filled = filled, filled + np.count_nonzero(~held)
        for whole, part in zip(train, chunk, strict=True):
            whole[start:filled] = part[~held]
        test.append([part[held] for part in chunk])
    return [x[:filled] for x in train], [np.concatenate(x) for x in zip(*test, strict=True)]


def with_cmfrec(rows, cols, values, shape):
    from cmfrec import CMF

    return CMF(k=16).fit(scipy.sparse.coo_array((values, (rows, cols)), shape)).predict


def with_defaults(*entries, **options):
    return manilr.complete(manilr.observe_entries(*entries), 16, offsets=True, **options).predict


def with_same_model(*entries):
    """cmfrec's default ridge of 10 on both factors is this nuclear norm."""
    return with_defaults(*entries, penalty=manilr.penalties.Nuclear(10), tol=1e-3)


def with_recommender(rows, cols, values, shape):
    def pairs(users, items):
        return pd.DataFrame({"user": users, "item": items}, copy=False)

    model = manilr.Recommender().fit(pairs(rows, cols), values)
    return lambda *cells: model.predict(pairs(*cells))


def fit(method, shape, count):
    warnings.filterwarnings("ignore", "The data cannot determine")  # some rows are all held out
    method(*split((2000, 500), 100_000)[0], (2000, 500))  # loads the kernels
    train, (*cells, truth) = split(shape, count)
    seconds, predict = timed(lambda: method(*train, shape))
    print(seconds, rmse(predict(*cells).clip(1, 5), truth))


def isolated(call):
    folder = str(Path(__file__).parent)
    return in_new_process(f"import sys; sys.path.insert(0, {folder!r}); import scale; scale.{call}")


def report(method, size):
    """Fit in a process of its own, whose peak memory includes the data as triplets."""
    _, peak, printed = isolated(f"fit(scale.{method.__name__}, *{size})")
    seconds, error = map(float, printed.split())
    label = method.__name__
    print(f"{label}: RMSE {error:.4f} in {seconds:.1f} s, peak {peak / 1e9:.2f} GB", flush=True)
    return seconds, error


def beside_cmfrec(size):
    peer_seconds, peer_error = report(with_cmfrec, size)
    for method in (with_same_model, with_defaults):
        seconds, error = report(method, size)
        print(f"  {peer_seconds / seconds:.1f} times faster, RMSE {error - peer_error:+.4f}")


def one_pass(data, rank):
    rng = np.random.default_rng(0)
    left, right = (rng.standard_normal((size, rank), data.dtype) for size in data.shape)
    return lambda: data.misfit(manilr.losses.Squared(), left, right).gradient


def grow(count):
    shape = NETFLIX[0][0] * count // NETFLIX[1], NETFLIX[0][1]
    data = manilr.observe_entries(*make_ratings(shape, count, random_state=0).entries(), shape)
    run, began, best = one_pass(data, 16), time.perf_counter(), np.inf
    while time.perf_counter() - began < 3:
        best = min(best, timed(run)[0])
    print(best / count * 1e9)


def growth():
    """a pass at rank 16 in float32, as Netflix's shape gains rows"""
    for count in (10_000_000, 30_000_000, 100_000_000):
        _, peak, printed = isolated(f"grow({count})")
        print(f"{count:>11,} entries: {float(printed):.2f} ns each, peak {peak / 1e9:.2f} GB")


def tenth():
    """a tenth of Netflix's rows, beside cmfrec"""
    beside_cmfrec(((48_019, 17_770), 10_000_000))


def netflix():
    """Netflix's shape at rank 16, beside cmfrec"""
    beside_cmfrec(NETFLIX)


def recommender():
    """Recommender() at Netflix's shape"""
    report(with_recommender, NETFLIX)


def yahoo():
    """Yahoo Music's shape at rank 16"""
    report(with_same_model, YAHOO)


if __name__ == "__main__":
    main(growth, tenth, netflix, recommender, yahoo)
