"""A whole cost of a subspace alone, on the Grassmann manifold."""

import autograd.numpy as anp
import numpy as np
import pytest

import manilr

DATA = np.random.default_rng(0).standard_normal((12, 9))
SQUARES = DATA @ DATA.T, DATA.T @ DATA


@pytest.mark.parametrize("solver", ["cg", "trust-regions", "lbfgs", "gauss-newton"])
@pytest.mark.parametrize(("side", "shape"), [(0, (12, 9)), (1, (12, 9)), (0, (12, 12))])
def test_a_trace_finds_the_leading_eigenvectors(side, shape, solver):
    def cost(*pair):
        return -anp.trace(pair[side].T @ SQUARES[side] @ pair[side])

    problem = manilr.Problem.from_cost(cost, shape)
    result = manilr.solve(problem, 3, manifold="grassmann", solver=solver)
    values, vectors = np.linalg.eigh(SQUARES[side])
    basis = (result.factors.left, result.factors.right)[side]
    assert result.converged
    assert result.cost == pytest.approx(-values[-3:].sum(), rel=1e-10)
    assert basis @ basis.T == pytest.approx(vectors[:, -3:] @ vectors[:, -3:].T, abs=1e-6)


@pytest.mark.parametrize(
    "cost",
    [
        lambda left, right: anp.sum(left**4),
        lambda left, right: 1e9 + anp.sum((DATA.T @ left) ** 2) + anp.sum((DATA @ right) ** 2),
    ],
    ids=["basis", "both"],
)
def test_a_cost_that_sees_more_is_refused(cost):
    with pytest.raises(ValueError, match="depends on the factors"):
        manilr.solve(manilr.Problem.from_cost(cost, DATA.shape), 3, manifold="grassmann")
