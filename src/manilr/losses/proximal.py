"""Non-smooth losses of the residual e = y - p, each its value and its proximal operator."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from manilr.losses.base import ProximalLoss
from manilr.support.checks import check_number
from manilr.support.summary import Summary
from manilr.support.types import Array

Clipping = tuple[float, float, float]


class _Clipped(ProximalLoss):
    """A subclass offers `clipping` itself, since one inherited past a `value` is dropped."""

    @abstractmethod
    def _clipping(self, step: float) -> Clipping: ...

    def prox(self, v: Array, step: float) -> Array:
        slope, low, high = self._clipping(step)
        return v - np.clip(slope * v, low, high)


@dataclass(frozen=True)
class L1(_Clipped):
    """``abs(e)``, for gross errors in a few entries.

    Parameters
    ----------
    noise : float, default 0
        Residuals up to this size count as dense noise and cost ``e**2 / (2 * noise)``. Only
        what lies beyond it is an outlier.
    """

    convex = True

    noise: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "noise", check_number(self.noise, "noise"))

    def value(self, residual: Array) -> Array:
        size = np.abs(residual)
        if not self.noise:
            return size
        small = np.minimum(size, self.noise)
        return size - small + small**2 / (2 * self.noise)

    def _clipping(self, step: float) -> Clipping:
        return step / (step + self.noise), -step, step

    clipping = _clipping

    def gross(self, residual: Array) -> Array:
        return residual - np.clip(residual, -self.noise, self.noise) if self.noise else residual


@dataclass(frozen=True)
class Quantile(_Clipped):
    """``max(level * e, (level - 1) * e)``: the matrix follows that quantile of the data.

    Parameters
    ----------
    level : float, default 0.5
        Strictly between 0 and 1.
    """

    convex = True

    level: float = 0.5

    def __post_init__(self) -> None:
        if not 0 < check_number(self.level, "level") < 1:
            raise ValueError(f"level must lie strictly between 0 and 1, not {self.level!r}.")

    def value(self, residual: Array) -> Array:
        return np.maximum(self.level * residual, (self.level - 1) * residual)

    def _clipping(self, step: float) -> Clipping:
        return 1.0, (self.level - 1) * step, self.level * step

    clipping = _clipping


@dataclass(frozen=True)
class Equality(_Clipped):
    """The constraint that the matrix equals the data wherever that is observed."""

    convex = True

    def value(self, residual: Array) -> Array:
        return np.zeros_like(residual)

    def _clipping(self, step: float) -> Clipping:
        return 1.0, -np.inf, np.inf

    clipping = _clipping


@dataclass(frozen=True)
class L21(ProximalLoss):
    """The sum of the Euclidean norms of the residual's rows, for samples that are wholly wrong.

    Parameters
    ----------
    groups : {"rows", "columns"}, default "rows"
    """

    convex = True

    groups: str = "rows"

    def __post_init__(self) -> None:
        if self.groups not in ("rows", "columns"):
            raise ValueError(f'groups must be "rows" or "columns", not {self.groups!r}.')

    def _norms(self, residual: Array) -> Array:
        if residual.ndim == 1:  # the loop passes each group's norm
            return np.abs(residual)
        return np.linalg.norm(residual, axis=int(self.groups == "rows"), keepdims=True)

    def value(self, residual: Array) -> Array:
        return self._norms(residual).ravel()

    def prox(self, v: Array, step: float) -> Array:
        return v * (1 - step / np.maximum(self._norms(v), step))


@dataclass(frozen=True)
class UserTerm(ProximalLoss):
    """Any object with `prox(v, step)`, and a `value(residual)` or a call that gives its value."""

    term: Any

    def value(self, residual: Array) -> Array:
        return getattr(self.term, "value", self.term)(residual)

    def prox(self, v: Array, step: float) -> Array:
        return self.term.prox(v, step)

    def prepare(self, data: Summary) -> Self:
        v = data.spread * np.linspace(-3, 3, 12)
        advice = "It needs value(residual) and prox(v, step), both element-wise on 1-D arrays."
        try:
            moved = np.asarray(self.prox(v, data.spread))
            sound = moved.shape == v.shape and np.isfinite(np.sum(self.value(moved)))
            sound = sound and np.allclose(self.prox(v[::3], data.spread), moved[::3], 1e-9, 0)
        except Exception as error:
            raise ValueError(f"The loss {self.term!r} fails: {error!r}. {advice}") from error
        if not sound:
            raise ValueError(f"The loss {self.term!r} is not finite or not element-wise. {advice}")
        return self
