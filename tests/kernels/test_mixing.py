import numpy as np
import pytest
import scipy.sparse

from manilr.kernels import mixing


@pytest.mark.parametrize("relaxation", [1.0, 1.9])
def test_a_sweep_is_that_of_plain_numpy(relaxation):
    rng = np.random.default_rng(0)
    cost = np.triu(rng.standard_normal((12, 12)) * (rng.random((12, 12)) < 0.5), 1)
    cost[3] = cost[:, 3] = 0  # a node with no edges stays where it is
    cost += cost.T
    start = rng.standard_normal((12, 5))
    start /= np.linalg.norm(start, axis=1, keepdims=True)
    wanted, found, matrix = start.copy(), start.copy(), scipy.sparse.csr_array(cost)
    for row in np.flatnonzero(cost.any(axis=1)):
        pull = -cost[row] @ wanted
        wanted[row] += relaxation * (pull / np.linalg.norm(pull) - wanted[row])
        wanted[row] /= np.linalg.norm(wanted[row])
    indices = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
    decrease, _ = mixing.sweep(*indices, matrix.data, found, relaxation)
    assert found == pytest.approx(wanted)
    assert 0 < decrease == pytest.approx(np.vdot(cost, start @ start.T - wanted @ wanted.T) / 2)
