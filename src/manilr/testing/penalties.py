"""`check_penalty`: derivatives against finite differences, and operators against what they
are to minimise."""

from typing import Any

import numpy as np

from manilr import penalties
from manilr.penalties.claims import regauged
from manilr.penalties.factors import value_of
from manilr.support.checks import check_rank, check_shape
from manilr.support.derivatives import directional
from manilr.support.types import Array, Pair, Shape, Vector, dot
from manilr.testing.verdict import Verdict, expect, expect_close

_DIFFERENCES = 1e-5  # the accuracy that finite differences can confirm
_SINGLE = 1e-3  # and the same for single precision
_STEPS = 0.01, 0.3, 5.0  # of a proximal operator, on entries of size 1
_NUDGES = 1e-3, 0.03, 1.0  # how far off its rivals are sought
_ROUNDING = 1e-9


def check_penalty(penalty: Any, shape: Shape = (12, 9), rank: int = 3) -> None:
    """Check a smooth penalty's derivatives and claims, or a term's proximal operator.

    Parameters
    ----------
    penalty : anything that `Problem` takes as its penalty
        Each term of a list is checked.
    shape : (int, int), default (12, 9)
        Of the matrix, for a penalty that is tied to one, as by a graph.
    rank : int, default 3

    Raises
    ------
    AssertionError
        With one line for each property that fails.

    Examples
    --------
    >>> check_penalty([penalties.Nuclear(2), penalties.Smooth(), penalties.L1(0.5)])
    """
    shape, rng = check_shape(shape), np.random.default_rng(0)
    sizes = [(size, check_rank(rank, shape)) for size in shape]
    for term in penalties.listed(penalty):
        verdict, resolved = Verdict(term), penalties.resolve(term)
        if getattr(term, "prox", None) is None:
            pair, first, second = (Vector(map(rng.standard_normal, sizes)) for _ in range(3))
            _check_smooth(verdict, resolved, pair, first, second)
        else:
            places = {"left": sizes[:1], "right": sizes[1:], "product": [shape]}
            for size in places.get(getattr(term, "factor", "both"), sizes):
                _check_proximal(verdict, term, size, rng)
        verdict.deliver()


def _check_smooth(verdict: Verdict, penalty: Any, pair: Any, first: Any, second: Any) -> None:
    with verdict.that("value is one finite number"):
        if not np.isfinite(penalty.value(*pair)):  # it may be a barrier
            pair = Vector(map(np.abs, pair))
        expect(np.isfinite(value := float(penalty.value(*pair))), f"it is {value}")
    with verdict.that("gradient has the shapes of the factors"):
        shapes = [np.shape(part) for part in penalty.gradient(*pair)]
        expect(shapes == [x.shape for x in pair], f"they are {shapes}")
    verdict.deliver()
    gradient = Vector(penalty.gradient(*pair))
    size = dot(gradient, gradient) ** 0.5

    def hessian(direction: Pair) -> Vector:
        return Vector(penalty.hessian(*pair, direction))

    for side, name in enumerate(("left", "right")):
        move = Vector(x * (k == side) for k, x in enumerate(first))
        with verdict.that(f"gradient is the derivative of value in the {name} factor"):
            wanted = directional(penalty.value, pair, move)
            expect_close(dot(gradient, move), wanted, _DIFFERENCES, size)
    with verdict.that("hessian is the derivative of gradient"):
        wanted = directional(lambda *x: Vector(penalty.gradient(*x)), pair, first)
        expect_close(hessian(first), wanted, _DIFFERENCES, size)
    with verdict.that("hessian is symmetric"):
        expect_close(dot(hessian(first), second), dot(first, hessian(second)), _DIFFERENCES, size)
    with verdict.that("metric is two symmetric, positive semidefinite rank x rank matrices"):
        for metric, factor in zip(penalty.metric(*pair), pair, strict=True):
            expect(metric.shape == factor.shape[1:] * 2, f"one has the shape {metric.shape}")
            expect_close(metric, metric.T)
            values = np.linalg.eigvalsh(metric)
            expect(
                values[0] >= -_ROUNDING * abs(values[-1]), f"one has the eigenvalue {values[0]:g}"
            )
    with verdict.that("it works in single precision"):
        expect_close(penalty.gradient(*(x.astype(np.float32) for x in pair)), gradient, _SINGLE)
    if penalty.invariant:
        with verdict.that("it depends on left @ right.T alone, as invariant = True says"):
            expect_close(penalty.value(*regauged(*pair)), value, _DIFFERENCES)


def _check_proximal(verdict: Verdict, term: Any, size: Shape, rng: np.random.Generator) -> None:
    """A constraint's value is zero even outside its set, so rivals are the operator's own."""
    v = rng.standard_normal(size)
    with verdict.that("prox returns a finite array of the same shape, and leaves v as it is"):
        for dtype in np.float32, np.float64:
            x = np.asarray(term.prox(given := v.astype(dtype), 1.0))
            expect(x.shape == size and np.isfinite(x).all(), f"it has the shape {x.shape}")
            expect(np.array_equal(given, v.astype(dtype)), "v has changed")
    with verdict.that("value is finite where prox leads"):
        expect(np.isfinite(value_of(term, term.prox(v.copy(), 1.0))), "it is not")
    verdict.deliver()
    for step in _STEPS:

        def cost(x: Array, step: float = step) -> float:
            return step * value_of(term, x) + dot(x - v, x - v) / 2

        with verdict.that("prox(v, step) minimises step * value(x) + norm(x - v)**2 / 2"):
            best = cost(term.prox(v, step))
            for nudge in (sign * t for t in _NUDGES for sign in (1, -1)):
                rivals = (
                    term.prox(v, step * np.exp(nudge)),
                    term.prox(v * np.exp(nudge), step),
                    term.prox(v + nudge * rng.standard_normal(size), step),
                )
                rival = min(map(cost, rivals))
                why = f"with step={step} it reaches {best:.8g}, and another x reaches {rival:.8g}"
                expect(best <= rival + _ROUNDING * abs(rival), why)
