import numpy as np
import pytest

import manilr
from manilr.datasets import make_low_rank
from manilr.penalties import Penalty


class RowRidges(Penalty):
    """A ridge of its own strength for each row of each factor."""

    def __init__(self, shape):
        rng = np.random.default_rng(0)
        self.weights = [rng.uniform(0.5, 5, (size, 1)) for size in shape]

    def value(self, left, right):
        return (np.sum(self.weights[0] * left**2) + np.sum(self.weights[1] * right**2)) / 2

    def gradient(self, left, right):
        return self.weights[0] * left, self.weights[1] * right

    def hessian(self, left, right, direction):
        return self.gradient(*direction)

    def factor_update(self, side, gram, product, step):
        systems = gram + step * self.weights[side][:, :, None] * np.eye(len(gram))
        return np.linalg.solve(systems, product[:, :, None])[:, :, 0]


@pytest.fixture(scope="module")
def problem():
    data = make_low_rank((30, 25), 2, observed=0.7, noise=0.1, random_state=0).data
    return manilr.Problem(data, penalty=RowRidges((30, 25)))


@pytest.mark.parametrize("solver", ["gauss-seidel", "sor"])
def test_a_penalty_may_bring_its_own_factor_update(problem, solver):
    swept = manilr.solve(problem, 2, solver=solver, tol=1e-7)
    assert swept.cost == pytest.approx(manilr.solve(problem, 2, solver="cg").cost, rel=1e-8)


def test_such_an_update_is_refused_where_the_left_factor_is_not_free(problem):
    with pytest.raises(ValueError, match="no factor update"):
        manilr.solve(problem, 2, solver="gauss-seidel", manifold="stiefel")
