"""The two kinds of loss: smooth ones, and those known by their proximal operator."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from manilr.kernels.expressions import Symbol
from manilr.losses import differences
from manilr.losses.formula import Formula, Fused
from manilr.support.checks import warn
from manilr.support.summary import Summary
from manilr.support.types import Array

NO_PARAMETERS = np.empty(0)
_REACH = 2.0  # typical Newton steps, beyond which a curved loss cannot be trusted
_ON_A_LINK = np.r_[0, np.outer(2 ** np.arange(-2, 6, 0.5), [1, -1]).ravel()]
_LARGEST_CURVATURE = 1e30  # it and its inverse leave room for sums in single precision


class _Term:
    extras: tuple[str, ...] = ()  # the names that it reads from `target.extras`
    by_column = False  # whether it differs from column to column

    # Members that only restate others more quickly, each with those that it restates.
    _shortcuts: ClassVar[dict[str, tuple[str, ...]]] = {}

    def __init_subclass__(cls, **options: Any) -> None:
        """Drop an inherited shortcut when what it restates is overridden, or it would win."""
        super().__init_subclass__(**options)
        for shortcut, sources in cls._shortcuts.items():
            owners = [kind for kind in cls.__mro__ if shortcut in vars(kind)]
            newer = cls.__mro__[: cls.__mro__.index(owners[0])]
            if len(owners) > 1 and any(name in vars(kind) for kind in newer for name in sources):
                general = next(kind for kind in owners if "_shortcuts" in vars(kind))
                setattr(cls, shortcut, vars(general)[shortcut])

    def prepare(self, data: Summary) -> Self:
        """This loss with its defaults chosen for `data`. Raise ValueError if it cannot fit it."""
        return self

    def prepare_for(self, data: Any) -> Any:
        """`prepare`, given the observations themselves."""
        for name in self.extras:
            if name not in data.extra_names:
                raise ValueError(
                    f"The loss needs the extra {name!r}, which the data does not have. "
                    f"Give it as in observe(data, extras={{{name!r}: ...}})."
                )
        return self.prepare(data.summary)

    def view_of(self, data: Any) -> Any:
        """The observations as solvers must be given them for this loss."""
        return data

    def for_descent(self) -> Any:
        """This loss for an optimizer that cannot split it off: with a slope, if it has one."""
        return self

    def predict_in(self, columns: Any, prediction: Array) -> Array:
        """`predict`, for entries in these columns."""
        return self.predict(prediction)

    def predict(self, prediction: Array) -> Array:
        """Entries of the matrix, turned into values on the data's scale."""
        return prediction

    # A smooth loss may have a few parameters of its own, which are fitted with the matrix.

    @property
    def parameters(self) -> Array:
        return NO_PARAMETERS

    def with_parameters(self, parameters: Array) -> Self:
        return self


def _derivatives_of(value: Callable[..., Any]) -> tuple[Any, Any]:
    """The methods `slope` and `curvature` for this method `value`. They stay with it, so that a
    subclass with another value can still build on them."""

    def slope(self: Loss, prediction: Array, target: Array) -> Array:
        formula = Formula((type(self), value), partial(value, self))
        if isinstance(prediction, Symbol):
            return formula.terms(prediction, target, None)[1]
        if found := formula.evaluate(prediction, target, None):
            return found[1]
        slopes = differences.derivative(formula.value, prediction, target)
        return slopes.astype(prediction.dtype)

    def curvature(self: Loss, prediction: Array, target: Array) -> Array:
        found = Formula((type(self), value), partial(value, self)).curvature(prediction, target)
        if found is None:
            return differences.derivative(partial(slope, self), prediction, target)
        return found

    vars(slope)["derived_from"] = value
    return slope, curvature


