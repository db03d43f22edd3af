"""Lara, Oviedo and Yuan's Tables 1 to 4.

A run stops at the training error that the paper reached (1.25e-4 where it failed), so that the
sweeps can be compared, or after its 500 steps. A cell holds the error on
the observed entries, which is the paper's measure, and then the number of sweeps.
"""

import math
from unittest import mock

import numpy as np
from papers_tables import header, row, text

import manilr
from manilr.datasets import make_low_rank
from manilr.papers import alm_gs, alm_sor, lmafit
from manilr.solvers.sweeps import Filled

# Each row: m, rank, share seen, mu, rho, and the paper's ALM-SOR error and sweeps for each start.
# fmt: off
TABLE1 = [
    (10, 2, .15, 100, 1.5, .14, 79), (10, 2, .25, 100, 1.5, 1.2e-4, 323),
    (10, 2, .35, 100, 1.5, 1.2e-4, 41), (10, 2, .55, 100, 1.5, .36, 111),
    (100, 10, .15, 100, 1.5, .37, 104), (100, 10, .25, 100, 1.5, .85, 63),
    (100, 10, .35, 100, 1.5, 1.2e-4, 153), (100, 10, .55, 100, 1.5, 1e-4, 28),
    (1000, 30, .15, 100, 1.5, 1.1e-4, 52), (1000, 30, .25, 100, 1.5, 9.4e-5, 23),
    (1000, 30, .35, 100, 1.5, 6.2e-5, 18), (1000, 30, .55, 100, 1.5, 6.8e-5, 12),
    (1000, 15, .04, 100, 1.5, 4.5e-4, 500), (1000, 15, .1, 100, 1.5, 1e-4, 42),
    (2000, 15, .1, 100, 1.5, 9.9e-5, 38), (2000, 15, .15, 100, 1.5, 1.2e-4, 21),
]
TABLE2 = [
    (100, 2, .04, 12, 2, .38, 96, .39, 130), (100, 2, .08, 12, 2, .59, 52, 1.2e-4, 339),
    (100, 2, .15, 100, 4, .62, 24, 1.2e-4, 67), (100, 2, .3, 100, 10, .59, 13, 9.9e-5, 25),
    (100, 10, .2, 100, 10, .2, 140, .85, 65), (100, 10, .25, 1000, 1.5, 1.2e-4, 410, 1.2e-4, 282),
    (100, 10, .3, 1000, 1.5, 1.2e-4, 149, 1.2e-4, 190),
    (100, 10, .4, 1000, 1.5, 1.1e-4, 76, 1.2e-4, 78),
    (100, 20, .35, 100, 10, .84, 65, .76, 66), (100, 20, .4, 100, 1.5, .019, 500, 1.2e-4, 139),
    (100, 20, .5, 100, 1.5, 1.2e-4, 89, 1.1e-4, 99),
    (100, 20, .55, 500, 1.5, 1.1e-4, 74, 1.1e-4, 84),
]
TABLE3 = [
    (500, 10, .04, 12, 1.01, .51, 77, .051, 500), (500, 10, .08, 5, 1.2, 1.2e-4, 97, 1.2e-4, 125),
    (500, 10, .15, 5, 1.2, 1.2e-4, 33, 8.7e-5, 48), (500, 10, .3, 5, 2.7, 6.9e-5, 18, 5.1e-5, 18),
    (500, 50, .2, 10, 1.1, 1.2e-4, 165, .8, 74), (500, 50, .25, 15, 1.2, 1.2e-4, 118, .068, 93),
    (500, 50, .3, 10, 1.4, 1.2e-4, 59, 1e-4, 85), (500, 50, .4, 10, 2, 1.2e-4, 28, 1.1e-4, 40),
    (500, 100, .35, 100, 1.1, 1.2e-4, 165, .032, 500), (500, 100, .4, 300, 3, .022, 257, .29, 239),
    (500, 100, .5, 300, 1.5, 1.1e-4, 97, 1.1e-4, 105),
    (500, 100, .55, 300, 1.1, 1e-4, 55, 1.2e-4, 96),
]
TABLE4 = [
    (1000, 25, .15, 100, 1.5, 1.2e-4, 35, 1e-4, 36),
    (1000, 25, .25, 100, 1.5, 2.5e-5, 22, 1e-4, 22),
    (1000, 25, .35, 100, 1.5, 4.2e-5, 19, 4.6e-5, 19),
    (1000, 25, .55, 100, 1.5, 3.2e-5, 12, 4.9e-5, 12),
    (2000, 30, .15, 100, 1.5, 1.1e-4, 25, 5.9e-5, 27),
    (2000, 30, .25, 100, 1.5, 4.1e-5, 12, 4.1e-5, 18),
    (2000, 30, .35, 100, 1.5, 6.2e-5, 15, 7.3e-5, 15),
    (2000, 30, .55, 1000, 10, 6.7e-5, 10, 7.1e-5, 14),
    (5000, 50, .15, 1000, 10, 9.5e-5, 18, 9.2e-5, 19),
    (5000, 50, .25, 1000, 1.2, 6.7e-5, 19, 1.1e-4, 25),
    (5000, 50, .35, 1000, 1.2, 5.6e-5, 13, 6.6e-5, 13),
    (5000, 50, .55, 1000, 1.2, 4.8e-5, 9, 2.9e-5, 13),
]
# fmt: on


