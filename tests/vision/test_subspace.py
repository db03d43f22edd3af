import numpy as np
import pytest

from manilr.vision.subspace import inlier_weights, robust_fit


def plain_fit(design, target, known, noise):
    weights = known * 1.0
    for turn in range(11):
        fit = np.linalg.lstsq(design * weights[:, None] ** 0.5, target * weights**0.5)[0]
        sizes = np.abs(target - design @ fit) + noise
        weights = known / sizes
        if turn >= 4:
            weights = known * inlier_weights(sizes, 2 * known.sum() / weights.sum())
    return fit


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_robust_fit_agrees_with_lapack(dtype):
    rng = np.random.default_rng(0)
    design, known = rng.normal(size=(50, 4)).astype(dtype), rng.random((50, 7)) > 0.2
    targets = (design @ rng.normal(size=(4, 7)) + 0.1 * rng.standard_cauchy((50, 7))).astype(dtype)
    expected = [plain_fit(design, *pair, 0.05) for pair in zip(targets.T, known.T, strict=True)]
    np.testing.assert_allclose(robust_fit(design, targets, known, 0.05).T, expected, atol=1e-4)


def test_robust_fit_outlasts_two_fifths_wrong_on_one_side():
    rng = np.random.default_rng(0)
    design, truth = rng.uniform(0.5, 1, (100, 1)), rng.random((1, 50))
    targets = design @ truth
    targets[:40] += rng.uniform(0.2, 1, (40, 50))
    np.testing.assert_allclose(
        robust_fit(design, targets, np.ones((100, 50)), 0.005), truth, atol=1e-3
    )


def test_a_target_at_its_ceiling_is_only_a_bound():
    rng = np.random.default_rng(0)
    design, truth = rng.uniform(0.1, 1, (400, 2)), rng.uniform(1, 1.3, (2, 20))
    targets = np.minimum(design @ truth, 1)
    assert np.mean(targets == 1) > 0.7
    fit = robust_fit(design, targets, np.ones(targets.shape), ceilings=1.0)
    np.testing.assert_allclose(fit, truth, atol=0.01)
