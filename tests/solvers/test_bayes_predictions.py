"""The variances that the Bayes loop's rules get, against those of each cell on its own."""

from dataclasses import replace

import numpy as np
import pytest

import manilr
from manilr.kernels import systems
from manilr.solvers.bayes.gaussians import Gaussians
from manilr.solvers.bayes.noise import Noise
from manilr.solvers.bayes.posterior import Posterior
from manilr.solvers.bayes.predictions import with_predictions


@pytest.mark.parametrize(("rank", "offsets"), [(0, True), (3, True), (3, False)])
@pytest.mark.parametrize(("spread", "narrow"), [(0.3, True), (1e-4, False)])
def test_variances_keep_their_digits_in_single_precision(rank, offsets, spread, narrow):
    rng, shape, width = np.random.default_rng(0), (7, 5), rank + offsets
    sides = []
    for count in shape:
        means = rng.standard_normal((count, width), np.float32)
        roots = spread * rng.standard_normal((count, width, 2 * width), np.float32)
        side = Gaussians.around(means[:, :rank], means[:, -1] if offsets else None)
        sides.append(replace(side, covariances=systems.pack(roots @ roots.mT)))
    posterior = Posterior(*sides, Noise.evenly(1.0, shape), None)
    rule, pairs = with_predictions(lambda y, weights, mean, variance: variance, posterior)
    found = manilr.observe(np.ones(shape, np.float32)).as_matrix(rule, pairs)
    rows, columns = np.indices(shape).reshape(2, -1)
    np.testing.assert_allclose(found.ravel(), posterior.variance(rows, columns), 1e-4)
    assert (pairs[1][1].shape[1] == systems.packed_size(width + offsets)) == narrow
