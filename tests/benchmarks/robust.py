"""`decompose`, beside pyrpca (inexact ALM), rpca (AccAltProj) and a fit told the outliers."""

import contextlib
import io
import tracemalloc
import warnings

import numpy as np
from timing import in_new_process, main, timed

import manilr
from manilr.datasets import make_low_rank


def convex(data, **options):
    from pyrpca import rpca_pcp_ialm

    return rpca_pcp_ialm(data, max(data.shape) ** -0.5, verbose=False, **options)[0]


def alternating_projections(data, rank):
    from rpca import RobustPCA

    # It centres the columns, which adds one to the rank that it has to find.
    model = RobustPCA(n_components=rank + 1, tol=1e-7, verbose=False)
    with contextlib.redirect_stdout(io.StringIO()):
        model.fit(data)
    return model.low_rank_ + model.mean_


def speed():
    """Robust PCA of full matrices, at the true rank."""
    cases = ((1000, 1000), 50, 0.05), ((1000, 1000), 10, 0.3), ((25_344, 200), 3, 0.05)
    for shape, rank, share in cases:
        planted = make_low_rank(shape, rank, outliers=share, random_state=0)
        data = planted.data
        ours, result = timed(lambda data=data, rank=rank: manilr.decompose(data, rank), 5)
        print(f"{shape}, rank {rank}, {share:.0%}: {ours:.3f} s, error {planted.error(result):.1e}")
        peers = {
            "pyrpca": lambda data=data: convex(data),
            "rpca": lambda data=data, rank=rank: alternating_projections(data, rank),
        }
        for name, peer in peers.items():
            seconds, matrix = timed(peer)
            error = planted.error(matrix)
            print(f"  {name}: {seconds:.1f} s, error {error:.1e}, {seconds / ours:.1f} times")


def gaps():
    """1000 x 1000 at rank 10, with 70 % missing and 10 % of the rest corrupted."""
    settings = {"observed": 0.3, "outliers": 0.1, "random_state": 0}
    for size in (1, 1e4):
        planted = make_low_rank((1000, 1000), 10, outlier_size=size, **settings)
        for bound in (10, 20):
            seconds, result = timed(lambda p=planted, b=bound: manilr.decompose(p.data, b))
            print(
                f"size {size:g}, bound {bound}: {seconds:.2f} s, error {planted.error(result):.1e}"
            )
        for noise in (0.01, 0.1):
            noisy = make_low_rank((1000, 1000), 10, outlier_size=size, noise=noise, **settings)
            told = manilr.complete(manilr.observe(noisy.data, noisy.outliers.toarray() == 0), 10)
            ratio = noisy.error(manilr.decompose(noisy.data, 20)) / noisy.error(told)
            print(f"size {size:g}, noise {noise}: {ratio:.3f} times the error of the informed fit")


def compressive():
    """200 x 200 at rank 5 plus 5 % outliers, from 0.75 mn random measurements."""
    planted = make_low_rank((200, 200), 5, outliers=0.05, random_state=0)
    operator = manilr.observations.random_projection((200, 200), 30_000, random_state=0)
    seen = manilr.observe_linear(operator, operator @ planted.data.ravel(), (200, 200))
    for rank in (5, "auto"):
        seconds, result = timed(lambda rank=rank: manilr.decompose(seen, rank))
        print(f"rank={rank}: {seconds:.2f} s, error {planted.error(result):.1e}")


def memory():
    """Peak memory, input included: on dense data, and on 10 million entries of 100,000 squared."""
    for noise, missing in ((0, 0), (0.1, 0), (0.1, 0.1)):
        data = make_low_rank((4000, 2000), 10, outliers=0.05, noise=noise, random_state=0).data
        data[np.random.default_rng(0).random(data.shape) < missing] = np.nan
        manilr.decompose(data[:99, :99].copy())  # loads the kernels
        tracemalloc.start()
        manilr.decompose(data)
        ratio = 1 + tracemalloc.get_traced_memory()[1] / data.nbytes
        tracemalloc.stop()
        print(f"noise {noise}, missing {missing}: {ratio:.2f} times the input", flush=True)
    _, peak, printed = in_new_process("""
import manilr
planted = manilr.datasets.make_low_rank(
    (100_000, 100_000), 5, observed=1e-3, outliers=0.05, random_state=0
)
result = manilr.decompose(planted.data, 5)
print(f"{result.history[-1].time:.1f} s, error {planted.error(result):.1e}", result.converged)
""")
    print(f"sparse: {peak / 1e9:.2f} GB, {printed}")


def success_map():
    """200 x 200: of 3 seeds, how many reach 1e-4, as decompose / the convex solver."""
    shares = 0.05, 0.1, 0.2, 0.3, 0.4, 0.5
    print("| Rank |", " | ".join(f"{share * 100:.0f} %" for share in shares), "|")
    warnings.simplefilter("ignore")
    for rank in (2, 10, 20, 30, 40, 60):
        cells = []
        for share in shares:
            cases = [
                make_low_rank((200, 200), rank, outliers=share, random_state=k) for k in range(3)
            ]
            ours = sum(case.error(manilr.decompose(case.data)) < 1e-4 for case in cases)
            theirs = sum(case.error(convex(case.data, rho=1.2)) < 1e-4 for case in cases)
            cells.append(f"{ours} / {theirs}")
        print(f"| {rank} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main(speed, gaps, compressive, memory, success_map)
