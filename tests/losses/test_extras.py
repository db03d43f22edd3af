"""Extras reach the loss beside their own entries, whatever the storage."""

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.sparse
from autograd.scipy.stats import norm

import manilr
from manilr.penalties import Nuclear

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
LEFT, RIGHT = RNG.normal(size=(90, 2)), RNG.normal(size=(70, 2)) / 2**0.5
TRUTH = LEFT @ RIGHT.T
EXTRAS = {
    "row": RNG.uniform(1, 2, 70),
    "column": RNG.integers(1, 5, (90, 1)),
    "cell": RNG.random(TRUTH.shape) < 0.5,
}


def reads_all(p, y, row, column, cell, unrelated=0.0):
    return row * anp.where(cell, p - y, p - column) ** 2 + unrelated


def observed(kind, share, dtype):
    seen = np.random.default_rng(1).random(TRUTH.shape) < share
    data, cells = np.where(seen, TRUTH + 1, np.nan).astype(dtype), np.nonzero(seen)
    if kind == "array":
        return manilr.observe(data, extras=EXTRAS), seen
    if kind == "csr":
        extras = EXTRAS | {"cell": scipy.sparse.csr_matrix(EXTRAS["cell"])}
        return manilr.observe(scipy.sparse.csr_array((data[cells], cells)), extras=extras), seen
    order = np.random.default_rng(2).permutation(TRUTH.size)
    rows, cols = np.divmod(order, 70)
    extras = {name: np.broadcast_to(x, seen.shape)[rows, cols] for name, x in EXTRAS.items()}
    return manilr.observe_entries(rows, cols, data[rows, cols], extras=extras), seen


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("share", [0.3, 0.8, 1])
@pytest.mark.parametrize("kind", ["array", "csr", "entries"])
def test_each_entry_gets_its_own(kind, share, dtype):
    data, seen = observed(kind, share, dtype)
    loss = manilr.Problem(data, loss=reads_all).loss
    expected = reads_all(TRUTH, TRUTH + 1, **EXTRAS)[seen].sum()
    assert data.misfit(loss, LEFT, RIGHT).value == pytest.approx(expected, rel=1e-5)
    parts = sum(part.misfit(loss, LEFT, RIGHT).value for part in data.hold_out(0.3, 0))
    assert parts == pytest.approx(expected, rel=1e-5)


def tobit(prediction, target, limit):
    exact = (prediction - target) ** 2 / (2 * 0.2**2)
    return anp.where(target > limit, exact, -norm.logcdf((limit - prediction) / 0.2))


def censored(dtype=np.float64):
    rng = np.random.default_rng(3)
    limits = rng.normal(0, 0.5, TRUTH.shape)
    data = np.maximum(TRUTH + 0.2 * rng.normal(size=TRUTH.shape), limits).astype(dtype)
    data[rng.random(TRUTH.shape) < 0.3] = np.nan
    return data, np.where(np.isnan(data), np.nan, limits)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("solver", ["cg", "trust-regions"])
def test_tobit_with_a_limit_for_each_entry(solver, dtype):
    data, limits = censored(dtype)
    seen = manilr.observe(data, extras={"limit": limits})
    result = manilr.solve(manilr.Problem(seen, loss=tobit, penalty=Nuclear(3)), 2, solver=solver)
    blind = manilr.solve(manilr.Problem(data), 2)
    assert result.converged
    assert np.std(result.matrix - TRUTH) < 0.13 < 0.5 < np.std(blind.matrix - TRUTH)


@pytest.mark.parametrize("solver", ["auto", "cg"])
def test_tobit_in_the_bayes_loop(solver):
    data, limits = censored()
    result = manilr.complete(
        manilr.observe(data, extras={"limit": limits}), loss=tobit, solver=solver
    )
    found, std = result.predict(*np.indices(data.shape), return_std=True)
    assert result.rank == 2 and np.std(found - TRUTH) < 0.13
    assert 0.82 < np.mean(np.abs(found - TRUTH) < 1.645 * std) < 0.96


def test_new_rows_are_folded_in_with_their_own_extras():
    data, limits = censored()
    seen = manilr.observe(data, extras={"limit": limits})
    result = manilr.solve(manilr.Problem(seen, loss=tobit, penalty=Nuclear(3)), 2)
    again = manilr.fold_in(result, manilr.observe(data[:9], extras={"limit": limits[:9]}))
    np.testing.assert_allclose(again.matrix.toarray(), result.matrix.toarray()[:9], atol=1e-3)
    with pytest.raises(ValueError, match="limit"):
        manilr.fold_in(result, data[:9])


def test_a_kinked_function_reads_extras_in_the_alm_loop():
    gross = np.where(np.random.default_rng(4).random(TRUTH.shape) < 0.05, 9, 0)
    seen = manilr.observe(TRUTH + gross + EXTRAS["cell"], extras={"shift": EXTRAS["cell"]})
    result = manilr.solve(manilr.Problem(seen, loss=lambda p, y, shift: abs(p + shift - y)), 2)
    np.testing.assert_allclose(result.matrix, TRUTH, atol=1e-4)


def test_a_class_names_the_extras_that_it_reads():
    class Scaled(manilr.losses.Loss):
        extras = ("gain",)

        def value(self, prediction, target):
            return (target.extras["gain"] * prediction - target) ** 2 / 2

        def slope(self, prediction, target):
            return target.extras["gain"] * (target.extras["gain"] * prediction - target)

    gains = np.random.default_rng(5).uniform(1, 3, TRUTH.shape)
    seen = manilr.observe(gains * TRUTH, extras={"gain": gains})
    manilr.testing.check_loss(Scaled, targets=seen)
    result = manilr.solve(manilr.Problem(seen, loss=Scaled), 2, solver="trust-regions")
    np.testing.assert_allclose(result.matrix, TRUTH, atol=1e-6)
    with pytest.raises(ValueError, match="needs the extra 'gain'"):
        manilr.Problem(TRUTH, loss=Scaled)


@pytest.mark.parametrize(
    ("extras", "error", "message"),
    [
        ([1, 2], TypeError, "must be a dict"),
        ({"a b": 1}, ValueError, "named like an argument"),
        ({"limit": np.ones(90)}, ValueError, r"shape \(90,\).*\[:, None\]"),
        ({"limit": np.r_[1, np.nan, np.ones(68)]}, ValueError, r"missing in cell \(0, 1\)"),
        ({"limit": np.full(70, "x")}, ValueError, "not a real number"),
        ({"limits": 0.0}, ValueError, r"'limit'.*\['limits'\]"),
    ],
)
def test_bad_extras_are_named(extras, error, message):
    with pytest.raises(error, match=message):
        manilr.Problem(manilr.observe(TRUTH, extras=extras), loss=tobit)


def test_extras_that_the_loss_ignores_are_pointed_out():
    with pytest.warns(UserWarning, match="does not read.*exposure"):
        manilr.Problem(manilr.observe(np.eye(3), extras={"exposure": 2.0}), loss="poisson")


def test_the_default_loss_points_out_extras_too():
    seen = manilr.observe(TRUTH, extras={"exposure": np.ones_like(TRUTH)})
    with pytest.warns(UserWarning, match="does not read the extras"):
        manilr.Problem(seen)
