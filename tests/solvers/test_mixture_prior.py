"""The mixture prior and its kernels, beside the textbook formulas in covariance form."""

import numpy as np
import pytest
from scipy import special, stats

from manilr.solvers.bayes import mixture
from manilr.solvers.bayes.mixture import MixturePrior


def planted(size, width, count=40):
    rng = np.random.default_rng(size)
    roots = rng.normal(size=(size, width, width + 2)) / np.sqrt(width)
    means = rng.normal(size=(size, width)) / 2
    prior = MixturePrior(rng.uniform(5, 10, size), means, roots @ roots.transpose(0, 2, 1))
    table = rng.normal(size=(count, width))
    table[rng.random(table.shape) < np.linspace(0, 1, count)[:, None]] = np.nan
    return prior, table


def conditionals(prior, row):
    """Each component's responsibility, mean and covariance."""
    seen, logs, means, covariances = ~np.isnan(row), np.log(prior.counts), [], []
    for k, (mean, covariance) in enumerate(zip(prior.means, prior.covariances, strict=True)):
        known = covariance[np.ix_(seen, seen)]
        slopes = np.linalg.solve(known, covariance[seen])
        means.append(mean + (row - mean)[seen] @ slopes)
        covariances.append(covariance - covariance[:, seen] @ slopes)
        logs[k] += (
            stats.multivariate_normal.logpdf(row[seen], mean[seen], known) if seen.any() else 0
        )
    return special.softmax(logs), np.array(means), np.array(covariances)


@pytest.mark.parametrize(("size", "width"), [(1, 1), (1, 6), (3, 2), (11, 7), (8, 40)])
def test_moments_and_a_turn_are_those_of_the_textbook(size, width, monkeypatch):
    monkeypatch.setattr(mixture, "_NEGLIGIBLE", 1e-30)
    monkeypatch.setattr(mixture, "_CHUNK", 500)
    prior, table = planted(size, width)
    shares, means, covariances = map(
        np.array, zip(*(conditionals(prior, x) for x in table), strict=True)
    )
    squares = covariances + means[..., None] * means[..., None, :]
    mean = np.einsum("ik,ikj->ij", shares, means)
    found = prior.moments(table)
    np.testing.assert_allclose(found[0], mean, atol=1e-4)
    np.testing.assert_allclose(
        found[1], np.einsum("ik,ikjj->ij", shares, squares) - mean**2, atol=1e-4
    )

    after, counts = prior.likeliest(table), shares.sum(axis=0)
    centres = np.einsum("ik,ikj->kj", shares / counts, means)
    scatter = (
        np.einsum("ik,ikjl->kjl", shares / counts, squares) - centres[..., None] * centres[:, None]
    )
    np.testing.assert_allclose(after.counts, counts, atol=1e-4)
    np.testing.assert_allclose(after.means, centres, atol=1e-4)
    np.testing.assert_allclose(after.covariances, scatter, atol=1e-4)


def test_draws_have_the_joint_moments():
    prior, row = planted(3, 4)[0], np.array([np.nan, 0.5, np.nan, np.nan])
    shares, means, covariances = conditionals(prior, row)
    drawn = prior.draw(np.tile(row, (40_000, 1)), None, np.random.default_rng(0))
    squares = np.tensordot(shares, covariances + means[..., None] * means[:, None], 1)
    np.testing.assert_allclose(drawn.mean(axis=0), shares @ means, atol=0.02)
    np.testing.assert_allclose(drawn.T @ drawn / len(drawn), squares, atol=0.04)


def test_indicators_are_drawn_as_often_as_they_occur_and_a_flag_by_bayes_rule():
    rng = np.random.default_rng(0)
    level, flag = rng.choice(3, 40_000, p=[0.5, 0.3, 0.2]), rng.random(40_000) < 0.2
    rows = np.column_stack([2 * flag + rng.normal(size=len(flag)), flag, level == 0, level == 1])
    discrete = np.array([-1, 1, 2, 2]), np.tile([0.0, 1.0], (4, 1))
    table = np.tile([1.5, np.nan, np.nan, np.nan], (len(rows), 1))
    drawn = MixturePrior.of_rows(rows).draw(table, discrete, rng)
    assert set(drawn[:, 1:].ravel()) == {0, 1} and drawn[:, 2:].sum(axis=1).max() == 1
    chance = special.expit(special.logit(0.2) + 2 * (1.5 - 1))
    np.testing.assert_allclose(drawn.mean(axis=0), [1.5, chance, 0.5, 0.3], atol=0.015)


def test_a_level_between_two_others_is_drawn_by_bayes_rule():
    rng, shares, centres = np.random.default_rng(0), np.array([0.5, 0.3, 0.2]), np.array([0, 3, -3])
    level = rng.choice(3, 40_000, p=shares)
    rows = np.column_stack([centres[level] + rng.normal(size=len(level)), level == 0, level == 1])
    discrete = np.array([-1, 1, 1]), np.tile([0.0, 1.0], (3, 1))
    drawn = MixturePrior.of_rows(rows).draw(
        np.tile([1, np.nan, np.nan], (20_000, 1)), discrete, rng
    )
    chances = special.softmax(np.log(shares) + stats.norm.logpdf(1, centres))
    np.testing.assert_allclose(drawn[:, 1:].mean(axis=0), chances[:2], atol=0.015)


def test_drawn_parameters_vary_as_estimates_do():
    prior, rng = planted(1, 3)[0], np.random.default_rng(0)
    drawn = [prior.perturbed(np.full((1, 3), 500), rng) for _ in range(1500)]
    variances = np.diag(truth := prior.covariances[0])
    np.testing.assert_allclose(
        np.var([x.means[0] for x in drawn], axis=0), variances / 500, rtol=0.15
    )
    wishart = (truth**2 + np.outer(variances, variances)) / 500
    np.testing.assert_allclose(
        np.var([x.covariances[0] for x in drawn], axis=0), wishart, rtol=0.15
    )
