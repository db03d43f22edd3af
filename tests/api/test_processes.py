"""Threads, forks, read-only installs and interrupts."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info

import manilr

DATA = manilr.datasets.make_low_rank((700, 600), 6, observed=0.3, random_state=0).data


def fit(_=None):
    return manilr.complete(DATA, 6, n_threads=2, random_state=1).matrix.left


def test_the_same_seed_gives_the_same_bits_and_leaves_no_trace():
    def global_state():
        keys = np.random.get_state()[1].tobytes()  # noqa: NPY002
        return keys, [pool["num_threads"] for pool in threadpool_info()]

    first, before = fit(), global_state()
    np.testing.assert_array_equal(fit(), first)
    with ThreadPoolExecutor(4) as pool:
        for left in pool.map(fit, range(4)):
            np.testing.assert_array_equal(left, first)
    assert global_state() == before


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_after_a_fork():
    expected, context = fit(), multiprocessing.get_context("fork")
    child = context.Process(target=lambda: os._exit(not np.array_equal(fit(), expected)))
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


def test_in_a_thread_that_outlives_the_main_one():
    code = """
import threading, manilr
def late():
    threading.main_thread().join()
    data = manilr.datasets.make_low_rank((700, 600), 6, observed=0.3, random_state=0).data
    print(manilr.complete(data, 6, n_threads=2).converged, manilr.Recommender.__name__)
threading.Thread(target=late).start()
"""
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.split() == ["True", "Recommender"]


def test_under_joblib():
    results = joblib.Parallel(2)(joblib.delayed(manilr.complete)(DATA, 6) for _ in range(2))
    assert [result.rank for result in results] == [6, 6]


def test_with_nowhere_to_cache():
    code = """
import tempfile
def read_only(*args, **kwargs):
    raise PermissionError("read-only file system")
tempfile.TemporaryFile = read_only  # how numba tests each folder, which root could always write
import manilr
from manilr.kernels import elementwise
print(elementwise.huber.stats.cache_path, manilr.complete([[1, 2], [2, 4]]).rank)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["None", "1"]


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_an_interrupt_ends_a_solve_that_would_go_on():
    code = """
import signal, manilr
signal.signal(signal.SIGINT, signal.default_int_handler)
data = manilr.datasets.make_low_rank((900, 900), 5, noise=1.0, random_state=0).data
say = lambda step: step.iteration == 3 and print(flush=True)
manilr.solve(manilr.Problem(data, loss="l1"), 5, tol=0, max_iter=10**9, callback=say)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as process:
        try:
            process.stdout.readline()
            time.sleep(0.1)
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=30)[1]
        finally:
            process.kill()


@pytest.mark.parametrize("call", [manilr.complete, manilr.decompose])
@pytest.mark.parametrize("limit", [1, 4, 7])
def test_a_limit_holds_over_all_the_stages(call, limit):
    noisy = manilr.datasets.make_low_rank((80, 70), 3, observed=0.4, noise=0.2, random_state=0)
    with pytest.warns(manilr.ConvergenceWarning, match="max_iter"):
        result = call(noisy.data, max_iter=limit)
    assert not result.converged
    assert result.history[-1].iteration == limit
    assert noisy.error(result) < 1
