"""Lara, Oviedo and Yuan's Tables 1 to 4.

A run stops at the error on the observed entries that the paper reached (1.25e-4 where it failed),
so that the sweeps can be compared, or after its 500 steps. A run that ends above twice the paper's
error is a miss, and is then repeated on ten other draws of the problem.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from unittest import mock

import numpy as np
import scipy.sparse
from papers_lara_published import TABLE1, TABLE2, TABLE3, TABLE4
from papers_tables import header, row

import manilr
from manilr.datasets import Planted
from manilr.papers import alm_gs, alm_sor, lmafit
from manilr.solvers.sweeps import Filled

SOLVED = 1.25e-4


@lru_cache(maxsize=1)
def planted(m, rank, share, seed):
    """Unlike `make_low_rank`, the paper does not top up a row that has too few entries."""
    rng = np.random.default_rng(seed)
    truth = manilr.LowRank(*rng.normal(size=(2, m, rank)))
    cells = np.divmod(np.sort(rng.choice(m * m, round(share * m * m), replace=False)), m)
    data = scipy.sparse.csr_array((truth.at(*cells), cells), (m, m))
    return Planted(data, truth, None), manilr.observe(data)


@dataclass(frozen=True)
class Trial:
    method: object
    problem: tuple
    start: int
    settings: dict
    published: tuple

    def run(self, seed=0, steps=500, cut=True):
        """The error on the observed entries, the sweeps with refused ones, and the whole error."""
        case, seen = planted(*self.problem, seed)
        scale, goal = manilr.Problem(seen).scale, min(self.published[0], SOLVED)
        with mock.patch.object(Filled, "times", new=counting(Filled.times)) as counted:
            result = self.method(
                seen,
                self.start,
                cut=cut,
                max_iter=steps,
                callback=lambda step: step.cost <= (goal * scale) ** 2 / 2,
                **self.settings,
            )
        misfit = seen.misfit(manilr.losses.Squared(), result.matrix.left, result.matrix.right)
        return math.sqrt(2 * misfit.value) / scale, counted.calls, case.error(result)

    def successes(self, **options):
        return sum(self.run(seed, **options)[0] <= 2 * self.published[0] for seed in range(1, 11))


def counting(function):
    def counted(*arguments):
        counted.calls += 1
        return function(*arguments)

    counted.calls = 0
    return counted


def _name(m, rank, share):
    return f"{m}, {rank}, {share:.0%}" + "*" * (share * m * m < rank * (2 * m - rank))


def _explain(misses):
    print()
    header("m, rank, seen", "Method, start", "Paper", "Ours", "500 steps", "3,000", "True rank")
    for trial, error in misses:
        held = replace(trial, start=trial.problem[1])
        counts = trial.successes(), trial.successes(steps=3000), held.successes(cut=False)
        method = f"`{trial.method.__name__}`, {trial.start}"
        row(_name(*trial.problem), method, float(trial.published[0]), error, *counts)


def _table(rows, *methods, rounded=math.floor):
    names = "Paper's error", "Error", "Paper's sweeps", "Sweeps", "All cells", "`complete`"
    header("m, rank, seen", "Method, start", *names)
    misses, solved = [], []
    for m, rank, share, mu, growth, *figures in rows:
        problem = m, rank, share
        case, seen = planted(*problem, 0)
        default = case.error(manilr.complete(seen, max_time=max(10, m / 50)))
        by_method = np.reshape(figures, (len(methods), -1, 2))
        for method, published in zip(methods, by_method, strict=True):
            settings = {} if method is lmafit else {"mu": mu, "growth": growth}
            for factor, paper in zip((1.25, 1.5), published, strict=False):
                trial = Trial(method, problem, rounded(factor * rank), settings, tuple(paper))
                error, sweeps, whole = trial.run()
                cells = paper[0], error, int(paper[1]), sweeps, whole, default
                row(_name(*problem), f"`{method.__name__}`, {trial.start}", *cells)
                solved.append((paper[0] <= SOLVED, error <= SOLVED))
                if error > 2 * paper[0]:
                    misses.append((trial, error))
    theirs, ours = np.sum(solved, axis=0)
    print(f"\nOf {len(solved)} runs, the paper solves {theirs} and the recipes {ours}.")
    if misses:
        _explain(misses)


def lara_table1():
    """Lara's Table 1. A star marks fewer entries than unknowns."""
    # It names no start, but ends at ranks 3 and 13 where the true ones are 2 and 10.
    _table(TABLE1, alm_sor, alm_gs, rounded=math.ceil)


def lara_table2():
    """Lara's Table 2."""
    _table(TABLE2, alm_sor, lmafit)


def lara_table3():
    """Lara's Table 3."""
    _table(TABLE3, alm_sor, lmafit)


def lara_table4():
    """Lara's Table 4, up to m = 2000."""
    _table(TABLE4[:8], alm_sor, alm_gs, lmafit)


def lara_table4_large():
    """Lara's Table 4 at m = 5000."""
    _table(TABLE4[8:], alm_sor, alm_gs, lmafit)
