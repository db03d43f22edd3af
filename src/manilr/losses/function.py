"""A Python function as a loss, compiled if it can be traced, and else run through autograd."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from autograd import make_vjp

from manilr.kernels.expressions import Symbol
from manilr.losses import differences, kinks
from manilr.losses.base import NO_PARAMETERS, Loss, ProximalLoss
from manilr.losses.formula import Formula
from manilr.losses.implicit import Implicit
from manilr.support.checks import warn
from manilr.support.derivatives import ADVICE, disagreement
from manilr.support.summary import Summary
from manilr.support.targets import extras_of, tagged
from manilr.support.types import Array

_PROBES = 256  # entries on which a function is tried
_FOR_KINKS = np.s_[::16]  # of those
_UNTRACED = (
    "To be compiled, it must apply element-wise functions of numpy or scipy.special to its "
    f"arguments as they come, without asarray or scipy.stats. Failing that: {ADVICE}"
)


@dataclass(frozen=True)
class FunctionLoss(Loss):
    """`function(prediction, target)`, taken as written. Its other arguments are `extras`.

    Under autograd its curvature is a difference of slopes, because autograd's nested
    derivatives share a global counter and go wrong when threads interleave.
    """

    function: Callable[..., Any]
    extras: tuple[str, ...] = ()

    def value(self, prediction: Array, target: Array) -> Array:
        extras = {name: extras_of(target)[name] for name in self.extras}
        if isinstance(prediction, np.ndarray):  # the function may write to them
            prediction, target = prediction.copy(), target.copy()
        plain = target if isinstance(target, Symbol) else np.asarray(target)
        return self.function(prediction, plain, **extras)

    def as_formula(self) -> Formula:
        inner = getattr(self.function, "func", self.function)  # of a partial
        return Formula(getattr(inner, "__code__", type(inner)), self.value)

    def slope(self, prediction: Array, target: Array) -> Array:
        return self.evaluate(prediction, target, None)[1]

    def curvature(self, prediction: Array, target: Array) -> Array:
        found = self.as_formula().curvature(prediction, target)
        return differences.derivative(self.slope, prediction, target) if found is None else found

    def evaluate(
        self, prediction: Array, target: Array, weights: Array | None
    ) -> tuple[Array, Array, Array]:
        if found := self.as_formula().evaluate(prediction, target, weights):
            return found
        pull_back, values = make_vjp(self.value)(np.asarray(prediction), target)
        return values, pull_back(np.ones_like(values)), NO_PARAMETERS

    @property
    def _name(self) -> str:
        return getattr(self.function, "__name__", repr(self.function))

    def _arguments_among(self, offered: list[str]) -> tuple[str, ...]:
        """The extras that the function takes. Refuse it if it could not be called."""
        fault = f"The loss {self._name} must work as loss(prediction, target), plus any extras"
        # A ufunc of one argument, as it is or in autograd's wrapper, would write to the target.
        if getattr(getattr(self.function, "fun", self.function), "nin", None) == 1:
            raise ValueError(f"{fault}, but it takes one argument.")
        try:
            signature = inspect.signature(self.function, follow_wrapped=False)
        except ValueError:  # a compiled function need not have one
            return ()
        takes_any = any(x.kind is x.VAR_KEYWORD for x in signature.parameters.values())
        names = tuple(name for name in offered if takes_any or name in signature.parameters)
        try:
            signature.bind("prediction", "target", **dict.fromkeys(names))
        except TypeError as error:
            raise ValueError(
                f"{fault}, but its arguments are {signature}: {error}. The data's extras, which "
                f"are given to observe, are {offered or 'none'}."
            ) from None
        return names

    def prepare(self, data: Summary) -> Self:
        offered = [name for name in extras_of(data.sample) if name.isidentifier()]
        loss, target = type(self)(self.function, self._arguments_among(offered)), _probe(data)
        # Some losses compare p with y and some take it for a logarithm, so try both scales.
        noise = np.random.default_rng(0).standard_normal(target.size)
        trials = [(target + data.spread * noise, data.spread), (noise, 1.0)]
        with np.errstate(all="ignore"):
            faults = [loss._fault(prediction, target, scale) for prediction, scale in trials]
        usable = [fault for finite, fault in faults if finite] or [faults[0][1]]
        if all(usable):
            raise ValueError(f"The loss {self._name} {usable[0]}")
        return loss

    def prepare_for(self, data: Any) -> Loss | ProximalLoss:
        loss, target = self.prepare(data.summary), _probe(data.summary)[_FOR_KINKS]
        trials = (np.asarray(target), data.summary.spread), (np.zeros(target.size), 1.0)
        with np.errstate(all="ignore"):
            shapes = [kinks.shape_of(loss, target, *trial) for trial in trials]
        if not any(shape.kinked for shape in shapes):
            return loss
        if data.entrywise and all(shape.convex for shape in shapes):
            return Kinked(loss.function, loss.extras)
        loss.warn_of_kink("Smooth it, or write it as a manilr.losses.ProximalLoss.")
        return loss

    def warn_of_kink(self, remedy: str) -> None:
        warn(
            f"The loss {self._name} has a kink, at which a descent may stop short of the minimum. "
            + remedy
        )

    def _fault(self, prediction: Array, target: Array, scale: float) -> tuple[bool, str]:
        """Whether the function is finite here, and what is wrong with it, if anything."""
        elementwise = "Write it element-wise, with one value for each entry and no sum or mean."
        try:
            values = np.asarray(self.value(prediction, target))
            if values.shape != target.shape:
                found = "a scalar" if values.ndim == 0 else f"shape {values.shape}"
                return True, f"returns {found} for {target.size} entries. {elementwise}"
            slopes = self.slope(prediction, target)
        except Exception as error:
            return True, f"fails as loss(prediction, target) on arrays: {error!r}. {_UNTRACED}"
        if np.isnan(values).any() or np.isinf(values).all():
            at = np.argmax(~np.isfinite(values))
            return False, (
                f"returns {values[at]} for prediction {prediction[at]:.4g} and target "
                f"{target[at]:.4g}. Write it so that it is finite for any real prediction: NaN "
                "often comes from the log or root of a negative number."
            )
        finite = np.isfinite(values)
        if not np.allclose(self.value(prediction[::3], target[::3]), values[::3], 1e-9, 0):
            return True, f"couples its entries. {elementwise}"
        compiled = self.as_formula().evaluate(prediction, target, None) is not None
        advice = "Write it as a smooth function of the prediction." if compiled else _UNTRACED
        if np.isnan(slopes[finite]).any():
            return True, f"has a derivative that is NaN. {advice}"
        prediction, target, slopes = prediction[finite], target[finite], slopes[finite]
        wrong = disagreement(lambda t: self.value(prediction + t, target), slopes, scale)
        if wrong.mean() > 0.02 or not slopes.any():
            return True, f"has a wrong or zero derivative. {advice}"
        return bool(finite.all()), ""


@dataclass(frozen=True)
class Kinked(ProximalLoss):
    """A convex function with a kink, such as ``abs(p - y)``, which the ALM loop splits off."""

    function: Callable[..., Any]
    extras: tuple[str, ...] = ()

    def for_descent(self) -> Loss:
        loss = FunctionLoss(self.function, self.extras)
        loss.warn_of_kink("manilr.solve splits it off, and can drive a pymanopt optimizer.")
        return loss

    def at_targets(self, target: Array) -> ProximalLoss:
        return Implicit(FunctionLoss(self.function, self.extras), target, target, kinked=True)

    def value(self, residual: Array, target: Array | None = None) -> Array:
        """Given a `target` too, this is the function of (prediction, target) as written."""
        if target is not None:
            return FunctionLoss(self.function, self.extras).value(residual, target)
        return self._at_zero(residual).value(residual)

    __call__ = value

    def prox(self, v: Array, step: float) -> Array:
        return self._at_zero(v).prox(v, step)

    def _at_zero(self, like: Array) -> ProximalLoss:
        """What is meant where no entries are named: targets of 0, and extras of 1."""
        return self.at_targets(
            tagged(np.zeros_like(like), dict.fromkeys(self.extras, np.ones_like(like)))
        )


def _probe(data: Summary) -> Array:
    return data.sample[np.arange(_PROBES) * data.sample.size // _PROBES].astype(np.float64)
