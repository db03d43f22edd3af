"""The inner solvers beside one another, and Max-Cut's relaxation beside stock pymanopt."""

import itertools
import math
import sys
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pymanopt
import scipy.sparse
from scipy.special import expit
from timing import data_folder, main, timed

import manilr
from manilr.datasets import make_low_rank
from manilr.observations.stored import Stored
from manilr.penalties import Nuclear

sys.path.append(str(Path(__file__).parents[1]))
from references import gset

SOLVERS = "auto", "cg", "lbfgs", "trust-regions", "gauss-newton"
# Of the relaxation: the largest sum of w (1 - X_ij) / 2 over the edges.
OPTIMA = {
    "G1": 12083.198,
    "G11": 629.1648,
    "G14": 3191.567,
    "G32": 1567.640,
    "G55": 11039.46,
    "G60": 15222.27,
}


def problems():
    """Each is 2000 x 1500, of rank 10."""

    def planted(**settings):
        return make_low_rank((2000, 1500), 10, random_state=0, **settings).data

    yield "easy", manilr.Problem(planted(observed=0.1)), 10
    yield "ill-conditioned", manilr.Problem(planted(observed=0.1, condition=100)), 10
    yield "also thin", manilr.Problem(planted(oversampling=4, condition=100)), 10
    noisy = planted(observed=0.1, noise=0.3, condition=10)
    yield "penalised", manilr.Problem(noisy, penalty=Nuclear(12.0)), 15
    labels = planted(observed=0.1)
    labels.data = 1.0 * (np.random.default_rng(0).random(labels.nnz) < expit(2 * labels.data))
    yield "logistic", manilr.Problem(labels, loss="logistic", penalty=Nuclear(12.0)), 10


def with_passes(function):
    """The passes over the entries that a call makes, and what it returns."""
    count, reduce = itertools.count(), Stored._reduce

    def counted(*arguments, **options):
        next(count)
        return reduce(*arguments, **options)

    with mock.patch.object(Stored, "_reduce", counted):
        result = function()
    return next(count), result


def inner():
    """Each solver's passes over the entries and its seconds, to the default tolerance."""
    warnings.simplefilter("ignore", manilr.ConvergenceWarning)
    for name, problem, rank in problems():
        seconds = {}
        for solver in SOLVERS:
            solve = partial(manilr.solve, problem, rank, solver=solver, n_threads=1, max_time=5)
            count, result = with_passes(solve)
            seconds[solver] = timed(solve, 3)[0] if result.converged else math.inf
            print(
                f"{name}, {solver}: {result.history[-1].iteration} steps, {count} passes, "
                f"{seconds[solver]:.3f} s, cost {result.cost:.9g}, {result.reason}",
                flush=True,
            )
        print(f'{name}: "auto" takes {seconds["auto"] / min(seconds.values()):.2f} times the best')


class Reached(Exception):
    pass


def stock_max_cut(optimizer, matrix, rank, target):
    """With hand-written sparse derivatives, and stopped at the first cost within the target."""
    manifold = pymanopt.manifolds.Oblique(rank, matrix.shape[0])
    function = pymanopt.function.numpy(manifold)

    def product(x):
        return (matrix @ x.T).T

    def cost(x):
        if (value := np.vdot(product(x).T, x.T) / 2) <= target:
            raise Reached
        return value

    problem = pymanopt.Problem(
        manifold,
        function(cost),
        euclidean_gradient=function(product),
        euclidean_hessian=function(lambda x, vector: product(vector)),
    )
    start = np.random.default_rng(0).standard_normal((matrix.shape[0], rank)).T
    limits = {"max_iterations": 100_000, "min_gradient_norm": 0, "verbosity": 0}
    try:
        optimizer(**limits).run(problem, initial_point=start / np.linalg.norm(start, axis=0))
    except Reached:
        return
    warnings.warn(f"{optimizer.__name__} stopped short of the optimum.", stacklevel=1)


def max_cut():
    """Six graphs of the Gset at rank sqrt(2 n). manilr runs to its own stop, on one thread."""
    ratios = []
    for name, optimum in OPTIMA.items():
        size, rows, columns, weights = gset(data_folder(), name)
        rank, target = math.ceil((2 * size) ** 0.5), weights.sum() - 2 * optimum * (1 - 1e-6)

        def ours(edges=(rows, columns, weights, (size, size)), rank=rank):
            problem = manilr.Problem(manilr.observe_entries(*edges), loss=lambda p, w: w * p)
            return manilr.solve(problem, rank, manifold="elliptope", n_threads=1)

        seconds, result = timed(ours, 3)
        matrix = scipy.sparse.csr_array((weights, (rows, columns)), (size, size))
        given = matrix + matrix.T, rank, target
        peers = [
            timed(lambda kind=kind, given=given: stock_max_cut(kind, *given))[0]
            for kind in (pymanopt.optimizers.ConjugateGradient, pymanopt.optimizers.TrustRegions)
        ]
        ratios.append(min(peers) / seconds)
        print(
            f"{name}: rank {rank}, {len(result.history)} sweeps, {seconds:.3f} s, error "
            f"{(weights.sum() - result.cost) / 2 / optimum - 1:.0e}; pymanopt's CG {peers[0]:.2f} s"
            f", trust regions {peers[1]:.2f} s; {ratios[-1]:.1f} times",
            flush=True,
        )
    print(f"{np.exp(np.mean(np.log(ratios))):.1f} times, in the geometric mean")


if __name__ == "__main__":
    main(inner, max_cut)