class Loss(_Term, ABC):
    """A smooth, element-wise loss. A subclass defines `value`, and may define `slope`.

    Both take 1-D arrays. They are traced and compiled if they can be, and are otherwise called on
    chunks of the data from several threads. One that sets `likelihood` says that its value is a
    negative log-likelihood as it stands, so that it needs no factor for the size of the noise.
    """

    smooth = True
    likelihood = False
    _shortcuts: ClassVar = {
        "as_formula": ("value", "slope", "evaluate", "parameters"),
        "cap": ("value", "slope", "evaluate", "parameters"),
        "curvature": ("value", "slope"),
        "evaluate": ("value", "slope", "parameters"),
        "parameter_stiffness": ("parameters",),
        "parameter_hessian": ("value", "slope", "evaluate", "parameters"),
    }

    def __init_subclass__(cls, **options: Any) -> None:
        source = getattr(cls.slope, "derived_from", None)
        stale = cls.slope is Loss.slope or source not in (None, cls.value)
        if stale and cls.value is not Loss.value and "slope" not in vars(cls):
            for method in _derivatives_of(cls.value):
                if method.__name__ not in vars(cls):
                    setattr(cls, method.__name__, method)
        super().__init_subclass__(**options)

    @abstractmethod
    def value(self, prediction: Array, target: Array) -> Array:
        """The loss of each entry."""

    def slope(self, prediction: Array, target: Array) -> Array:
        """The derivative of `value` in `prediction`; by default, a symbolic one."""
        return differences.derivative(self.value, prediction, target)

    def curvature(self, prediction: Array, target: Array) -> Array:
        """The derivative of `slope`; by default symbolic if that is, and else a difference."""
        return differences.derivative(self.slope, prediction, target)

    def as_formula(self) -> Formula | None:
        """What to compile in place of `evaluate`, if anything."""
        if type(self).evaluate is not Loss.evaluate or self.parameters.size:
            return None
        derived = getattr(self.slope, "derived_from", self) is getattr(self.value, "__func__", None)
        return Formula(type(self), self.value, None if derived else self.slope)

    def fused(self, function: Callable[..., Any]) -> Fused:
        return Fused(self, function)

    def __call__(self, prediction: Array, target: Array) -> Array:
        return self.value(prediction, target)

    def infimum(self, target: Array) -> Array:
        """If its class has `convex = True`, a number that `value` never goes below."""
        return np.zeros_like(target)

    def prepare_for(self, data: Any) -> Any:
        loss, kinds = super().prepare_for(data), type(self).__mro__
        value, slope = (next(k for k in kinds if name in vars(k)) for name in ("value", "slope"))
        if value is not slope and not differences.slope_fits(loss, data.summary.sample):
            warn(
                f"{type(self).__name__} takes value from {value.__name__} and slope from "
                f"{slope.__name__}, and that slope is not the value's derivative, so the fit may "
                "minimise neither. Override both."
            )
        return loss

    def link(self, target: Array) -> Array:
        """Predictions that would fit `target` well, as a place to start."""
        return target

    @property
    def cap(self) -> float | None:
        """The width at which this loss is Huber's, if it is one. Those run in a fused kernel."""
        return None

    def best_constant(self, target: Array) -> float:
        """Roughly the one prediction that fits these targets best. The candidates cover both the
        targets' own scale and that of a logarithm or a logit."""
        levels = np.r_[
            _ON_A_LINK, np.quantile(np.asarray(self.link(target)), np.linspace(0, 1, 11))
        ]
        with np.errstate(all="ignore"):
            costs = np.array([self.value(np.full_like(target, x), target).mean() for x in levels])
            costs = np.nan_to_num(costs, nan=np.inf, posinf=np.inf)
            # If all targets are equal the best may be infinite, so allow it one entry's worth.
            slack = np.nan_to_num((costs[0] - costs.min()) / target.size, nan=0, posinf=0)
        return float(min(levels[costs <= costs.min() + min(slack, 1 / target.size)], key=abs))

    def _hides_its_link(self, target: Array) -> bool:
        return self.link(target) is target and bool(np.any(self.slope(target, target)))

    def link_for(self, sample: Array) -> Callable[[Array], Array]:
        """`link`, or if that is evidently not known, a Newton step from the best constant."""
        if not self._hides_its_link(sample):
            return self.link
        curvature = self.stiffness(sample)
        reach = _REACH * (self.energy(sample) / curvature) ** 0.5
        return partial(self._working_response, self.best_constant(sample), curvature, reach)

    def _working_response(
        self, level: float, curvature: float, reach: float, target: Array
    ) -> Array:
        slope = self.slope(np.full_like(target, level), target)
        return level - np.clip(slope / curvature, -reach, reach)

    def _plain_fit(self, target: Array) -> Array:
        """Zero, unless that may be anywhere on the scale of a link that is not known."""
        return np.full_like(target, self._hides_its_link(target) and self.best_constant(target))

    def stiffness(self, target: Array) -> float:
        """A typical curvature near a good fit to these targets, for preconditioners."""
        with np.errstate(all="ignore"):
            plain = self._plain_fit(target)
            for prediction in (plain if self._hides_its_link(target) else self.link(target), plain):
                typical = float(np.mean(np.abs(self.curvature(prediction, target))))
                if 1 / _LARGEST_CURVATURE < typical < _LARGEST_CURVATURE:
                    return typical
        return 1.0

    def energy(self, target: Array) -> float:
        """Twice what a fit saves on a typical entry, roughly. It comes from the slopes at zero,
        which neither a constant nor a huge outlier inflates."""
        with np.errstate(all="ignore"):
            slopes = self.slope(self._plain_fit(target), target)
            return float(np.mean(slopes**2)) / self.stiffness(target)

    def parameter_stiffness(self, target: Array) -> Array:
        """The same in each of the `parameters`, for one entry. By default they share a curvature:
        1 for a likelihood, which has no units, and otherwise that of the predictions."""
        count = self.parameters.size
        return np.full(count, 1.0 if self.likelihood else self.stiffness(target)) / max(count, 1)

    def evaluate(
        self, prediction: Array, target: Array, weights: Array | None
    ) -> tuple[Array, Array, Array]:
        """`value`, `slope`, and the weighted gradient in `parameters`, which can share work.

        By default that gradient is a central difference.
        """
        if (formula := self.as_formula()) and (
            found := formula.evaluate(prediction, target, weights)
        ):
            return found
        gradient = NO_PARAMETERS
        if self.parameters.size:
            gradient = differences.parameter_gradient(self, prediction, target, weights)
        return self.value(prediction, target), self.slope(prediction, target), gradient

    def parameter_hessian(
        self, prediction: Array, target: Array, weights: Array | None, change: Array, shift: Array
    ) -> tuple[Any, Array]:
        """When predictions `change` and parameters `shift`: what the shift adds to the slopes,
        and the whole change of the weighted gradient in `parameters`; by default, differences."""
        if not self.parameters.size:
            return 0.0, NO_PARAMETERS
        return differences.parameter_hessian(self, prediction, target, weights, change, shift)


