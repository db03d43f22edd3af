"""The base of the built-in losses that learn parameters."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

from manilr.kernels.expressions import Symbol
from manilr.losses.base import Loss
from manilr.losses.formula import Formula
from manilr.support.types import Array


class Parametric(Loss):
    """Its derivatives, in the prediction and in the parameters, all follow from `_cost`."""

    @abstractmethod
    def _cost(self, prediction: Any, target: Any, *numbers: Any) -> Any:
        """Each entry's value, with these in place of `_numbers`."""

    @property
    @abstractmethod
    def _numbers(self) -> Sequence[float]:
        """What the parameters decide, in the form that suits the formula."""

    @property
    @abstractmethod
    def _jacobian(self) -> Array:
        """The derivatives of those numbers in the parameters, a row for each number."""

    @abstractmethod
    def _as_parameters(self) -> Array: ...

    @property
    def parameters(self) -> Array:
        # Here, so that a subclass that redefines them does not inherit the formula's gradient.
        return self._as_parameters()

    def as_formula(self) -> Formula:
        return Formula(type(self), self._cost, None, self._numbers, self._jacobian)

    def value(self, prediction: Array, target: Array) -> Array:
        # These formulas take many steps, so even the value alone is quicker when compiled.
        traced = isinstance(prediction, Symbol)
        found = None if traced else Parametric.as_formula(self).evaluate(prediction, target, None)
        return self._cost(prediction, target, *self._numbers) if found is None else found[0]
