"""Losses written in plain NumPy: compiled where they can be, and always taken as written."""

import pickle

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.sparse
from autograd.scipy.stats import norm
from scipy import special

import manilr
from manilr import losses
from manilr.losses.mixture import InliersAndOutliers
from manilr.observations.stored import Stored
from manilr.testing import check_loss

pytestmark = pytest.mark.filterwarnings("error")

PLANTED = manilr.datasets.make_low_rank((40, 30), 2, observed=0.6, noise=0.1, random_state=0)
RNG = np.random.default_rng(0)
P, Y = RNG.normal(size=(2, 50))
SHIFT = 0.0


def is_compiled(loss, target=Y):
    return loss.as_formula().evaluate(P, target, None) is not None


def fitted(loss):
    return manilr.solve(manilr.Problem(PLANTED.data, loss=loss), 2).matrix.toarray()


@pytest.mark.parametrize(
    "loss",
    [
        *(losses.registry[name]() for name in ("cauchy", "logistic", "poisson", "student-t")),
        losses.NegativeBinomial(),
        losses.Ordinal([0, 1, 2]),
        losses.OrdinalHinge([0, 1, 2]),
        InliersAndOutliers(0.1, 0.2, 0.0, 3.0),
    ],
    ids=lambda loss: type(loss).__name__,
)
def test_the_built_in_losses_are_compiled(loss):
    assert is_compiled(loss, RNG.integers(3, size=50).astype(float))


def with_where(p, y):
    return np.where(abs(p - y) < 0.1, (p - y) ** 2 / 2, 0.1 * np.sqrt((p - y) ** 2) - 0.005)


def in_place(p, y):
    p -= y
    out, far = p**2 / 2, np.abs(p) > 0.1
    out[far] = 0.1 * (np.abs(p[far]) - 0.05)
    return out


class OnlyAValue(losses.Loss):
    def value(self, prediction, target):
        return special.huber(0.1, prediction - target)


class NotTraceable(losses.Loss):
    def value(self, prediction, target):
        return special.huber(0.1, np.asarray(prediction) - target)


@pytest.mark.parametrize("loss", [with_where, in_place, OnlyAValue, NotTraceable])
def test_hubers_loss_in_plain_numpy_has_the_same_minimum(loss):
    assert is_compiled(losses.resolve(loss)) == (loss is not NotTraceable)
    np.testing.assert_allclose(fitted(loss), fitted(losses.Huber(0.1)), atol=1e-5)


def test_a_function_may_write_to_its_arguments():
    p, loss = P.copy(), losses.resolve(in_place)
    np.testing.assert_allclose(loss.slope(p, Y), np.clip(P - Y, -0.1, 0.1))
    np.testing.assert_array_equal(p, P)


def test_a_class_needs_only_its_value_and_a_subclass_can_build_on_it():
    class Doubled(OnlyAValue):
        def value(self, prediction, target):
            return super().value(2 * prediction, target)

    check_loss(Doubled)
    np.testing.assert_allclose(Doubled().slope(P, Y), 2 * np.clip(2 * P - Y, -0.1, 0.1))


def test_a_function_is_taken_as_it_is_at_each_solve(monkeypatch):
    problem = manilr.Problem(PLANTED.data, loss=lambda p, y: ((1 + SHIFT) * p - y) ** 2)
    first = manilr.solve(problem, 2).matrix.toarray()
    monkeypatch.setitem(globals(), "SHIFT", 1.0)
    np.testing.assert_allclose(manilr.solve(problem, 2).matrix.toarray(), first / 2, atol=1e-5)


def test_a_function_that_treats_a_trace_differently_is_not_compiled():
    def two_faced(p, y):
        return (p - y) ** 2 if type(p).__name__ == "Symbol" else (2 * p - y) ** 2

    assert not is_compiled(losses.resolve(two_faced))
    np.testing.assert_allclose(fitted(two_faced), fitted("squared") / 2, atol=1e-5)


def test_what_cannot_be_traced_runs_under_autograd():
    traced = losses.resolve(lambda p, y: -special.log_ndtr(anp.sign(y) * p))
    untraced = losses.resolve(lambda p, y: -norm.logcdf(anp.sign(y) * p))
    assert is_compiled(traced) and not is_compiled(untraced)
    for method in ("value", "slope", "curvature"):
        np.testing.assert_allclose(*(getattr(x, method)(P, Y) for x in (traced, untraced)), 1e-6)


def binomial(p, y, trials):
    return trials * np.logaddexp(0, p) - y * p


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("rank", "kind"), [(1, np.int8), (5, float), (70, np.int64)])
def test_the_sparse_pass_matches_plain_numpy(rank, kind, dtype):
    shape, count = (60, 1500), 6000
    rows = np.r_[np.full(2000, 7), RNG.integers(50, size=count - 2000)]  # one long, some empty
    columns, trials = RNG.integers(shape[1], size=count), RNG.integers(1, 9, count).astype(kind)
    values, weights = RNG.random(count).astype(dtype), RNG.uniform(0.5, 2, count)
    seen = manilr.observe_entries(
        rows, columns, values, shape, weights=weights, extras={"trials": trials}
    )
    left, right = (RNG.normal(0, rank**-0.25, (size, rank)).astype(dtype) for size in shape)
    misfit = seen.misfit(manilr.Problem(seen, loss=binomial).loss, left, right)
    p = np.einsum("ij,ij->i", left[rows], right[columns])
    slopes = scipy.sparse.coo_array(
        (weights * (trials * special.expit(p) - values), (rows, columns)), shape
    )
    rounding = 3e3 * float(np.finfo(dtype).eps)
    assert misfit.value == pytest.approx(weights @ binomial(p, values, trials), rounding)
    for found, expected in zip(misfit.gradient, (slopes @ right, slopes.T @ left), strict=False):
        np.testing.assert_allclose(found, expected, rounding, rounding)


def doubled(evaluate, prediction, target):
    values, slopes, _ = evaluate(prediction, target, None)
    return [2 * slopes], [values]


def test_compiled_work_can_be_sent_to_another_process():
    work = losses.Poisson().fused(doubled)
    work(P, Y)
    (slopes,), (total,) = pickle.loads(pickle.dumps(work))(P, Y)
    np.testing.assert_allclose(slopes, 2 * (np.exp(P) - Y))
    assert total == pytest.approx(np.sum(np.exp(P) - Y * P))


def test_a_large_problem_takes_sampled_steps_to_the_same_minimum(monkeypatch):
    truth = manilr.datasets.make_low_rank((400, 300), 9, random_state=0).data
    flags = 2 * truth / truth.std() + np.random.default_rng(0).logistic(size=truth.shape) > 0
    problem = manilr.Problem(flags, loss="logistic", penalty=manilr.penalties.Nuclear(3))
    passes, misfit = [], Stored.misfit
    monkeypatch.setattr(Stored, "misfit", lambda *x: passes.append(x[0].dtype) or misfit(*x))
    quick = manilr.solve(problem, 9)
    assert np.float32 in passes and len(passes) < 1.25 * len(quick.history) + 4
    monkeypatch.setattr(Stored, "sampled_line", lambda *_: None)
    monkeypatch.setattr(Stored, "in_single", lambda _: None)
    plain = manilr.solve(problem, 9)
    assert quick.converged and quick.cost == pytest.approx(plain.cost, rel=1e-9)
