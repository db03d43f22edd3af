"""50 million synthetic ratings on a two-process Dask cluster, beside two threads."""

import warnings
from contextlib import contextmanager

import numpy as np
import psutil
from distributed import Client, LocalCluster
from timing import main, timed

import manilr
from manilr.datasets import make_ratings

SIZE = (240_000, 17_770), 50_000_000
STEPS = 20


def loopback_bytes():
    counters = psutil.net_io_counters(pernic=True)
    return sum(x.bytes_sent for name, x in counters.items() if name.startswith("lo"))


def fit(data, **options):
    return manilr.complete(data, 16, offsets=True, **options)


def measure(label, entries, size=SIZE, **options):
    small = make_ratings((2000, 500), 100_000, random_state=0)
    fit(manilr.observe_entries(*entries(small)))  # loads the kernels
    ratings, sent, held = make_ratings(*size, random_state=0), [], []

    def watch(step):
        sent.append(loopback_bytes())
        held.append(psutil.Process().memory_info().rss)

    loading, data = timed(lambda: manilr.observe_entries(*entries(ratings), ratings.shape))
    before = loopback_bytes()
    seconds, result = timed(lambda: fit(data, callback=watch, **options))
    print(
        f"{label}: made and loaded in {loading:.1f} s, {len(sent) - 1} steps in {seconds:.1f} s, "
        f"cost {result.cost:.7g}, this process holds {max(held) / 1e9:.2f} GB, "
        f"{np.median(np.diff(sent[-5:])) / 1e6:.0f} MB a late step on loopback, "
        f"and {(loopback_bytes() - before) / 1e6:.0f} MB in all"
    )
    return seconds


@contextmanager
def two_workers():
    warnings.simplefilter("ignore")  # max_iter stops some solves on purpose
    local = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with local, Client(local):
        yield


def beside_threads(**options):
    with two_workers():
        sharded = measure("two workers", lambda ratings: ratings.to_dask(), **options)
    threaded = measure("two threads", lambda ratings: ratings.entries(), n_threads=2, **options)
    print(f"  the cluster takes {sharded / threaded:.2f} times as long")


def default():
    """time, the client's memory, and the bytes moved in a turn of the default fit"""
    beside_threads()


def penalised():
    """the same for twenty steps of conjugate gradients"""
    beside_threads(penalty=manilr.penalties.Nuclear(10), max_iter=STEPS)


def rows():
    """the bytes in a turn of the default fit, as the rows grow"""
    with two_workers():
        for count in (15_000, 60_000):
            size = (count, 4000), 100 * count
            measure(f"{count:,} rows", lambda ratings: ratings.to_dask(), size)


if __name__ == "__main__":
    main(default, penalised, rows)