class ProximalLoss(_Term, ABC):
    """A loss of the residual ``target - prediction`` that the ALM loop splits off.

    A subclass defines `value` and `prox`. An element-wise loss gets 1-D chunks of residuals.
    One that sets `groups` to ``"rows"`` or ``"columns"`` is a sum of functions of each group's
    Euclidean norm, and gets those norms.
    """

    smooth = False
    groups: str | None = None
    _shortcuts: ClassVar = {"clipping": ("value", "prox")}

    @abstractmethod
    def value(self, residual: Array) -> Array:
        """The loss of each residual."""

    @abstractmethod
    def prox(self, v: Array, step: float) -> Array:
        """The `e` that minimises ``step * value(e) + (e - v)**2 / 2``."""

    def __call__(self, residual: Array) -> Array:
        return self.value(residual)

    def at_targets(self, target: Array) -> ProximalLoss:
        """The loss of the residuals of these entries, if that depends on their targets."""
        return self

    def gross(self, residual: Array) -> Array:
        """The part of `residual` that this loss regards as outliers, and not as noise."""
        return residual

    def clipping(self, step: float) -> tuple[float, float, float] | None:
        """(slope, low, high), if `v - prox(v)` is `clip(slope * v, low, high)`. Such losses run
        in a fused kernel."""
        return None
