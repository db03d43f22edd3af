"""The units in which `RobustPCA` fits a table."""

from typing import Any

import numpy as np

from manilr.estimators import choices, tables
from manilr.support.checks import is_auto
from manilr.support.types import Array, Pair

_UNLIKE = 20.0  # columns whose spreads differ by more than this factor are in different units
_FAR = 4.0  # a column's level is its own if it is this many times its spread and a typical value


def choose(model: Any, values: Array) -> Pair:
    """What each column is divided by, and the level that is first taken off it. The fit would
    take a column that lies far from all the others for outliers."""
    scale, levels = np.ones(values.shape[1]), np.zeros(values.shape[1])
    sample = values[:: 1 + len(values) // 1000]  # plenty for a rough spread
    seen = ~np.isnan(sample).all(axis=0)
    if choices.has_link(model.loss) or not seen.any():
        return scale, levels
    centres, spreads = tables.units(sample[:, seen], robust=True)
    if not spreads.any():
        return scale, levels
    low, middle, high, top = np.quantile(spreads[spreads > 0], [0.1, 0.5, 0.9, 1])
    if model.scale and (model.scale != "auto" or max(high / low, top / middle) > _UNLIKE):
        scale[seen] = np.where(spreads > 0, spreads, np.where(centres, np.abs(centres), 1))
    typical = np.median(np.hypot(centres, spreads) / scale[seen]) * scale[seen]
    if is_auto(model.penalty):  # any other is meant for the table as it is
        levels[seen] = centres * (np.abs(centres) > _FAR * np.maximum(spreads, typical))
    return scale, levels
