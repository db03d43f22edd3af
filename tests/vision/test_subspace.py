import numpy as np

from manilr.vision.subspace import robust_fit, weighted_fit


def test_weighted_fit_agrees_with_lapack():
    rng = np.random.default_rng(0)
    design, targets, weights = (
        rng.normal(size=(30, 4)),
        rng.normal(size=(30, 7)),
        rng.random((30, 7)),
    )
    expected = [
        np.linalg.lstsq(design * root[:, None], target * root)[0]
        for target, root in zip(targets.T, np.sqrt(weights.T), strict=True)
    ]
    np.testing.assert_allclose(weighted_fit(design, targets, weights).T, expected, atol=1e-5)


def test_robust_fit_outlasts_two_fifths_wrong_on_one_side():
    rng = np.random.default_rng(0)
    design, truth = rng.uniform(0.5, 1, (100, 1)), rng.random((1, 50))
    targets = design @ truth
    targets[:40] += rng.uniform(0.2, 1, (40, 50))
    np.testing.assert_allclose(
        robust_fit(design, targets, np.ones((100, 50)), 0.005), truth, atol=1e-3
    )
