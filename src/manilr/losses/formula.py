"""A smooth loss as an expression: its derivatives are symbolic, and it compiles to vector code."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from manilr.kernels.expressions import Compiled, derivative, second_derivative, variable, weighted
from manilr.losses.differences import PROBES, UNLUCKY
from manilr.support.types import Array

_verdicts: dict[tuple[Any, Any], bool] = {}  # for each piece of source code, and each program


@dataclass(frozen=True, eq=False)
class Formula:
    """`value(prediction, target, *numbers)`, and its `slope` if that is not to be derived.

    `source` stands for the code that they run. `jacobian` holds the derivatives of the `numbers`
    in the loss's parameters, a row for each number.
    """

    source: Any
    value: Callable[..., Any]
    slope: Callable[..., Any] | None = None
    numbers: Sequence[float] = ()
    jacobian: Any = None

    def terms(self, prediction: Any, target: Any, weights: Any) -> tuple[Any, Any, list[Any]]:
        """On symbols: the value, the slope, and the weighted derivative in each number."""
        p, *numbers = (variable(x, prediction.graph) for x in (prediction, *self.numbers))
        # Copies, because the function may write to its arguments.
        value = self.value(p.copy(), target.copy(), *numbers)
        slope = derivative(value, p) if self.slope is None else self.slope(p, target.copy())
        return value, slope, [weighted(weights, derivative(value, x)) for x in numbers]

    def compiled(self, function: Callable[..., Any]) -> Compiled:
        """`function(prediction, target, ...)`, which uses this formula."""
        return Compiled(function, self._agrees)

    def in_parameters(self, sums: Array) -> Array:
        """Sums that end with a gradient in the numbers, with that carried to the parameters."""
        if not (count := len(self.numbers)):
            return sums
        return np.concatenate([sums[:-count], sums[-count:] @ self.jacobian])

    def _first_order(self, prediction: Any, target: Any, weights: Any) -> Any:
        value, slope, gradient = self.terms(prediction, target, weights)
        return [value, slope], gradient

    def _second_order(self, prediction: Any, target: Any) -> Any:
        p = variable(prediction, prediction.graph)
        return [second_derivative(self.value(p.copy(), target, *self.numbers), p)], []

    def evaluate(self, prediction: Any, target: Any, weights: Any) -> Any:
        """As `Loss.evaluate`, or None if the formula cannot be compiled."""
        prediction, target = _as_arrays(prediction, target)
        weights = None if weights is None else np.asarray(weights)
        if (found := self.compiled(self._first_order)(prediction, target, weights)) is None:
            return None
        (values, slopes), sums = found
        return values, slopes.astype(prediction.dtype, copy=False), self.in_parameters(sums)

    def curvature(self, prediction: Any, target: Any) -> Array | None:
        """None if it cannot be compiled, or is not finite, as that of abs(x)**1.5 is not at 0."""
        prediction, target = _as_arrays(prediction, target)
        found = self.compiled(self._second_order)(prediction, target)
        if found is None or not np.isfinite(found[0][0]).all():
            return None
        return found[0][0].astype(prediction.dtype, copy=False)

    def _agrees(self, program: Any, arguments: Sequence[Any]) -> bool:
        """Whether the compiled formula gives what the code itself does, which it need not if that
        code can tell a symbol from an array. It is tried once for each program."""
        key, target = (self.source, program), arguments[1]
        if key not in _verdicts and target.size:
            at = np.arange(PROBES) * target.size // PROBES
            y = target[np.unravel_index(at, target.shape)] if target.ndim else target.repeat(PROBES)
            with np.errstate(all="ignore"):
                _verdicts[key] = self._agrees_at(y.astype(np.float64))
        return _verdicts.get(key, True)

    def _agrees_at(self, y: Array) -> bool:
        # Some losses compare p with y and some take it for a logarithm, so try both scales.
        p = np.random.default_rng(0).standard_normal(y.size)
        p[::2] = y[::2] + p[::2] * (y.std() or np.abs(y).max() or 1)
        if (found := Compiled(self._first_order)(p, y, None)) is None:
            return False
        for compiled, function in zip(found[0], (self.value, self.slope), strict=True):
            if function is not None:
                try:
                    own = np.asarray(function(p.copy(), y.copy(), *self.numbers), np.float64)
                except Exception:  # the route without compiling will report it
                    return False
                sizes = np.abs(own[np.isfinite(own)])
                rounding = 1e-9 * np.quantile(sizes, 0.25) if sizes.size else 0
                if own.shape != y.shape:
                    return False
                if np.isclose(compiled, own, 1e-6, rounding, equal_nan=True).mean() < 1 - UNLUCKY:
                    return False
        return True


def _as_arrays(prediction: Any, target: Any) -> tuple[Array, Array]:
    """The first is real, and has the shape of the result."""
    prediction, target = np.asarray(prediction), np.asanyarray(target)
    if prediction.dtype.char not in "fd":
        prediction = prediction.astype(np.float64)
    if prediction.shape != target.shape:
        prediction = np.broadcast_arrays(prediction, target)[0]
    return prediction, target


class Fused:
    """Work on each entry that involves a loss, as one compiled loop, or else in NumPy.

    `function(evaluate, prediction, target, ...)` gets the loss's `evaluate`. It returns a list of
    vectors, and a list of what is to be summed, which ends with the gradient in the parameters.
    Make one for each pass over the data.
    """

    def __init__(self, loss: Any, function: Callable[..., Any]) -> None:
        self._loss, self._function, self._formula = loss, function, loss.as_formula()
        self.compiled = self._formula and self._formula.compiled(
            partial(function, self._formula.terms)
        )

    def __reduce__(self) -> Any:
        return Fused, (self._loss, self._function)

    def in_parameters(self, sums: Array) -> Array:
        """The sums of the compiled loop, as a call returns them."""
        return self._formula.in_parameters(sums)

    def __call__(self, *arguments: Any) -> tuple[list[Array], Array]:
        if self.compiled and (found := self.compiled(*arguments)):
            return found[0], self.in_parameters(found[1])
        vectors, summands = self._function(self._loss.evaluate, *arguments)
        return vectors, np.array([np.sum(x, dtype=np.float64) for x in summands])
