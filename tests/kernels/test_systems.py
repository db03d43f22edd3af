import numpy as np
import pytest

from manilr.kernels import systems


def grams(count, side, entries, dtype):
    vectors = np.random.default_rng(0).standard_normal((count, side, entries))
    return (vectors @ vectors.transpose(0, 2, 1)).astype(dtype)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-4), (np.float64, 1e-12)])
@pytest.mark.parametrize(("count", "side"), [(0, 3), (1, 1), (3, 0), (37, 5), (17, 33)])
def test_inverses_and_products_agree_with_numpy(count, side, dtype, tolerance):
    full, scales = grams(count, side, 2 * side, dtype), np.linspace(0.5, 2, count)
    wanted = np.linalg.inv(scales[:, None, None] * full + np.eye(side))
    found = systems.invert(systems.pack(full), np.eye(side), scales)
    assert found.dtype == dtype
    np.testing.assert_allclose(systems.unpack(found), wanted, atol=tolerance)
    vectors = full.sum(axis=2)
    products = np.einsum("kij,kj->ki", wanted, vectors)
    np.testing.assert_allclose(systems.multiply(found, vectors), products, atol=100 * tolerance)


def test_a_singular_system_gets_a_generalised_inverse():
    full = grams(20, 6, 3, np.float64)
    full[0] = 0
    inverses = systems.unpack(systems.invert(systems.pack(full), np.zeros((6, 6))))
    np.testing.assert_allclose(full @ inverses @ full, full, atol=1e-6)


def test_outer_products_and_traces():
    vectors = np.random.default_rng(0).standard_normal((9, 4))
    packed, full = systems.outer(vectors), np.einsum("ki,kj->kij", vectors, vectors)
    np.testing.assert_allclose(systems.unpack(packed), full)
    np.testing.assert_allclose(systems.traces(packed, packed), np.einsum("kij,kji->k", full, full))
