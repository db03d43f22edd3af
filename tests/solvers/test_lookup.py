"""A named manifold or solver is used or refused, and never ignored in silence."""

import pytest

import manilr
from manilr.datasets import make_low_rank
from manilr.manifolds import Factored, FixedRank, Grassmann, Stiefel
from manilr.solvers import ALM, GaussSeidel
from manilr.solvers.lookup import solver_for

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def planted():
    return make_low_rank((50, 40), 2, observed=0.9, outliers=0.05, random_state=0)


def counting(kind):
    class Counting(kind):
        retractions = 0

        def retraction(self, point, tangent_vector):
            Counting.retractions += 1
            return super().retraction(point, tangent_vector)

    return Counting


@pytest.mark.parametrize("solver", ["auto", ALM(), ALM], ids=["auto", "loop", "class"])
@pytest.mark.parametrize("kind", [Factored, FixedRank, Stiefel, Grassmann])
def test_solve_steps_on_a_named_manifold(planted, kind, solver):
    manifold = counting(kind)
    problem = manilr.Problem(planted.data, loss="l1")
    result = manilr.solve(problem, 2, manifold=manifold, solver=solver)
    assert manifold.retractions >= len(result.history) / 2
    assert planted.error(result) < 1e-5


def test_decompose_steps_on_a_named_manifold(planted):
    manifold = counting(Grassmann)
    result = manilr.decompose(planted.data, manifold=manifold)
    assert manifold.retractions >= len(result.history) / 2
    assert planted.error(result) < 1e-5


def test_auto_means_sweeps_only_on_the_plain_factors(planted):
    problem = manilr.Problem(planted.data, loss="l1")
    assert solver_for("auto", problem, Factored).inner == GaussSeidel()
    assert solver_for("auto", problem, Stiefel).inner.name == "cg"


@pytest.mark.parametrize("solver", ["sor", ALM("gauss-seidel")], ids=["sweep", "loop"])
def test_a_named_sweep_warns_where_it_cannot_use_the_manifold(planted, solver):
    problem = manilr.Problem(planted.data, loss="l1")
    manilr.solve(problem, 2, manifold="stiefel", solver=solver)
    with pytest.warns(UserWarning, match="the Grassmann manifold is not used"):
        result = manilr.solve(problem, 2, manifold="grassmann", solver=solver)
    assert planted.error(result) < 1e-5
