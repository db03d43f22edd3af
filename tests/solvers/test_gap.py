import copy
import gc
import pickle
import weakref

import numpy as np
import pytest
from references import nuclear_norm, three_operator_splitting, with_gaps
from scipy.special import expit

import manilr
from manilr.constraints import Bounds
from manilr.datasets import make_low_rank
from manilr.penalties import L1, Frobenius, NonNegative, Nuclear, Ridge, Smooth

pytestmark = pytest.mark.filterwarnings("ignore:The solve did not converge")

SHAPE = 40, 30
DATA = with_gaps(make_low_rank(SHAPE, 3, observed=0.6, noise=0.3, random_state=0))
COUNTS = np.round(np.exp(DATA / 2))
PROBLEMS = {
    "plain": {"observations": DATA, "penalty": Nuclear(4)},
    "tiny": {"observations": 1e-6 * DATA, "penalty": Nuclear(4e-6)},
    "huge": {"observations": 1e6 * DATA, "penalty": Nuclear(4e6)},
    "ridge": {"observations": DATA, "penalty": [Ridge(2, factor="left"), Ridge(8, factor="right")]},
    "offsets": {"observations": DATA + 5, "penalty": Nuclear(4), "offsets": True},
    "sum": {
        "observations": DATA,
        "penalty": [Nuclear(4), Smooth(0.2, factor="both"), Frobenius(0.1)],
    },
    "logistic": {"observations": expit(DATA), "loss": "logistic", "penalty": Nuclear(1)},
    "poisson": {"observations": COUNTS, "loss": "poisson", "penalty": Nuclear(8)},
    "bounds": {"observations": DATA, "penalty": Nuclear(4), "constraints": Bounds(-2, 2)},
    "sparse": {"observations": DATA, "penalty": [Nuclear(4), L1(0.1, factor="product")]},
    "l1": {"observations": DATA, "loss": "l1", "penalty": Nuclear(6)},
    "l1, offsets": {"observations": DATA, "loss": "l1", "penalty": Nuclear(6), "offsets": True},
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_gap_vanishes_at_the_optimum_and_bounds_the_distance_elsewhere(name):
    problem = manilr.Problem(**PROBLEMS[name])
    best = manilr.solve(problem, 20)
    assert 0 <= best.gap < (1e-3 if "l1" in name else 2e-5) * abs(best.cost)
    for short in manilr.solve(problem, 1, max_iter=100), manilr.solve(problem, 12, max_iter=2):
        assert short.gap >= short.cost - best.cost - 1e-6 * abs(best.cost)


def test_it_bounds_the_distance_from_an_independent_optimum_closely():
    x = three_operator_splitting(lambda x: np.nan_to_num(x - DATA), 1, 4, SHAPE, steps=300)
    optimum = np.nansum((x - DATA) ** 2) / 2 + 4 * nuclear_norm(x)
    problem = manilr.Problem(**PROBLEMS["plain"])
    for steps in 1, 4, 8:
        result = manilr.solve(problem, 3, max_iter=steps)
        slope = np.nan_to_num(result.matrix.toarray() - DATA)
        dual = slope * min(4 / np.linalg.norm(slope, 2), 1)
        fenchel = result.cost + np.nansum(dual * DATA + dual**2 / 2)
        assert result.cost - optimum <= fenchel <= result.gap * (1 + 1e-9) <= 2 * fenchel


def test_a_matrix_that_the_penalty_removes_has_no_gap():
    result = manilr.complete(DATA, 3, penalty=Nuclear(1000))
    assert result.rank == 0
    assert result.gap < 1e-9 * result.cost


class Unknown(manilr.losses.Huber):
    """Its parent is convex, which says nothing of it."""


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"loss": "cauchy", "penalty": Nuclear(4)},
        {"loss": Unknown(), "penalty": Nuclear(4)},
        {"penalty": [Nuclear(4), NonNegative()]},
        {"penalty": [Nuclear(4), Frobenius(barrier=1)]},
    ],
)
def test_there_is_none_where_the_problem_is_not_known_to_be_convex(options):
    assert manilr.solve(manilr.Problem(DATA, **options), 2, max_iter=2).gap is None


def test_copies_hold_the_number_and_not_the_data():
    seen = manilr.observe(DATA)
    result, alive = manilr.solve(manilr.Problem(seen, penalty=Nuclear(4)), 1), weakref.ref(seen)
    del seen
    stored = pickle.dumps(result)
    gc.collect()
    assert alive() is None
    assert pickle.loads(stored).gap == copy.deepcopy(result).gap == result.gap > 1


def test_new_rows_do_not_inherit_it():
    assert manilr.fold_in(manilr.complete(DATA, 3, penalty=Nuclear(4)), DATA[:3]).gap is None


def test_data_that_has_changed_gives_no_wrong_gap():
    data = np.nan_to_num(DATA)
    result = manilr.solve(manilr.Problem(data, penalty=Nuclear(4)), 1)
    data *= 2
    with pytest.warns(UserWarning, match="changed since the solve"):
        assert result.gap is None
