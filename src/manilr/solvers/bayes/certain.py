"""The posterior of an exact fit that its entries determine, which needs no Bayes loop."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from manilr.support.types import Array, Pair


@dataclass(frozen=True)
class Certain:
    """Error bars of next to nothing, in a row and a column that are `determined`, and the data's
    own spread elsewhere."""

    noise: float
    spread: float
    determined: Pair

    def taken(self, rows: Array, columns: Array) -> Certain:
        """These rows and these columns."""
        return replace(self, determined=(self.determined[0][rows], self.determined[1][columns]))

    def std(self, rows: Array, columns: Array, _: Any) -> Array:
        known = self.determined[0][rows] & self.determined[1][columns]
        return np.where(known, self.noise, self.spread)
