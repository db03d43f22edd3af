"""The recipes beside the papers' algorithms, corrected and written out in dense NumPy.

The library's loop begins with the step on the errors, so its start stands for the papers' first
pair of factors, and it keeps the first mu for one more turn.
"""

import numpy as np
import pytest

from manilr import LowRank, papers
from manilr.datasets import make_low_rank

TURNS, RANK = 12, 3


def shrink(x, by):
    return np.sign(x) * np.maximum(np.abs(x) - by, 0)


def shrink_values(x, by):
    u, s, vt = np.linalg.svd(x, full_matrices=False)
    return u * shrink(s, by) @ vt


def orth(x):
    return np.linalg.qr(x)[0]


def case(observed=1.0, **settings):
    rng = np.random.default_rng(1)
    data = make_low_rank((30, 24), RANK, random_state=0, **settings).data
    seen = rng.random(data.shape) < observed
    return data * seen, seen, rng.normal(size=(30, RANK)), rng.normal(size=(24, RANK))


def agrees(recipe, data, seen, start, iterates, **settings):
    """Whether the recipe passes through these iterates."""
    for turns, expected in enumerate(iterates, 1):
        result = recipe(
            np.where(seen, data, np.nan),
            RANK,
            init=LowRank(*start),
            callback=lambda step, turns=turns: step.iteration >= turns,
            **settings,
        )
        np.testing.assert_allclose(result.matrix, expected, atol=1e-8, err_msg=f"turn {turns}")
    return turns >= TURNS


def test_slrf_almm():
    d, seen, left, right = case(outliers=0.1)
    weight, mu, delta, start, iterates = 0.5, 2.0, 1.2, (left, right), []
    y = np.zeros_like(d)
    for _ in range(TURNS):
        e = shrink(d - left @ right.T - y / mu, weight / mu)
        y = y - delta * (d - left @ right.T - e)
        target = d - e - y / mu
        left = mu * target @ right @ np.linalg.inv(np.eye(RANK) + mu * right.T @ right)
        right = mu * target.T @ left @ np.linalg.inv(np.eye(RANK) + mu * left.T @ left)
        iterates.append(left @ right.T)
    settings = {"weight": weight, "mu": mu, "dual_step": delta / mu}
    assert agrees(papers.slrf_almm, d, seen, start, iterates, **settings)


def test_rbf():
    d, seen, u, v = case(observed=0.8, outliers=0.1)
    weight, alpha, start, iterates = 2.0, 0.5, (u, v), []
    y = np.zeros_like(d)
    for turn in range(TURNS):
        s = d - u @ v.T + y / alpha
        s = np.where(seen, shrink(s, 1 / alpha), s)
        y = y + alpha * (d - u @ v.T - s)
        alpha *= 1.1 if turn else 1
        p = d - s + y / alpha
        u = orth(p @ v)
        v = shrink_values(p.T @ u, weight / alpha)
        iterates.append(u @ v.T)
    assert agrees(papers.rbf, d, seen, start, iterates, weight=weight, mu=0.5)


def test_hmfalm_lrr():
    data, seen, left, right = case(noise=0.3)
    x, p, q = data.T, right, left.T  # the paper's samples are columns
    beta, y, violations, iterates = 0.1, np.zeros_like(x), [], []
    for _ in range(2 * TURNS):
        w = x - p @ q - y / beta
        e = w * np.maximum(1 - 1 / beta / np.linalg.norm(w, axis=0), 0)
        y = y + beta * (e + p @ q - x)
        # The library tests for a stall one turn late, to save a pass over the data.
        if len(violations) > 1 and violations[-1] > 0.99 * violations[-2]:
            beta *= 2
        violations.append(np.linalg.norm(e + p @ q - x))
        m = x - e - y / beta
        p = orth(m @ q.T)
        q = p.T @ m
        iterates.append((p @ q).T)
    assert beta > 0.1
    assert agrees(papers.hmfalm_lrr, data, seen, (left, right), iterates[:18], mu=0.1)


@pytest.mark.parametrize("most", [None, 2.5])
def test_alm_sor(most):
    m, seen, x, y = case(observed=0.6)
    start, y, multipliers, iterates, refused = (x, y), y.T, np.zeros_like(m), [], 0
    mu, omega, delta = 2.0, 1.0, 1.0

    def residual(x, y):
        return mu / (1 + mu) * seen * (m - x @ y - multipliers / mu)

    for turn in range(2 * TURNS):
        z = x @ y + residual(x, y)
        multipliers = multipliers + mu * seen * (z - m)
        mu *= 1.2 if turn else 1
        while True:
            relaxed = x @ y + omega * residual(x, y)
            basis = orth(relaxed @ y.T)
            gamma = np.linalg.norm(residual(basis, basis.T @ relaxed))
            gamma /= np.linalg.norm(residual(x, y))
            if gamma < 1:
                break
            omega, delta, refused = 1.0, 0.1 * max(omega - 1, delta), refused + 1
        x, y = basis, basis.T @ relaxed
        if gamma >= 0.7:
            delta = max(delta, 0.25 * (omega - 1))
            omega = min(omega + delta, most or np.inf)
        iterates.append(x @ y)
    assert refused or most
    settings = {"mu": 2.0, "growth": 1.2, "cut": False, "max_relaxation": most}
    assert agrees(papers.alm_sor, m, seen, start, iterates, **settings)


def test_rbf_reaches_the_convex_optimum():
    """Theorem 4, on noisy data, where that optimum is not the planted matrix."""
    d, seen, *_ = case(observed=0.8, outliers=0.1, noise=0.1)
    weight, (low_rank, y) = 30**0.5, np.zeros((2, *d.shape))
    for _ in range(3000):
        s = d - low_rank + y
        s = np.where(seen, shrink(s, 1), s)
        low_rank = shrink_values(d - s + y, weight)
        y += d - low_rank - s
    optimum = np.abs(d - low_rank)[seen].sum() + weight * np.linalg.norm(low_rank, "nuc")
    result = papers.rbf(np.where(seen, d, np.nan), 20, growth=1.02)
    assert result.cost == pytest.approx(optimum, rel=1e-6)
    assert np.linalg.norm(result.matrix - low_rank) < 1e-3 * np.linalg.norm(low_rank)
