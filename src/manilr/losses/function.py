"""A Python function as a loss, differentiated by autograd."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from autograd import make_vjp

from manilr.losses.base import NO_PARAMETERS, Loss
from manilr.support.derivatives import ADVICE, disagreement
from manilr.support.summary import Summary
from manilr.support.types import Array


@dataclass(frozen=True)
class FunctionLoss(Loss):
    """`function(prediction, target)`, taken as written.

    Its curvature is the base class's difference of slopes, because autograd's nested
    derivatives share a global counter and go wrong when threads interleave.
    """

    function: Callable[[Any, Any], Any]

    def value(self, prediction: Array, target: Array) -> Array:
        return self.function(prediction, target)

    def slope(self, prediction: Array, target: Array) -> Array:
        return self.evaluate(prediction, target, None)[1]

    def evaluate(
        self, prediction: Array, target: Array, weights: Array | None
    ) -> tuple[Array, Array, Array]:
        pull_back, values = make_vjp(self.function)(prediction, target)
        return values, pull_back(np.ones_like(values)), NO_PARAMETERS

    @property
    def _name(self) -> str:
        return getattr(self.function, "__name__", repr(self.function))

    def _check_arguments(self) -> None:
        # A ufunc of one argument, as it is or in autograd's wrapper, would write to the target.
        if getattr(getattr(self.function, "fun", self.function), "nin", None) == 1:
            raise ValueError(
                f"The loss {self._name} must work as loss(prediction, target), and is unary."
            )
        try:
            signature = inspect.signature(self.function, follow_wrapped=False)
        except ValueError:  # a compiled function need not have one
            return
        try:
            signature.bind("prediction", "target")
        except TypeError as error:
            raise ValueError(
                f"The loss {self._name} must work as loss(prediction, target), but it "
                f"takes {signature}: {error}."
            ) from None

    def prepare(self, data: Summary) -> Self:
        self._check_arguments()
        target = np.resize(data.sample[:: max(1, data.sample.size // 128)], 256).astype(np.float64)
        # Some losses compare p with y and some take it for a logarithm, so try both scales.
        noise = np.random.default_rng(0).standard_normal(target.size)
        trials = [(target + data.spread * noise, data.spread), (noise, 1.0)]
        with np.errstate(all="ignore"):
            faults = [self._fault(prediction, target, scale) for prediction, scale in trials]
        usable = [fault for finite, fault in faults if finite] or [faults[0][1]]
        if all(usable):
            raise ValueError(f"The loss {self._name} {usable[0]}")
        return self

    def _fault(self, prediction: Array, target: Array, scale: float) -> tuple[bool, str]:
        """Whether the function is finite here, and what is wrong with it, if anything."""
        elementwise = "Write it element-wise, with one value for each entry and no sum or mean."
        try:
            values = np.asarray(self.function(prediction, target))
            if values.shape != target.shape:
                found = "a scalar" if values.ndim == 0 else f"shape {values.shape}"
                return True, f"returns {found} for {target.size} entries. {elementwise}"
            slopes = self.slope(prediction, target)
        except Exception as error:
            return True, f"fails as loss(prediction, target) on arrays: {error!r}. {ADVICE}"
        if np.isnan(values).any() or np.isinf(values).all():
            at = np.argmax(~np.isfinite(values))
            return False, (
                f"returns {values[at]} for prediction {prediction[at]:.4g} and target "
                f"{target[at]:.4g}. Write it so that it is finite for any real prediction: NaN "
                "often comes from the log or root of a negative number."
            )
        finite = np.isfinite(values)
        if not np.allclose(self.function(prediction[::3], target[::3]), values[::3], 1e-9, 0):
            return True, f"couples its entries. {elementwise}"
        if np.isnan(slopes[finite]).any():
            return True, f"has a derivative that is NaN. {ADVICE}"
        prediction, target, slopes = prediction[finite], target[finite], slopes[finite]
        wrong = disagreement(lambda t: self.function(prediction + t, target), slopes, scale)
        if wrong.mean() > 0.02 or not slopes.any():
            return True, f"has a wrong or zero derivative under autograd. {ADVICE}"
        return bool(finite.all()), ""
