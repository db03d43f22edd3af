"""50 million synthetic ratings on a two-process Dask cluster, beside two threads."""

import warnings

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
    penalty = manilr.penalties.Nuclear(10)
    return manilr.complete(data, 16, offsets=True, penalty=penalty, max_iter=STEPS, **options)


def measure(label, entries, **options):
    small = make_ratings((2000, 500), 100_000, random_state=0)
    fit(manilr.observe_entries(*entries(small)))  # loads the kernels
    ratings, sent, held = make_ratings(*SIZE, random_state=0), [], []

    def watch(step):
        sent.append(loopback_bytes())
        held.append(psutil.Process().memory_info().rss)

    loading, data = timed(lambda: manilr.observe_entries(*entries(ratings), ratings.shape))
    seconds, result = timed(lambda: fit(data, callback=watch, **options))
    print(
        f"{label}: made and loaded in {loading:.1f} s, {len(sent) - 1} steps in {seconds:.1f} s, "
        f"cost {result.cost:.7g}, this process holds {max(held) / 1e9:.2f} GB, "
        f"{(sent[-1] - sent[0]) / (len(sent) - 1) / 1e6:.0f} MB a step on loopback"
    )
    return seconds


def cluster():
    """time, the client's memory, and the bytes moved in a step"""
    warnings.simplefilter("ignore")  # max_iter stops the solves on purpose
    local = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with local, Client(local):
        sharded = measure("two workers", lambda ratings: ratings.to_dask())
    threaded = measure("two threads", lambda ratings: ratings.entries(), n_threads=2)
    print(f"  the cluster takes {sharded / threaded:.2f} times as long")


if __name__ == "__main__":
    main(cluster)
