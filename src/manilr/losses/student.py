"""Student's t: noise with heavy tails, whose scale s and degrees of freedom v are learned.

With z = (p - y) / (s sqrt(v)), an entry costs

    (v + 1) / 2 * log(1 + z**2) + log(s sqrt(v) B(v / 2, 1 / 2)).
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import betaln, expit, logit, polygamma

from manilr.kernels.expressions import pure
from manilr.losses.parametric import Parametric
from manilr.support.checks import check_number
from manilr.support.summary import Summary
from manilr.support.types import Array

# The likelihood grows without bound as the scale shrinks, once a share v / (v + 1) of the entries
# is fitted exactly. So v stays above Cauchy's 1, and the scale has a floor.
_FEWEST_DEGREES = 1.0
_MOST_DEGREES = 100.0  # as good as Gaussian
_FLOOR = 1e-6  # of the data's spread: about the rounding of single precision
_LARGEST_PARAMETER = 50.0  # beyond it, the bounds are met to double precision
_LARGEST_Z = 1e18  # its square is finite in single precision


@pure
def _minus_log_density(error: Any, reach: Any, log_scale: Any, log_degrees: Any) -> Any:
    v, log_width = np.exp(log_degrees), log_scale + 0.5 * log_degrees
    z = np.clip(error, -reach, reach) * np.exp(-log_width)
    return 0.5 * (v + 1) * np.log1p(z**2) + (log_width + betaln(0.5 * v, 0.5))


@dataclass(frozen=True)
class StudentT(Parametric):
    """The negative log-likelihood of Student's t, whose scale and tails are learned.

    Parameters
    ----------
    scale : float, optional
        Where the scale starts, in the data's units. The default is a robust scale of the data.
    degrees_of_freedom : float, default 4
        Where they start. They stay from 1, for Cauchy noise, to 100, which is all but Gaussian.
    least_scale : float, optional
        The scale stays above it. The default is a millionth of the data's robust scale.
    """

    scale: float | None = None
    degrees_of_freedom: float = 4.0
    least_scale: float | None = None

    likelihood = True

    def __post_init__(self) -> None:
        for name in ("scale", "degrees_of_freedom", "least_scale"):
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, check_number(given, name, positive=True))
        if not _FEWEST_DEGREES <= self.degrees_of_freedom <= _MOST_DEGREES:
            raise ValueError(
                f"degrees_of_freedom must be from {_FEWEST_DEGREES:g} to {_MOST_DEGREES:g}, "
                f"not {self.degrees_of_freedom:g}."
            )
        if self.scale and self.least_scale and self.scale < self.least_scale:
            raise ValueError(f"scale={self.scale:g} is below least_scale={self.least_scale:g}.")

    def prepare(self, data: Summary) -> Self:
        scale = self.scale or data.spread + (self.least_scale or 0)
        least = self.least_scale or min(_FLOOR * data.spread, scale / 2)
        return replace(self, scale=scale, least_scale=least)

    @property
    def _scale(self) -> float:
        return self.scale or 1.0

    @property
    def _least(self) -> float:
        return self.least_scale or _FLOOR * self._scale

    @property
    def _numbers(self) -> tuple[float, float]:
        return math.log(self._scale), math.log(self.degrees_of_freedom)

    def _cost(self, prediction: Any, target: Any, *numbers: Any) -> Any:
        reach = min(_LARGEST_Z * self._scale, float(np.finfo(prediction.dtype).max))
        return _minus_log_density(prediction - target, reach, *numbers)

    # The parameters are the logarithm of the scale above its floor, in units of the data's spread,
    # and the log-odds of where log(v) lies between its bounds.

    @property
    def _share(self) -> float:
        above = np.log(self.degrees_of_freedom / _FEWEST_DEGREES)
        return float(above / np.log(_MOST_DEGREES / _FEWEST_DEGREES))

    def _as_parameters(self) -> Array:
        with np.errstate(divide="ignore"):
            found = [np.log((self._scale / self._least - 1) * _FLOOR), logit(self._share)]
        return np.clip(found, -_LARGEST_PARAMETER, _LARGEST_PARAMETER)

    def parameter_stiffness(self, target: Array) -> Array:
        """Fisher's information, carried over to the parameters."""
        v = self.degrees_of_freedom
        trigammas = polygamma(1, v / 2) - polygamma(1, (v + 1) / 2)
        of_degrees = trigammas / 4 - (v + 5) / (2 * v * (v + 1) * (v + 3))
        return np.array([2 * v / (v + 3), v**2 * of_degrees]) @ self._jacobian**2

    @property
    def _jacobian(self) -> Array:
        of_degrees = np.log(_MOST_DEGREES / _FEWEST_DEGREES) * self._share * (1 - self._share)
        return np.diag([1 - self._least / self._scale, of_degrees])

    def with_parameters(self, parameters: Array) -> Self:
        bounded = np.clip(np.nan_to_num(parameters), -_LARGEST_PARAMETER, _LARGEST_PARAMETER)
        log_scale, log_odds = bounded.astype(np.float64)
        degrees = _FEWEST_DEGREES * (_MOST_DEGREES / _FEWEST_DEGREES) ** expit(log_odds)
        scale = self._least * (1 + np.exp(log_scale) / _FLOOR)
        return replace(self, scale=scale, degrees_of_freedom=degrees, least_scale=self._least)
