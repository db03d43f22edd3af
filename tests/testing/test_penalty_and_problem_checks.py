import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from references import label, with_gaps

import manilr
from manilr import penalties
from manilr.constraints import Bounds, Equal
from manilr.penalties import L1, FactorTerm, Frobenius, Nuclear, Penalty, Ridge, Smooth
from manilr.testing import check_penalty, check_problem

DATA = with_gaps(
    manilr.datasets.make_low_rank((14, 11), 2, observed=0.8, noise=0.3, random_state=0)
)


class Quartic(Penalty):
    def value(self, left, right):
        return np.sum(left**4) / 4 + np.sum(right**2) / 2

    def gradient(self, left, right):
        return left**3, right

    def hessian(self, left, right, direction):
        return 3 * left**2 * direction[0], direction[1]


class Ball(FactorTerm):
    def value(self, x):
        return 0.0

    def prox(self, v, step):
        return v / np.maximum(np.linalg.norm(v, axis=1, keepdims=True), 1)


def broken(base, **members):
    return type("Broken", (base,), members)()


WRONG_HESSIAN = broken(Quartic, hessian=lambda self, x, y, d: (2 * x**2 * d[0], d[1]))


@pytest.mark.parametrize(
    "penalty",
    [
        *("nuclear", "frobenius", "ridge", "l1", "non-negative", "smooth"),
        Frobenius(1, barrier=0.5),
        Smooth(3, factor="both", order=2),
        Smooth(graph=np.ones((12, 12)), order=3),
        L1(factor="product"),
        penalties.resolve([Nuclear(), Smooth(), Ridge()]),
        [Quartic(), Ball(), lambda left, right: -anp.sum(anp.log(left))],
    ],
    ids=label,
)
def test_sound_penalties_pass(penalty):
    check_penalty(penalty)


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (broken(Quartic, gradient=lambda self, x, y: (x**3, 2 * y)), "in the right factor"),
        (broken(Quartic, gradient=lambda self, x, y: (x**3, y.T)), "shapes of the factors"),
        (WRONG_HESSIAN, "hessian is the derivative"),
        (broken(Quartic, invariant=True), "as invariant = True says"),
        (broken(Quartic, metric=lambda self, x, y: (-np.eye(3), np.eye(3))), "eigenvalue -1"),
        (broken(L1, prox=lambda self, v, step: v - np.clip(v, -1, 1)), "minimises"),
        (broken(Ridge, prox=lambda self, v, step: v / (1 + 2 * step)), "minimises"),
        (broken(Ball, prox=lambda self, v, step: v / max(np.abs(v).max(), 1)), "minimises"),
        (broken(Ball, prox=lambda self, v, step: np.clip(v, -1, 1, out=v)), "v has changed"),
    ],
)
def test_a_broken_penalty_fails_on_its_fault(penalty, message):
    with pytest.raises(AssertionError, match=message):
        check_penalty(penalty)


@pytest.mark.parametrize("manifold", ["factored", "fixed-rank", "stiefel", "grassmann"])
@pytest.mark.parametrize(
    ("scale", "options"),
    [
        (1e-6, {"penalty": [Nuclear(1e-6), Smooth()], "offsets": True}),
        (1e6, {"loss": "l1", "constraints": Bounds(0)}),
        (1, {"loss": "cauchy", "penalty": Frobenius()}),
    ],
)
def test_sound_problems_pass(manifold, scale, options):
    check_problem(manilr.Problem(scale * DATA, **options), manifold=manifold)


class Flat(manilr.losses.Loss):
    def value(self, prediction, target):
        return np.hypot(1, prediction - target)

    def slope(self, prediction, target):
        return (prediction - target) / np.hypot(1, prediction - target)

    def curvature(self, prediction, target):
        return np.ones_like(prediction)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": WRONG_HESSIAN}, "the Hessian is the derivative"),
        ({"loss": Flat()}, "the Hessian is the derivative"),
        ({"constraints": Equal(lambda x: x)}, "constraints are sound"),
    ],
)
def test_a_broken_problem_fails_on_its_fault(options, message):
    with pytest.raises(AssertionError, match=message):
        check_problem(manilr.Problem(DATA, **options))


@pytest.mark.parametrize(
    ("gradient", "hessian", "message"),
    [(2, 2, None), (2, None, None), (1, 2, "the gradient is"), (2, 1, "the Hessian is")],
)
def test_a_pymanopt_problem_with_derivatives_by_hand(gradient, hessian, message):
    sphere, a = pymanopt.manifolds.Sphere(6), np.diag(np.arange(6.0))
    function = pymanopt.function.numpy(sphere)
    problem = pymanopt.Problem(
        sphere,
        function(lambda x: x @ a @ x),
        euclidean_gradient=function(lambda x: gradient * a @ x),
        euclidean_hessian=hessian and function(lambda x, v: hessian * a @ v),
    )
    np.random.seed(0)  # noqa: NPY002 (pymanopt draws from the global state)
    if message is None:
        return check_problem(problem)
    with pytest.raises(AssertionError, match=message):
        check_problem(problem)
