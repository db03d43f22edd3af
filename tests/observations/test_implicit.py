"""Weak zeros must give what the same zeros give when they are written out with their weights."""

import numpy as np
import pytest
import scipy.sparse

import manilr
from manilr import Problem, observe, observe_entries, solve
from manilr.losses import Squared
from manilr.penalties import NonNegative, Nuclear, Ridge
from manilr.penalties.weighted import WeightedRidge
from manilr.problems.estimate import Estimate
from manilr.problems.terms import Terms
from manilr.solvers.alternating import Alternating, solved_rows
from manilr.solvers.base import Run

SHAPE, WEAK = (40, 30), 0.1
rng = np.random.default_rng(0)
CLICKED = rng.random(SHAPE) < 0.05 + 0.5 * (np.arange(40)[:, None] % 3 == np.arange(30) % 3)
CLICKED[7] = False
WEIGHTS = np.where(CLICKED, rng.uniform(0.05, 2, SHAPE), WEAK)
VALUES = CLICKED * rng.uniform(0.5, 1.5, SHAPE)
ROWS, COLS = np.nonzero(CLICKED)
WRITTEN_OUT = observe(VALUES, weights=WEIGHTS)
IMPLICIT = observe(scipy.sparse.csr_array(VALUES), weights=WEIGHTS, unobserved=WEAK)
FORMS = {
    "sparse": IMPLICIT,
    "array": observe(np.where(CLICKED, VALUES, np.nan), weights=WEIGHTS, unobserved=WEAK),
    "each entry twice": observe_entries(
        *(np.tile(x, 2) for x in (ROWS, COLS, VALUES[CLICKED])),
        SHAPE,
        weights=np.tile(WEIGHTS[CLICKED] / 2, 2),
        unobserved=WEAK,
    ),
}


def pair(rank, seed):
    return tuple(np.random.default_rng([seed, k]).normal(size=(k, rank)) for k in SHAPE)


@pytest.mark.parametrize("form", FORMS)
def test_every_reduction_is_that_of_the_zeros_written_out(form):
    def reductions(data):
        here, move = data.misfit(Squared(), *pair(3, 0)), pair(3, 1)
        yield here.value, data.norm, data.total, *data.totals, *here.gradient
        yield *here.products(*move), *here.curvature_products(*move), *data.products(*move, 1)
        yield from (here.hessian(*move, np.empty(0), linearised) for linearised in (False, True))
        yield data.line(pair(3, 0), move, False)

    for found, wanted in zip(reductions(FORMS[form]), reductions(WRITTEN_OUT), strict=True):
        for a, b in zip(found, wanted, strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        *(({}, {"solver": name}) for name in ("cg", "lbfgs", "trust-regions", "gauss-newton")),
        *(({}, {"solver": name}) for name in ("gauss-seidel", "sor")),
        *(({}, {"manifold": name}) for name in ("fixed-rank", "stiefel", "grassmann")),
        ({"offsets": True}, {}),
        ({"penalty": None}, {"solver": "gauss-newton"}),
        ({"penalty": [Ridge(0.5), NonNegative()]}, {}),
    ],
)
def test_any_solver_and_manifold_finds_the_same_minimum(terms, options):
    terms = {"penalty": Nuclear(0.5)} | terms
    found = solve(Problem(IMPLICIT, **terms), 3, **options)
    wanted = solve(Problem(WRITTEN_OUT, **terms), 3)
    assert found.cost == pytest.approx(wanted.cost, rel=1e-4)


def test_a_rank_search_reaches_the_convex_optimum():
    found, wanted = (solve(Problem(x, penalty=Nuclear(2.5))) for x in (IMPLICIT, WRITTEN_OUT))
    assert found.cost == pytest.approx(wanted.cost, rel=1e-5) and found.gap < 1e-2 * found.cost


@pytest.mark.parametrize("features", [None, np.eye(3)[np.arange(30) % 3]])
@pytest.mark.parametrize("form", ["sparse", "each entry twice"])
def test_alternating_finds_the_minimum_that_trust_regions_do(form, features):
    penalty = WeightedRidge(0.05, IMPLICIT.totals, (None, features))
    manilr.testing.check_penalty(penalty, shape=SHAPE)
    wanted = solve(Problem(WRITTEN_OUT, penalty=penalty), 3, solver="trust-regions")
    problem = Terms(FORMS[form], Squared(), penalty)
    found = Alternating().minimise(problem, Estimate(*pair(3, 0)), Run(tol=1e-5))
    assert found.cost == pytest.approx(wanted.cost, rel=1e-6)
    assert np.all(np.diff([step.cost for step in found.monitor.steps]) < 1e-9)


@pytest.mark.parametrize("rank", [1, 16, 21])
def test_rows_are_solved_as_their_normal_equations_say(rank):
    means, right = pair(rank, 0)
    ridges = 0.05 * WEIGHTS.sum(axis=1)
    grams = np.einsum("ij,ja,jb->iab", WEIGHTS, right, right) + ridges[:, None, None] * np.eye(rank)
    wanted = np.linalg.solve(
        grams, ((WEIGHTS * VALUES) @ right + ridges[:, None] * means)[..., None]
    )
    np.testing.assert_allclose(solved_rows(IMPLICIT, right, 0.05, means), wanted[..., 0], atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"solver": "cg"}, {"penalty": Nuclear(1), "rank": 3}])
def test_complete_ranks_the_planted_groups_first_and_folds_rows_in(options):
    result = manilr.complete(IMPLICIT, **options)
    scores = result.matrix.toarray()
    best = np.where(CLICKED, -np.inf, scores).argmax(axis=1)
    assert np.mean(best % 3 == np.arange(40) % 3) > 0.75
    np.testing.assert_allclose(manilr.fold_in(result, IMPLICIT).matrix, scores, atol=0.06)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Problem(IMPLICIT, loss="logistic"), "Logistic would have to visit every cell"),
        (lambda: Problem(IMPLICIT, loss=lambda p, y: (p - y) ** 4), "squared loss"),
        (lambda: manilr.decompose(IMPLICIT), "squared loss"),
        (lambda: manilr.decompose(IMPLICIT, loss="squared"), "no outliers"),
        (lambda: manilr.complete(IMPLICIT, offsets=True), "Name a penalty"),
        (lambda: manilr.complete(IMPLICIT, solver=manilr.solvers.VariationalBayes()), "no model"),
        (lambda: manilr.fold_in(manilr.complete(IMPLICIT), VALUES), "give the new rows the same"),
        (lambda: observe(VALUES, unobserved=-1), "unobserved must be"),
        (lambda: observe(VALUES, extras={"a": VALUES}, unobserved=1), "extras"),
    ],
)
def test_what_cannot_work_says_why(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_an_array_of_zeros_and_ones_gets_a_warning():
    with pytest.warns(UserWarning, match="zeros are observed too"):
        observe(CLICKED.astype(float), unobserved=WEAK)
