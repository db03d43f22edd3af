"""Every kind of storage, and so every sparse kernel, against the same dense NumPy formulas."""

import numpy as np
import pytest
import scipy.sparse

import manilr
from manilr.kernels.threads import using_threads
from manilr.losses import L1, L21, Cauchy, Huber, Quantile, Squared

SHAPE = 37, 230


def build(storage, weighted, dtype=np.float64, shape=SHAPE):
    rng = np.random.default_rng(0)
    values = rng.standard_normal(shape).astype(dtype)
    mask = rng.random(shape) < {"sparse": 0.4, "gaps": 0.8, "full": 2, "linear": 0.4}[storage]
    weights = rng.uniform(0.5, 2, shape).astype(dtype) if weighted else None
    if storage == "linear":
        picker = scipy.sparse.eye_array(mask.size, format="csr")[np.flatnonzero(mask)]
        own = weights[mask] if weighted else None
        seen = manilr.observe_linear(picker, values[mask], shape, weights=own)
    else:
        seen = manilr.observe(np.where(mask, values, np.nan), weights=weights)
    return seen, values, mask * (weights if weighted else 1.0)


def factors(rank, dtype=np.float64, seed=1, shape=SHAPE):
    rng = np.random.default_rng(seed)
    return tuple((rng.standard_normal((size, rank)) / rank**0.25).astype(dtype) for size in shape)


def close(actual, expected, dtype=np.float64):
    tolerance = 3e3 * np.finfo(dtype).eps * np.abs(expected).max()
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rank", [1, 4, 5, 9, 13, 17, 25, 33, 41, 49, 65, 100])
def test_every_panel_width(rank, dtype):
    seen, values, weights = build("sparse", True, dtype)
    left, right = factors(rank, dtype)
    slopes = weights * (left @ right.T - values)
    misfit = seen.misfit(Squared(), left, right)
    close(misfit.gradient[0], slopes @ right, dtype)
    close(misfit.gradient[1], slopes.T @ left, dtype)
    close(misfit.products(None, right)[0], slopes @ right, dtype)
    close(misfit.products(left, None)[1], slopes.T @ left, dtype)
    assert misfit.gradient[0].dtype == dtype


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("storage", ["sparse", "gaps", "full", "linear"])
class TestEveryStorage:
    @pytest.mark.parametrize("loss", [Squared(), Huber(0.7), Cauchy(0.7)], ids=repr)
    def test_misfit(self, storage, weighted, loss):
        seen, values, weights = build(storage, weighted)
        (left, right), (d_left, d_right) = factors(3), factors(3, seed=2)
        p = left @ right.T
        slopes = weights * loss.slope(p, values)
        change = weights * loss.curvature(p, values) * (d_left @ right.T + left @ d_right.T)
        misfit = seen.misfit(loss, left, right)
        close(misfit.value, np.sum(weights * loss.value(p, values)))
        close(misfit.gradient[0], slopes @ right)
        close(misfit.gradient[1], slopes.T @ left)
        close(misfit.products(d_left, d_right)[1], slopes.T @ d_left)
        first, second, _ = misfit.hessian(d_left, d_right, np.empty(0))
        close(first, change @ right + slopes @ d_right)
        close(second, change.T @ left + slopes.T @ d_left)

    def test_line(self, storage, weighted):
        seen, values, weights = build(storage, weighted)
        (left, right), (d_left, d_right) = pairs = factors(3), factors(3, seed=2)
        e, a, b = left @ right.T - values, d_left @ right.T + left @ d_right.T, d_left @ d_right.T
        expected = [np.sum(weights * x) for x in (e * a, e * b, a * a, a * b, b * b)]
        close(seen.line(*pairs, False), expected)

    def test_products_of_the_values(self, storage, weighted):
        seen, values, weights = build(storage, weighted)
        left, right = factors(3)
        for power in range(storage == "linear", 3):
            rows, columns = seen.products(left, right, power)
            close(rows, weights * values**power @ right)
            close(columns, (weights * values**power).T @ left)


@pytest.mark.parametrize("loss", [L1(), L1(0.3), Quantile(0.2), L21(), L21("columns")], ids=repr)
@pytest.mark.parametrize("storage", ["sparse", "gaps", "full"])
def test_alm_update(storage, loss):
    seen, values, weights = build(storage, False)
    split, multipliers = seen.split(loss), np.zeros(SHAPE)
    for seed, step, next_step in [(1, 8.0, 0.4), (2, 0.4, 0.2)]:
        left, right = factors(3, seed=seed)
        residuals = weights * (values - left @ right.T)
        outliers = loss.prox(residuals + step * multipliers, step)
        multipliers = multipliers + 1.2 * (residuals - outliers) / step
        state = split.update(left, right, step, next_step, 1.2)
        close(state.violation, np.linalg.norm(residuals - outliers))
        close(state.multiplier, np.linalg.norm(multipliers))
        assert state.loss == pytest.approx(loss.value(outliers).sum(), abs=1e-8)
        target = weights * (values - outliers + next_step * multipliers)
        close(split.target.products(None, right, 1)[0], target @ right)


@pytest.mark.parametrize("storage", ["sparse", "gaps"])
def test_threads_share_the_work_without_changing_the_sums(storage):
    shape = 900, 1500
    seen, values, weights = build(storage, False, shape=shape)
    left, right = factors(30, shape=shape)
    slopes = weights * (left @ right.T - values)
    for count in (1, 3):
        with using_threads(count):
            gradient = seen.misfit(Squared(), left, right).gradient
        close(gradient[0], slopes @ right)
        close(gradient[1], slopes.T @ left)


def test_a_rough_line_is_near_the_exact_one():
    shape = 900, 1500
    seen, pairs = (
        build("sparse", False, shape=shape)[0],
        [factors(5, seed=k, shape=shape) for k in (1, 2)],
    )
    assert seen.line(*pairs, True)[2] == pytest.approx(seen.line(*pairs, False)[2], rel=0.03)


def test_random_projection_has_orthonormal_rows():
    matrix = manilr.observations.random_projection((5, 7), 20, random_state=0) @ np.eye(35)
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(20), atol=1e-12)
