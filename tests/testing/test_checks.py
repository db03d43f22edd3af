"""The built-in parts pass the checks, and each planted mistake is named."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest

from manilr import losses, manifolds, solvers
from manilr.manifolds import Vector
from manilr.solvers import lookup
from manilr.testing import check_loss, check_manifold, check_solver


def broken(kind, **methods):
    return type(f"Broken{kind.__name__}", (kind,), methods)


def failures(check, part, **options):
    """The properties that the check says do not hold."""
    with pytest.raises(AssertionError) as caught:
        check(part, **options)
    return [line[2:].split(": ")[0] for line in str(caught.value).splitlines()[1:]]


@pytest.mark.parametrize(
    "loss",
    [*losses.registry.names(), losses.L1(0.3), losses.Quantile(0.9), lambda p, y: anp.cosh(p - y)],
)
def test_built_in_losses_pass(loss):
    check_loss(loss)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("loss", ["huber", "cauchy", "l1"])
def test_losses_pass_on_targets_of_any_scale(loss, scale):
    check_loss(loss, targets=scale * np.random.default_rng(0).standard_normal((30, 20)))


@pytest.mark.parametrize(("shape", "rank"), [((9, 7), 3), ((5, 8), 1), ((6, 6), 4)])
@pytest.mark.parametrize("manifold", manifolds.registry.names())
def test_built_in_manifolds_pass(manifold, shape, rank):
    check_manifold(manifold, shape=shape, rank=rank)


@pytest.mark.parametrize("solver", [*lookup.registry.names(), pymanopt.optimizers.TrustRegions()])
def test_built_in_solvers_pass(solver):
    check_solver(solver)


def in_place(self, prediction, target):
    prediction -= target
    return prediction


def without_gradient(self, prediction, target, weights):
    value, slope, gradient = losses.OrdinalHinge.evaluate(self, prediction, target, weights)
    return value, slope, 0 * gradient


@pytest.mark.parametrize(
    ("loss", "named"),
    [
        (broken(losses.Poisson, slope=lambda _, p, y: np.exp(p) - 1.01 * y), "slope is the"),
        (broken(losses.Poisson, curvature=lambda _, p, y: 1 + 0 * p), "curvature is the"),
        (broken(losses.Poisson, value=lambda _, p, y: np.sum(p)), "value gives one finite"),
        (broken(losses.Poisson, value=lambda _, p, y: np.log(p)), "value gives one finite"),
        (broken(losses.Squared, slope=lambda _, p, y: (p - y) / len(p)), "slope treats each"),
        (broken(losses.Squared, slope=in_place), "slope leaves its arguments"),
        (broken(losses.Squared, prepare=lambda *_: None), "prepare accepts"),
        (broken(losses.Cauchy, cap=1.0), "a loss with a cap"),
        (broken(losses.OrdinalHinge, evaluate=without_gradient), "evaluate gives the weighted"),
        (broken(losses.L21, prox=lambda _, v, t: np.maximum(v - 1.1 * t, 0)), "prox(v, step)"),
        (broken(losses.L21, prox=lambda _, v, t: 0 * v), "prox(v, step)"),
        (broken(losses.L21, clipping=lambda _, t: (1, 0, 2 * t)), "clipping describes"),
        (lambda p, y: np.where(p > y, 1.0, 2.0), "prepare accepts"),
    ],
)
@pytest.mark.filterwarnings("ignore:Output seems independent")
def test_a_mistake_in_a_loss_is_named(loss, named):
    assert failures(check_loss, loss)[0].startswith(named)


def test_a_wrong_slope_is_shown_beside_the_right_one():
    loss = broken(losses.Poisson, value=lambda _, p, y: 3 * p, slope=lambda _, p, y: 2 + 0 * p)
    with pytest.raises(AssertionError, match=r"is 2, and finite differences give 3$"):
        check_loss(loss)


def test_targets_that_a_loss_refuses_are_reported():
    with pytest.raises(AssertionError, match="needs counts"):
        check_loss("poisson", targets=[-1, 2])


def retract(self, point, vector):
    return manifolds.Stiefel.retraction(self, point, vector)


def flat_hessian(self, point, gradient, hessian, vector):
    return self.euclidean_to_riemannian_gradient(point, hessian)


@pytest.mark.parametrize(
    ("method", "mistake", "named"),
    [
        ("retraction", lambda m, x, v: retract(m, x, 1.01 * v), "retraction sets off"),
        ("retraction", lambda m, x, v: Vector(x) + v, "retraction stays on the manifold"),
        ("projection", lambda m, x, v: 2 * Vector(v), "projection leaves a tangent"),
        ("projection", lambda m, x, v: tuple(v), "projection gives vectors that add"),
        ("inner_product", lambda m, x, v, w: -1.0, "inner_product is symmetric"),
        ("lower", lambda m, x, v: v, "lower is the adjoint"),
        ("transport", lambda m, x, y, v: v, "transport gives a tangent"),
        ("factors", lambda m, x: x[::-1], "it has a point"),
        ("euclidean_to_riemannian_gradient", manifolds.Stiefel.projection, "the Riemannian gra"),
        ("euclidean_to_riemannian_hessian", flat_hessian, "the Riemannian Hessian includes"),
        (
            "euclidean_to_riemannian_hessian",
            lambda m, x, g, h, v: v,
            "the Riemannian Hessian gives the",
        ),
    ],
)
def test_a_mistake_in_a_manifold_is_named(method, mistake, named):
    found = failures(check_manifold, broken(manifolds.Stiefel, **{method: mistake}))
    assert any(claim.startswith(named) for claim in found), found


def stepping(length):
    def iterate(self, at, here, rounding):
        while True:
            here = at(here.manifold.retraction(here.point, length(self, here)))
            yield here

    return broken(solvers.RiemannianSolver, iterate=iterate)


def remembering(solver, here):
    solver.calls = getattr(solver, "calls", 0) + 1
    return -0.5 * (1 + 0.1 * np.sin(solver.calls)) * here.eased_gradient


@pytest.mark.parametrize(
    ("step", "named"),
    [
        (lambda _, here: 0.5 * here.eased_gradient, "its first steps lower the cost"),
        (lambda _, here: -1e-4 * here.eased_gradient, "it completes a matrix on the factored"),
        (remembering, "it keeps nothing from one run"),
        (lambda _, here: here.no_such_thing, "its first steps lower the cost"),
    ],
)
def test_a_mistake_in_a_solver_is_named(step, named):
    assert failures(check_solver, stepping(step))[0].startswith(named)


def test_an_absolute_tolerance_in_a_solver_is_named():
    def iterate(self, at, start, rounding):
        if start.gradient_norm > 1e-6 or start.cost > 1e-12:
            yield from solvers.ConjugateGradient.iterate(self, at, start, rounding)

    found = failures(check_solver, broken(solvers.ConjugateGradient, iterate=iterate))
    assert "it converges on data that is scaled by 1e-08" in found
