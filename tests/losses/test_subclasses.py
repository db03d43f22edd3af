"""A subclass is taken at its word, and what it leaves out is found by differences."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import manilr
from manilr import losses
from manilr.testing import check_loss

PLANTED = manilr.datasets.make_low_rank((40, 30), 2, observed=0.7, random_state=0)
SEEN = manilr.observe(PLANTED.data)
EXACT = manilr.solve(manilr.Problem(SEEN), 2).matrix.toarray()


class Doubling:
    """The same loss of twice the prediction, so the best matrix is half as large."""

    def value(self, prediction, target):
        return super().value(2 * prediction, target)

    def slope(self, prediction, target):
        return 2 * super().slope(2 * prediction, target)


@pytest.mark.parametrize("parent", [losses.Squared, losses.Huber, losses.Cauchy])
def test_a_smooth_subclass_is_minimised_as_written(parent):
    loss = type("Doubled", (Doubling, parent), {})
    check_loss(loss)
    result = manilr.solve(manilr.Problem(SEEN, loss=loss), 2, solver="trust-regions")
    np.testing.assert_allclose(result.matrix.toarray(), EXACT / 2, atol=1e-5)


@pytest.mark.parametrize("parent", ["ordinal", "ordinal-hinge", "student-t", "negative-binomial"])
def test_a_subclass_does_not_inherit_derivatives_in_the_parameters(parent):
    check_loss(type("Doubled", (Doubling, losses.registry[parent]), {}), targets=[0, 1, 2, 3])


@pytest.mark.parametrize("parent", [losses.L1, losses.Quantile])
def test_a_proximal_subclass_is_minimised_as_written(parent):
    class Shifted(parent):
        def value(self, residual):
            return super().value(residual - 1)

        def prox(self, v, step):
            return 1 + super().prox(v - 1, step)

    check_loss(Shifted)
    result = manilr.solve(manilr.Problem(EXACT + 1, loss=Shifted), 2)
    np.testing.assert_allclose(result.matrix.toarray(), EXACT, atol=1e-4)


def test_a_value_without_its_slope_gets_a_warning_and_is_still_fitted():
    doubled = type("Doubled", (losses.Squared,), {"value": lambda _, p, y: (p - y) ** 2})
    with pytest.warns(UserWarning, match=r"slope from Squared.*Override both"):
        problem = manilr.Problem(SEEN, loss=doubled)
    np.testing.assert_allclose(manilr.solve(problem, 2).matrix.toarray(), EXACT, atol=1e-4)
    raised = type("Raised", (losses.Squared,), {"value": lambda _, p, y: (p - y) ** 2 / 2 + 1})
    assert manilr.solve(manilr.Problem(SEEN, loss=raised), 2).cost == pytest.approx(SEEN.count)


def test_a_subclass_of_the_squared_loss_is_prepared():
    class Picky(losses.Squared):
        def prepare(self, data):
            raise ValueError("not this data")

    with pytest.raises(ValueError, match="not this data"):
        manilr.Problem(SEEN, loss=Picky)


def test_a_subclass_that_keeps_the_formula_keeps_the_fused_kernel():
    assert type("Renamed", (losses.Huber,), {"predict": abs})(2.0).cap == 2


@dataclass(frozen=True)
class Gaussian(losses.Loss):
    log_noise: float = 0.0

    def value(self, prediction, target):
        return (prediction - target) ** 2 / 2 * np.exp(-2 * self.log_noise) + self.log_noise

    def slope(self, prediction, target):
        return (prediction - target) * np.exp(-2 * self.log_noise)

    @property
    def parameters(self):
        return np.array([self.log_noise])

    def with_parameters(self, parameters):
        return replace(self, log_noise=float(parameters[0]))


@pytest.mark.parametrize("solver", ["cg", "trust-regions"])
def test_parameters_need_no_derivatives(solver):
    check_loss(Gaussian)
    data = EXACT + 0.3 * np.random.default_rng(0).normal(size=EXACT.shape)
    result = manilr.solve(manilr.Problem(data, loss=Gaussian), 2, solver=solver)
    left_over = np.linalg.svd(data, compute_uv=False)[2:]
    assert result.converged
    assert np.exp(2 * result.loss.log_noise) == pytest.approx(
        left_over @ left_over / data.size, rel=1e-4
    )


@pytest.mark.parametrize("name", ["l1", "quantile", "equality"])
def test_the_built_in_losses_keep_their_fused_kernel(name):
    loss, v = manilr.losses.resolve(name), np.linspace(-3, 3, 13)
    slope, low, high = loss.clipping(0.7)
    np.testing.assert_allclose(v - loss.prox(v, 0.7), np.clip(slope * v, low, high))
