"""What is known about each row or column, as the standardised numbers that a regression takes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from sklearn.utils.extmath import randomized_svd

from manilr.support.types import Array
from manilr.tabular.frames import as_pandas, notation_of
from manilr.tabular.recipes import Recipe, encoded, recipe_for

MOST_FEATURES = 256  # A regression's time grows as the square of their number.


def as_table(features: Any, name: str) -> Any:
    """A pandas frame, or else a sparse matrix of finite numbers."""
    if scipy.sparse.issparse(features):
        if not np.isfinite((features := scipy.sparse.csr_array(features, dtype=float)).data).all():
            raise ValueError(f"{name} holds NaN or infinity.")
        return features
    features = as_pandas(features)
    if isinstance(features, str) or not pd.api.types.is_list_like(features):
        raise TypeError(f"{name} must be a frame or an array, not {type(features).__name__}.")
    if getattr(features, "ndim", 2) > 2:
        raise ValueError(f"{name} must have two dimensions, not {features.ndim}.")
    return pd.DataFrame(features).infer_objects()


@dataclass(frozen=True, eq=False)
class Encoding:
    """How a table's columns become features: each by its recipe, and then all by one affine map.

    Each recipe has its column's name. A sparse matrix needs none.
    """

    recipes: list[Recipe]
    projection: Array
    centre: Array

    @classmethod
    def learned(cls, table: Any, name: str) -> tuple[Encoding, Array]:
        """The encoding of what `as_table` gave, and its features."""
        recipes = []
        if isinstance(table, pd.DataFrame):
            if table.columns.astype(str).has_duplicates:
                raise ValueError(f"{name} has two columns of the same name.")
            notation = notation_of(table)
            found = ((label, recipe_for(cells, notation)) for label, cells in table.items())
            recipes = [recipe | {"name": str(label)} for label, recipe in found if recipe]
        raw = _raw(table, recipes, name)
        if raw.shape[1] <= MOST_FEATURES:
            projection = np.eye(raw.shape[1])
        else:
            count = min(MOST_FEATURES, raw.shape[0])
            projection = randomized_svd(raw, count, n_iter=2, random_state=0)[2].T
        values = raw @ projection
        spreads = values.std(axis=0)
        varies = spreads > 1e-9 * np.abs(values).max(axis=0, initial=0)
        if not varies.any():
            raise ValueError(
                f"{name} has nothing to learn from: each column is constant, or is text that "
                "hardly repeats. Give numbers, categories or lists of tags."
            )
        values = values[:, varies] / spreads[varies]
        encoding = cls(recipes, projection[:, varies] / spreads[varies], values.mean(axis=0))
        return encoding, (values - encoding.centre).astype(np.float32)

    def applied(self, table: Any, name: str) -> Array:
        return (_raw(table, self.recipes, name) @ self.projection - self.centre).astype(np.float32)


def _raw(table: Any, recipes: list[Recipe], name: str) -> Any:
    if not isinstance(table, pd.DataFrame):
        return table
    table = table.rename(columns=str)
    if lacking := [recipe["name"] for recipe in recipes if recipe["name"] not in table]:
        raise ValueError(f"{name} lacks the column {lacking[0]!r}, which the fit used.")
    blocks = [encoded(table[recipe["name"]], recipe) for recipe in recipes]
    return scipy.sparse.hstack([scipy.sparse.coo_array((len(table), 0)), *blocks], format="csr")
