"""What the imputer asks of a numeric model, which knows nothing of frames, types or units.

A table here is an array of standardised numbers with NaN in its holes. `times` has a number for
each of its rows, or is None if they are in no order.
"""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from manilr.support.types import Array, Pair


class Predictive(Protocol):
    """A model's belief about some cells of one table. Each answer has a value for each cell."""

    def means(self) -> Array: ...

    def spreads(self) -> Array:
        """Standard deviations, with the noise."""

    def draws(self, count: int, rng: np.random.Generator) -> Iterator[Array]:
        """Joint draws, with the noise and the uncertainty of the model's parameters."""


class Model(Protocol):
    """A fitted model. Its class has a `from_state`, and `estimator._restored` chooses the class."""

    @property
    def rank(self) -> int: ...

    @property
    def width(self) -> int:
        """How many columns its tables have."""

    @property
    def steps(self) -> int:
        """How many the fit took."""

    def predictive(
        self, table: Array, cells: Pair, settings: Any, times: Array | None = None
    ) -> Predictive:
        """For these holes of `table`, in row-major order. `settings` is the estimator."""

    def state(self, settings: Any) -> dict[str, Any]:
        """Flat entries of a model file."""
