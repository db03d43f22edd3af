"""Kernels and completion, beside NumPy, stock pymanopt and cmfrec."""

import tempfile
import warnings

import autograd.numpy as anp
import numpy as np
import pandas as pd
import pymanopt
import scipy.sparse
from scipy.sparse.linalg import svds
from threadpoolctl import threadpool_limits
from timing import data_folder, in_new_process, main, timed

import manilr
from manilr.datasets import make_low_rank
from manilr.kernels.threads import using_threads

THREADS = 2


def one_pass():
    """The cost and both gradient products: 70,000 x 10,000, 10 million entries, rank 10."""
    planted = make_low_rank((70_000, 10_000), 10, observed=1 / 70, noise=1, random_state=0)
    data, left, right = planted.data, planted.truth.left, planted.truth.right
    seen, rows = manilr.observe(data), data.tocoo().row

    def plain():
        errors = np.einsum("ij,ij->i", left[rows], right[data.indices]) - data.data
        slopes = scipy.sparse.csr_array((errors, data.indices, data.indptr), data.shape)
        return slopes @ right, slopes.T @ left, errors @ errors / 2

    def ours(threads, seen=seen, pair=(left, right)):
        with using_threads(threads):
            return seen.misfit(manilr.losses.Squared(), *pair).gradient

    peer, expected = timed(plain, 3)
    (one, _), (two, found) = (timed(lambda n=n: ours(n), 20) for n in (1, THREADS))
    np.testing.assert_allclose(found[1], expected[1], atol=1e-8)
    for name, seconds in (("NumPy and SciPy", peer), ("one thread", one), ("two threads", two)):
        print(f"{name}: {seconds * 1e9 / data.nnz:.1f} ns an entry")
    print(f"{peer / two:.1f} times NumPy; two threads are {one / two:.2f} times one")
    single = manilr.observe(data.astype(np.float32)), (np.float32(left), np.float32(right))
    rounded, square = timed(lambda: ours(THREADS, *single), 20)[0], np.ones((2000, 2000))
    with threadpool_limits(THREADS):
        peak = 2 * len(square) ** 3 / timed(lambda: square @ square, 5)[0]
    print(f"BLAS in float64: {peak / 1e9:.0f} GFLOP/s; float32: {rounded * 1e9 / data.nnz:.1f} ns")
    work = 6 * left.shape[1] * data.nnz  # three products, each a multiply and an add
    print(
        f"the pass has {work / two / peak:.0%} of that, and {work / rounded / peak:.0%} in float32"
    )


def stock_pymanopt(data, rank):
    rows, manifold = data.tocoo().row, pymanopt.manifolds.FixedRankEmbedded(*data.shape, rank)

    def errors(u, s, vt):
        return np.einsum("ij,ij->i", (u * s)[rows], vt.T.copy()[data.indices]) - data.data

    @pymanopt.function.numpy(manifold)
    def cost(u, s, vt):
        return np.sum(errors(u, s, vt) ** 2) / 2

    @pymanopt.function.numpy(manifold)
    def gradient(u, s, vt):
        slopes = scipy.sparse.csr_array((errors(u, s, vt), data.indices, data.indptr), data.shape)
        return manifold.projection((u, s, vt), slopes)

    share = data.nnz / np.prod(data.shape)
    tolerance = 5e-9 * share**0.5 * np.linalg.norm(data.data)  # an error of about 1e-8
    optimizer = pymanopt.optimizers.ConjugateGradient(min_gradient_norm=tolerance, verbosity=0)
    problem = pymanopt.Problem(manifold, cost, riemannian_gradient=gradient)
    u, s, vt = optimizer.run(problem, initial_point=svds(data / share, rank, random_state=0)).point
    return manilr.LowRank(u * s, vt.T)


def best_cmfrec(planted, rank):
    """The quicker of its two solvers, each stopped at the first even sweep that reaches 1e-8."""
    from cmfrec import CMF

    entries, runs = scipy.sparse.coo_matrix(planted.data), []
    plain = {"user_bias": False, "item_bias": False, "center": False, "use_float": False}
    plain |= {"finalize_chol": False, "precompute_for_predictions": False, "nthreads": THREADS}
    for use_cg in (True, False):
        for sweeps in range(10, 31, 2):
            model = CMF(k=rank, lambda_=1e-9, niter=sweeps, use_cg=use_cg, **plain)
            seconds, _ = timed(lambda model=model: model.fit(entries))
            if (error := planted.error(manilr.LowRank(model.A_, model.B_))) < 1e-8:
                break
        runs.append((error >= 1e-8, seconds, error))
    return min(runs)[1:]


def huber(prediction, target):
    size = anp.abs(prediction - target)
    small = anp.minimum(size, 5.0)
    return small * (size - small / 2)


