"""Liu et al.'s Tables 1 and 2, and their Figure 4."""

import numpy as np
from papers_tables import header, row, text
from sklearn.utils.extmath import randomized_svd

import manilr
from manilr.papers import slrf_almm, slrf_pfm

# By size and number of iterations: the paper's errors of the low-rank part for PFM and ALMM, PFM's
# violation of the constraint, and the mu that this implies, as a share of m. Its text gives 0.5 for
# every row, but the violation is in proportion to 1 / mu, and in four rows it is ten times as high.
PUBLISHED = {
    200: {300: (1.9e-4, 1.7e-4, 5.3e-4, 0.5), 80: (1.8e-4, 1.1e-4, 5.1e-4, 0.5)},
    400: {300: (4.9e-5, 3.8e-5, 1.3e-4, 0.5), 80: (4.7e-5, 7.0e-5, 1.3e-4, 0.5)},
    800: {300: (1.2e-5, 7.0e-6, 3.3e-5, 0.5), 80: (1.2e-4, 7.6e-5, 3.3e-4, 0.05)},
    1000: {300: (7.7e-6, 7.0e-6, 2.1e-5, 0.5), 80: (7.3e-5, 4.5e-5, 2.1e-4, 0.05)},
    2000: {300: (1.8e-5, 1.5e-5, 5.3e-5, 0.05)},
    3000: {300: (8.8e-6, 5.4e-6, 1.9e-5, 0.05)},
}


def planted(m, rank, share):
    rng = np.random.default_rng(0)
    low_rank = rng.normal(size=(m, rank)) @ rng.normal(size=(rank, m))
    return low_rank, rng.normal(size=(m, m)) * (rng.random((m, m)) < share)


def as_printed(data, start, mu, steps):
    """Algorithm 2 with its misprint: Y in place of Y / mu in the updates of L and R."""
    right, (errors, y), weight = start.right, np.zeros((2, *data.shape)), 10 / len(data) ** 0.5

    def ridge(target, other):
        return target @ other @ np.linalg.inv(np.eye(start.rank) / mu + other.T @ other)

    for _ in range(steps):
        left = ridge(target := data - errors - y, right)
        right = ridge(target.T, left)
        residual = data - left @ right.T
        errors = residual - y / mu - np.clip(residual - y / mu, -weight / mu, weight / mu)
        y -= 0.01 * (residual - errors)
    return left @ right.T


def _tables(*sizes):
    names = (
        "`slrf_pfm`, `slrf_almm`, as printed",
        "Violation: paper, ours",
        "With defaults",
        "`decompose`",
    )
    header("m, rank", "Iterations", "mu", "Paper", *names)
    for m in sizes:
        rank = 250 if m == 3000 else m // 20
        truth, outliers = planted(m, rank, 0.05)
        data = truth + outliers

        def errors(*results, truth=truth):
            matrices = (getattr(x, "matrix", x) for x in results)
            return text(np.linalg.norm(x - truth) / np.linalg.norm(truth) for x in matrices)

        plain = errors(slrf_pfm(data, rank), slrf_almm(data, rank)), errors(manilr.decompose(data))
        u, s, vt = randomized_svd(data, rank, random_state=0)
        for steps, (*paper, violation, share) in PUBLISHED[m].items():
            start, mu = manilr.LowRank(u * s**0.5, vt.T * s**0.5), share * m
            settings = {"mu": mu, "max_iter": steps, "init": start}
            pfm = slrf_pfm(data, rank, **settings)
            almm = slrf_almm(data, rank, dual_step=0.01 / mu, **settings)
            ours = np.linalg.norm(data - pfm.matrix - pfm.outliers) / np.linalg.norm(data)
            printed = as_printed(data, start, mu, steps)
            figures = text(paper), errors(pfm, almm, printed), text([violation, ours])
            row(f"{m}, {rank}", steps, f"m / {1 / share:.0f}", *figures, *plain)


def liu_tables():
    """Liu's Tables 1 and 2: relative error of the low-rank part."""
    _tables(200, 400, 800, 1000)


def liu_tables_large():
    """The last two rows of Liu's Table 1."""
    _tables(2000, 3000)


def liu_map():
    """Liu's Figure 4: the largest % of outliers, in steps of 5, recovered to 1e-3 at m = 100."""
    ranks = 1, 5, 10, 15, 20, 25, 30
    header("Rank", *ranks)
    for method in (slrf_pfm, slrf_almm, manilr.decompose):

        def recovers(rank, percent, method=method):
            parts = np.array(planted(100, rank, percent / 100))
            result = method(parts.sum(axis=0), rank, max_iter=300)
            error = np.linalg.norm([result.matrix.toarray(), result.outliers] - parts)
            return error <= 1e-3 * (np.linalg.norm(parts) + 1)

        first_failures = (
            next((p for p in range(5, 31, 5) if not recovers(r, p)), 35) for r in ranks
        )
        row(f"`{method.__name__}`", *(percent - 5 for percent in first_failures))