def _run(method, seen, start, goal, **settings):
    """The result, and its cell. A sweep that is refused counts too."""
    scale, loss = manilr.Problem(seen).scale, manilr.losses.Squared()
    with mock.patch.object(Filled, "times", new=counting(Filled.times)) as counted:
        result = method(
            seen,
            start,
            max_iter=500,
            callback=lambda step: step.cost <= (goal * scale) ** 2 / 2,
            **settings,
        )
    misfit = seen.misfit(loss, result.matrix.left, result.matrix.right).value
    return result, text([math.sqrt(2 * misfit) / scale, counted.calls])


def counting(function):
    def counted(*arguments):
        counted.calls += 1
        return function(*arguments)

    counted.calls = 0
    return counted


def _table(rows, *others):
    names = [f"`{method.__name__}`" for method in (alm_sor, *others)]
    header("m, rank, seen", "Start", "Paper's SOR", *names, "`alm_sor`, all cells", "`complete`")
    for m, rank, share, mu, growth, *published in rows:
        planted = make_low_rank((m, m), rank, observed=share, random_state=0)
        seen = manilr.observe(planted.data)
        thin = "*" * (share * m * m < rank * (2 * m - rank))
        default = planted.error(manilr.complete(seen, max_time=10))
        for factor, (error, sweeps) in zip(
            (1.25, 1.5), np.reshape(published, (-1, 2)), strict=False
        ):
            start, goal = int(factor * rank), min(float(error), 1.25e-4)
            result, cell = _run(alm_sor, seen, start, goal, mu=mu, growth=growth)
            settings = {lmafit: {}, alm_gs: {"mu": mu, "growth": growth}}
            cells = [_run(other, seen, start, goal, **settings[other])[1] for other in others]
            case, paper = f"{m}, {rank}, {share:.0%}{thin}", text([float(error), int(sweeps)])
            row(case, start, paper, cell, *cells, planted.error(result), default)


def lara_table1():
    """Lara's Table 1. A star marks fewer entries than unknowns."""
    _table(TABLE1, alm_gs)


def lara_table2():
    """Lara's Table 2."""
    _table(TABLE2, lmafit)


def lara_table3():
    """Lara's Table 3."""
    _table(TABLE3, lmafit)


def lara_table4():
    """Lara's Table 4, up to m = 2000."""
    _table(TABLE4[:8], alm_gs, lmafit)


def lara_table4_large():
    """Lara's Table 4 at m = 5000."""
    _table(TABLE4[8:], alm_gs, lmafit)