def exact():
    """To an error of 1e-8: 2000 x 2000, rank 30, 15 % seen."""
    planted = make_low_rank((2000, 2000), 30, observed=0.15, random_state=0)
    ours, result = timed(lambda: manilr.complete(planted.data, 30, n_threads=THREADS), 8)
    print(f"complete: {ours:.3f} s, error {planted.error(result):.1e}")
    seconds, matrix = timed(lambda: stock_pymanopt(planted.data, 30))
    print(
        f"pymanopt: {seconds:.1f} s, error {planted.error(matrix):.1e}, {seconds / ours:.1f} times"
    )
    seconds, error = best_cmfrec(planted, 30)
    print(f"cmfrec: {seconds:.2f} s, error {error:.1e}, {seconds / ours:.1f} times")


def python_loss():
    """Huber's loss written in Python beside the built-in one, on that same problem."""
    planted, times = make_low_rank((2000, 2000), 30, observed=0.15, random_state=0), []
    for loss in (manilr.losses.Huber(5.0), huber):
        seconds, result = timed(lambda loss=loss: manilr.complete(planted.data, 30, loss=loss), 4)
        print(f"{seconds:.3f} s, error {planted.error(result):.1e}")
        times.append(seconds)
    print(f"{times[1] / times[0]:.2f} times the built-in one")


def memory():
    """200,000 x 200,000 with 8 million entries at rank 5, on each manifold, data included."""
    for manifold in ("factored", "fixed-rank", "stiefel", "grassmann"):
        _, peak, printed = in_new_process(f"""
import manilr
planted = manilr.datasets.make_low_rank((200_000, 200_000), 5, observed=2e-4, random_state=0)
result = manilr.solve(manilr.Problem(planted.data), 5, manifold="{manifold}")
print(f"{{result.history[-1].time:.1f}} s, error {{planted.error(result):.1e}}", result.converged)
""")
        print(f"{manifold}: {peak / 1e9:.2f} GB, {printed}", flush=True)


def start_up():
    """A new process that imports manilr and solves a small problem, with each state of cache."""
    solve = """
import numpy as np, manilr
rng = np.random.default_rng(0)
data = rng.normal(size=(100, 3)) @ rng.normal(size=(3, 80))
assert manilr.complete(np.where(rng.random(data.shape) < 0.4, data, np.nan), 3).converged
"""
    with tempfile.TemporaryDirectory() as cache:
        cold, *warm = (in_new_process(solve, NUMBA_CACHE_DIR=cache)[0] for _ in range(7))
    imports = min(in_new_process("import numba, scipy.sparse, pymanopt")[0] for _ in range(6))
    print(f"cold {cold:.1f} s, warm {min(warm):.2f} s, the three imports {imports:.2f} s")
    print(f"{min(warm) / imports:.2f} times the imports")


def movielens():
    """MovieLens 100K, fold 1: offsets, rank 14, a nuclear penalty chosen on the training part."""
    from cmfrec import CMF

    warnings.filterwarnings("ignore", "The data cannot determine")  # some films are all held out
    train, test = (
        pd.read_csv(data_folder() / "ml-100k" / name, sep="\t", header=None).to_numpy()
        - [1, 1, 0, 0]
        for name in ("u1.base", "u1.test")
    )

    def fit(part, weight, **options):
        seen = manilr.observe_entries(*part[:, :3].T, (943, 1682))
        penalty = manilr.penalties.Nuclear(weight)
        return manilr.complete(seen, 14, penalty=penalty, offsets=True, **options)

    def rmse(predict, part):
        return np.sqrt(np.mean((np.clip(predict(*part[:, :2].T), 1, 5) - part[:, 2]) ** 2))

    def cross_validated(weight):
        folds = np.random.default_rng(0).integers(10, size=len(train))
        fits = ((fit(train[folds != k], weight, tol=1e-3), train[folds == k]) for k in range(10))
        return sum(rmse(result.predict, part) for result, part in fits)

    weight = min(range(10, 20), key=cross_validated)
    entries = scipy.sparse.coo_matrix((train[:, 2] * 1.0, train[:, :2].T), (943, 1682))
    peers = {"defaults": {}, "rank 14": {"k": 14, "lambda_": float(weight), "finalize_chol": False}}
    times = {}
    for name, settings in peers.items():
        times[name], model = timed(lambda s=settings: CMF(nthreads=THREADS, **s).fit(entries), 5)
        print(f"cmfrec, {name}: {times[name]:.3f} s, RMSE {rmse(model.predict, test):.4f}")
    for tol in (None, 1e-7, 1e-2):
        seconds, result = timed(lambda tol=tol: fit(train, weight, tol=tol), 10)
        ratios = ", ".join(f"{peer / seconds:.1f} times {name}" for name, peer in times.items())
        print(
            f"Nuclear({weight}), tol={tol}: {seconds:.3f} s, {len(result.history) - 1} steps, "
            f"RMSE {rmse(result.predict, test):.4f}; {ratios}"
        )


if __name__ == "__main__":
    main(one_pass, exact, python_loss, memory, start_up, movielens)
