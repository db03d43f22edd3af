"""Slow, plain implementations that the fast ones are compared with."""

import re

import numpy as np


def label(value):
    """A test's id for a parameter whose own text may hold an address."""
    return re.sub(r" at 0x\w+", "", str(value))


def relative_error(estimate, truth):
    return np.linalg.norm(np.asarray(estimate) - truth) / np.linalg.norm(truth)


def shrink_singular_values(matrix, amount):
    u, values, vt = np.linalg.svd(matrix, full_matrices=False)
    return u * np.maximum(values - amount, 0) @ vt


def nuclear_norm(matrix):
    return np.linalg.svd(matrix, compute_uv=False).sum()


def soft_impute(data, weight, steps=3000):
    """The minimiser of the squared loss plus `weight` times the nuclear norm."""
    matrix = np.zeros_like(data)
    for _ in range(steps):
        matrix = shrink_singular_values(np.where(np.isnan(data), matrix, data), weight)
    return matrix


def principal_component_pursuit(data, weight, steps=3000):
    """The minimiser of the l1 loss plus `weight` times the nuclear norm, by plain ADMM."""
    seen, values = ~np.isnan(data), np.nan_to_num(data)
    threshold = 0.2 * np.median(np.abs(values[seen]))
    outliers = scaled = np.zeros_like(values)
    for _ in range(steps):
        matrix = shrink_singular_values(values - outliers + scaled, weight * threshold)
        v = values - matrix + scaled
        scaled = np.clip(v, -threshold, threshold) * seen
        outliers = v - scaled
    return matrix


def with_gaps(planted):
    """A planted problem's data as an array, with NaN where it is not observed."""
    if isinstance(planted.data, np.ndarray):
        return planted.data.copy()
    entries, array = planted.data.tocoo(), np.full(planted.data.shape, np.nan)
    array[entries.row, entries.col] = entries.data
    return array


def three_operator_splitting(gradient, lipschitz, weight, shape, project=np.asarray, steps=3000):
    """The minimiser of a smooth function plus `weight` times the nuclear norm, over the set that
    `project` projects onto, by the method of Davis and Yin."""
    z = np.zeros(shape)
    for _ in range(steps):
        x = project(z)
        z = z + shrink_singular_values(2 * x - z - gradient(x) / lipschitz, weight / lipschitz) - x
    return project(z)


def nearest_correlation(matrix, steps=500):
    """Higham's alternating projections, with Dykstra's correction."""
    current, correction = matrix.copy(), 0
    for _ in range(steps):
        corrected = current - correction
        values, vectors = np.linalg.eigh(corrected)
        current = vectors * np.maximum(values, 0) @ vectors.T
        correction = current - corrected
        np.fill_diagonal(current, 1)
    return current


def gset(folder, name):
    """The number of nodes in a graph, and its edges' two ends and weights."""
    first, *lines = (folder / "gset" / f"{name}.txt").read_text().splitlines()
    rows, columns, weights = np.loadtxt(lines, int, unpack=True)
    return int(first.split()[0]), rows - 1, columns - 1, weights.astype(float)
