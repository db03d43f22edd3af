"""The priors in time, against dense Gaussian algebra and planted series."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from scipy.signal import lfilter

from manilr.kernels import systems
from manilr.solvers.base import Run
from manilr.solvers.bayes.gaussians import Gaussians
from manilr.solvers.bayes.series.autoregression import Autoregression
from manilr.solvers.bayes.series.cycle import Cycle
from manilr.solvers.bayes.series.drift import Drift
from manilr.solvers.bayes.series.dynamics import Dynamics, first_guess
from manilr.solvers.bayes.series.loop import SeriesLoop
from manilr.solvers.bayes.series.period import find_period
from manilr.solvers.bayes.series.smoothing import Smoother
from manilr.solvers.bayes.series.timeline import Timeline, usual_step

RNG = np.random.default_rng(0)
# With a repeated time, times between nodes, a bridged stretch, and a lone row in a run of its own.
STEPS = np.array([0, 1, 2, 2, 3.4, 4, 5.5, 9, 10, 11, 5000, 9000, 9001, 9002.3, 9004])
LINE = Timeline.of(STEPS)
ROWS = Autoregression(RNG.normal(0, 0.3, (2, 4)), np.array([[1, 0.3], [0.3, 0.5]]), np.eye(4) + 0.2)
MODEL = Dynamics(
    Gaussians.around(RNG.normal(size=(3, 2)), None),
    np.array([0.01, 0.1, 0.3]),
    ROWS,
    Drift(np.array([0.9, 0.5, 0.99]), np.array([0.3, 0.2, 0.1])),
    Cycle(4.0, RNG.normal(size=(4, 3))),
)
TABLE = np.where(RNG.random((len(STEPS), 3)) < 0.4, np.nan, RNG.normal(size=(len(STEPS), 3)))
RUNS = np.diff([*np.flatnonzero(LINE.ages == 0), len(LINE.ages)])


def prior_of_the_nodes():
    """Each node is a linear map of the shocks so far."""
    runs = []
    for length in RUNS:
        maps = np.eye(2 * length)
        for k in range(4, 2 * length, 2):
            maps[k : k + 2] += ROWS.transition @ maps[k - 4 : k]
        shocks = scipy.linalg.block_diag(ROWS.start, *[ROWS.innovation] * (length - 2))
        runs.append(maps @ shocks @ maps.T)
    return scipy.linalg.block_diag(*runs)


def holes_given_the_rest(model=MODEL):
    mixing = np.kron(LINE.between.toarray(), model.columns.means)
    cells = mixing @ prior_of_the_nodes() @ mixing.T + np.diag(np.tile(model.noise, len(STEPS)))
    for j, (memory, size) in enumerate(zip(*vars(model.drift).values(), strict=True)):
        own = scipy.linalg.block_diag(
            *(scipy.linalg.toeplitz(memory ** np.arange(n)) for n in RUNS)
        )
        cells[j::3, j::3] += size * LINE.nearest @ own @ LINE.nearest.T
    holes, mean = np.isnan(TABLE).ravel(), model.cycle.at(STEPS).ravel()
    weights = np.linalg.solve(cells[~holes][:, ~holes], cells[~holes][:, holes]).T
    rest = cells[holes][:, holes] - weights @ cells[~holes][:, holes]
    return mean[holes] + weights @ (TABLE.ravel() - mean)[~holes], rest


def test_the_chain_has_the_dense_covariances():
    roots = RNG.normal(size=(len(STEPS), 2, 2))
    precisions, seeing = (
        roots @ roots.transpose(0, 2, 1),
        np.kron(LINE.between.toarray(), np.eye(2)),
    )
    whole = seeing.T @ scipy.linalg.block_diag(*precisions) @ seeing
    whole = np.linalg.inv(np.linalg.inv(prior_of_the_nodes()) + whole)
    chain = ROWS.given(LINE, systems.pack(precisions))
    rows, scatter = chain.covariances()
    wanted = [own @ whole @ own.T for own in np.split(seeing, len(STEPS))]
    np.testing.assert_allclose(systems.unpack(rows), wanted, atol=1e-10)
    windows = [slice(2 * k - 4, 2 * k + 2) for k in np.flatnonzero(LINE.ages >= 2)]
    np.testing.assert_allclose(scatter, sum(whole[at, at] for at in windows), atol=1e-10)
    assert chain.log_determinant == pytest.approx(-np.linalg.slogdet(whole)[1])


def test_means_and_draws_are_those_of_the_dense_gaussian():
    (mean, covariance), holes = holes_given_the_rest(), np.isnan(TABLE)
    smoother, rng = Smoother(MODEL, ~holes, STEPS), np.random.default_rng(1)
    np.testing.assert_allclose(smoother.means(TABLE)[holes], mean, atol=1e-3)
    draws = np.array([smoother.draw(TABLE, MODEL.columns, rng)[holes] for _ in range(200)])
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    np.testing.assert_allclose(whitened @ whitened.T / 200, np.eye(len(mean)), atol=0.35)
    assert np.mean(whitened**2) == pytest.approx(1, abs=0.07)


def test_variances_are_exact_without_drift():
    model = replace(MODEL, drift=Drift(np.zeros(3), np.full(3, 1e-12)))
    found = Smoother(model, ~np.isnan(TABLE), STEPS).variances()[np.isnan(TABLE)]
    np.testing.assert_allclose(found, np.diag(holes_given_the_rest(model)[1]), rtol=1e-6)


def test_the_loop_learns_a_planted_oscillation_and_each_columns_drift():
    rng, count = np.random.default_rng(0), 3000
    factor = lfilter([0.2], [1, -1.6, 0.8], rng.normal(size=count))
    drift = lfilter([0.1], [1, -0.95], rng.normal(size=(count, 8)), axis=0)
    table = rng.normal(np.outer(factor, rng.uniform(0.7, 1.3, 8)) + drift, 0.2)
    table[rng.random(table.shape) < 0.2], steps = np.nan, np.arange(float(count))
    loop = SeriesLoop(table, steps, None, first_guess(table, steps, None, 1))
    assert loop.run(Run(tol=1e-5)).converged
    np.testing.assert_allclose(loop.model.rows.transition, [[-0.8, 1.6]], atol=0.06)
    np.testing.assert_allclose(loop.model.drift.memories, 0.95, atol=0.03)
    np.testing.assert_allclose(loop.model.noise, 0.04, rtol=0.25)


def wandering(count, width, seed):
    return lfilter(
        [0.3], [1, -0.95], np.random.default_rng(seed).normal(size=(count, width)), axis=0
    )


@pytest.mark.parametrize("width", [1, 6])
@pytest.mark.parametrize(
    ("period", "count"),
    [(7, 200), (12, 120), (24, 500), (288, 2000), (52.18, 1500), (365.25, 2200)],
)
def test_a_period_is_found_although_a_harmonic_is_stronger(period, count, width):
    steps = np.arange(float(count))
    angles = 2 * np.pi * steps[:, None] / period + np.arange(width)
    table = wandering(count, width, 0) + 3 * np.sin(angles) + 4 * np.sin(2 * angles)
    kept = np.random.default_rng(0).random(count) < 0.85
    assert find_period(table[kept], steps[kept]) == pytest.approx(
        period, abs=0.1 * period**2 / count
    )


def test_no_period_is_found_where_there_is_none():
    noises = [
        wandering(n, width, seed) for n in (40, 1000) for width in (1, 5) for seed in range(5)
    ]
    for table in (*noises, *(np.cumsum(x, axis=0) for x in noises), *map(np.diff, noises[5:10])):
        assert find_period(table, np.arange(float(len(table)))) is None


def test_the_step_of_months_and_of_a_series_that_skips_beats():
    months = np.arange("2000-01", "2020-01", dtype="M8[M]").astype("M8[D]").astype(float)
    assert not Timeline.of(months / usual_step(months)).fractions.any()
    assert usual_step(np.flatnonzero(RNG.random(500) < 0.5) * 60.0) == 60
