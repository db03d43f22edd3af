"""A loss written in Python, beside the built-in one and the squared loss."""

import tempfile
import warnings

import numpy as np
from timing import in_new_process, main, timed

import manilr
from manilr.datasets import make_low_rank
from manilr.kernels.threads import using_threads

PROBLEMS = {
    "6000 x 4000, 4 % seen, rank 10": ((6000, 4000), 10, 0.04),
    "2000 x 2000, 15 % seen, rank 30": ((2000, 2000), 30, 0.15),
    "1000 x 1000, all seen, rank 10": ((1000, 1000), 10, 1.0),
    "60 x 50, half seen, rank 3": ((60, 50), 3, 0.45),
}


def logistic(prediction, target):
    return np.log(1 + np.exp(prediction)) - target * prediction


def flags(shape, rank, seen):
    """Zeros and ones, whose log-odds have this rank and a spread of 2."""
    data = make_low_rank(shape, rank, observed=seen, random_state=0).data
    values = data if seen == 1 else data.data
    noise = np.random.default_rng(0).logistic(size=values.shape)
    values[:] = 2 * values / values.std() + noise > 0
    return manilr.observe(data)


def seconds_a_step(data, rank, loss):
    problem = manilr.Problem(data, loss=loss, penalty=manilr.penalties.Nuclear(1))
    with warnings.catch_warnings(action="ignore", category=manilr.ConvergenceWarning):
        history = manilr.solve(problem, rank, tol=0, max_iter=20, n_threads=2).history
    return (history[-1].time - history[1].time) / (len(history) - 2)


def seconds_a_pass(data, rank, loss):
    rng, loss = np.random.default_rng(0), manilr.losses.resolve(loss)
    pair = [rng.normal(0, rank**-0.25, (size, rank)) for size in data.shape]
    with using_threads(2):
        return timed(lambda: data.misfit(loss, *pair).gradient, 5)[0]


def step():
    """The mean time of a step of conjugate gradients, line search included."""
    compare(seconds_a_step)


def one_pass():
    """The cost and its gradient alone, in double precision."""
    compare(seconds_a_pass)


def compare(seconds):
    for name, (shape, rank, seen) in PROBLEMS.items():
        data, losses = flags(shape, rank, seen), ("squared", "logistic", logistic)
        rounds = [[seconds(data, rank, loss) for loss in losses] for _ in range(5)]
        squared, built_in, python = np.min(rounds, axis=0)
        print(
            f"{name}: {1e3 * python:.2f} ms, {python / built_in:.2f} times the built-in loss, "
            f"{python / squared:.2f} times the squared one"
        )


def first_call():
    """What the first solve with a new loss takes beyond the second, with each state of cache."""
    code = """
import time, numpy as np, manilr
data = manilr.datasets.make_low_rank((60, 50), 3, observed=0.45, noise=0.1, random_state=0).data
def seconds(loss):
    began = time.perf_counter()
    manilr.solve(manilr.Problem(data, loss=loss), 3)
    return time.perf_counter() - began
def loss(p, y):
    return np.logaddexp(p - y, y - p)
seconds("cauchy")
print(f"{seconds(loss) - seconds(loss):.2f} s")
"""
    with tempfile.TemporaryDirectory() as cache:
        for state in ("compiled", "loaded from disk"):
            print(f"{state}: {in_new_process(code, NUMBA_CACHE_DIR=cache)[2]}")


if __name__ == "__main__":
    main(step, one_pass, first_call)
