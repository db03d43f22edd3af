"""Each loss against its textbook formula, and each proximal operator against a search."""

import numpy as np
import pytest
import scipy.special
import scipy.stats

from manilr import losses

RNG = np.random.default_rng(0)
P, Y = RNG.normal(size=50), RNG.integers(0, 2, 50).astype(float)


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        (losses.Squared(), (P - Y) ** 2 / 2),
        (losses.Huber(0.5), scipy.special.huber(0.5, P - Y)),
        (losses.Cauchy(1.0), -scipy.stats.cauchy.logpdf(Y, P) / 2 - np.log(np.pi) / 2),
        (losses.Logistic(), -scipy.stats.bernoulli.logpmf(Y, scipy.special.expit(P))),
        (losses.Poisson(), -scipy.stats.poisson.logpmf(Y, np.exp(P))),
        (losses.OrdinalHinge([0, 1]), np.maximum(0, 1 - (2 * Y - 1) * P) ** 2 / 2),
    ],
    ids=lambda x: type(x).__name__,
)
def test_values(loss, expected):
    np.testing.assert_allclose(loss(P, Y), expected, atol=1e-12)


@pytest.mark.parametrize("loss", [losses.L1(), losses.L1(0.4), losses.Quantile(0.2)], ids=repr)
def test_prox_minimises_its_objective(loss):
    grid = np.linspace(-4, 4, 8001)
    best = grid[np.argmin(0.7 * loss.value(grid) + (grid - P[:, None]) ** 2 / 2, axis=1)]
    np.testing.assert_allclose(loss.prox(P, 0.7), best, atol=1e-3)


def test_thresholds_stay_ordered_whatever_the_parameters():
    loss = losses.OrdinalHinge([1, 2, 3, 4, 5]).with_parameters(np.array([3.0, -2.0, 0.0, 1.0]))
    assert np.all(np.diff(loss.thresholds) > 0)
    assert loss.predict(np.array([-9.0, 5.0, 7.5, 9.0])).tolist() == [1, 2, 4, 5]
