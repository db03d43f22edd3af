import numpy as np
import pytest

from manilr.kernels import linalg, systems


@pytest.mark.parametrize("condition", [1, 1e3, 1e7, 1e14, np.inf])
def test_qr_is_orthonormal_at_any_condition(condition):
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.standard_normal((6, 6)))[0]
    tall = rng.standard_normal((80, 6)) * condition ** -np.linspace(0, 1, 6) @ rotation
    basis, triangle = linalg.qr(tall)
    np.testing.assert_allclose(basis.T @ basis, np.eye(6), atol=1e-13)
    np.testing.assert_allclose(basis @ triangle, tall, atol=1e-11)


def test_svd_of_factors():
    rng = np.random.default_rng(0)
    left, right = rng.standard_normal((30, 4)), rng.standard_normal((20, 4))
    u, values, v = linalg.svd(left, right)
    np.testing.assert_allclose(values, np.linalg.svd(left @ right.T)[1][:4])
    np.testing.assert_allclose(u * values @ v.T, left @ right.T, atol=1e-12)


@pytest.mark.parametrize("side", [1, 2, 7, 20])
def test_row_systems_agree_with_lapack(side):
    rng = np.random.default_rng(0)
    roots, vectors = rng.standard_normal((45, side, side)), rng.standard_normal((45, side))
    squares, scales = roots @ roots.transpose(0, 2, 1), rng.uniform(1, 2, 45)
    inverses = systems.invert(systems.pack(squares), np.eye(side), scales)
    expected = np.linalg.solve(scales[:, None, None] * squares + np.eye(side), vectors[..., None])
    np.testing.assert_allclose(systems.multiply(inverses, vectors), expected[..., 0], atol=1e-11)


def test_a_singular_system_gets_a_finite_solution():
    vectors = np.array([[1.0, 2.0, 3.0], [0.0, 0.0, 0.0]])
    squares = systems.outer(vectors)
    solutions = systems.multiply(systems.invert(squares, np.zeros((3, 3))), vectors)
    np.testing.assert_allclose(systems.multiply(squares, solutions), vectors)


@pytest.mark.parametrize("rows", [12, 3000])
@pytest.mark.parametrize("values", [[2], [1, 1, 1], [1e-9, 1, 1e-4, 3], [1e40, 1e39], [1, 0, 2]])
def test_the_gauge_balances_the_factors(rows, values):
    rng, rank = np.random.default_rng(0), len(values)
    u, v, turn = (np.linalg.qr(rng.standard_normal((k, rank)))[0] for k in (rows, 9, rank))
    left, right = 5 * u * values @ turn, v @ turn / 5
    a, b, found = linalg.gauge(left, right)
    close = {"rtol": 0, "atol": 1e-13 * max(values)}
    np.testing.assert_allclose(found, sorted(values, reverse=True), **close)
    np.testing.assert_allclose((left @ a) @ (right @ b).T, left @ right.T, **close)
    np.testing.assert_allclose(linalg.gram(left @ a), np.diag(found), atol=1e-7 * max(values))
    np.testing.assert_allclose(linalg.singular_values(u * values, v), found, **close)
