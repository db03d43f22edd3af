"""What is known about each row or column, as the standardised numbers that a regression takes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from sklearn.utils.extmath import randomized_svd

from manilr.support.types import Array
from manilr.tabular.columns import describe_one
from manilr.tabular.frames import as_pandas, notation_of
from manilr.tabular.notation import Notation
from manilr.tabular.roles import Role

MOST_FEATURES = 256  # A regression's time grows as the square of their number.
_SEPARATORS = ("", "|", ";", ",")
_HEAVY_TAILED = 6.0  # in kurtosis, which is 3 for a Gaussian
_KNOTS = np.linspace(0, 1, 17)


def _numbers(cells: pd.Series, decimal: str | None) -> Array:
    """With NaN for anything else. Without a `decimal` mark, the cells are times."""
    if decimal is not None:
        return Notation(decimal).numbers(cells)[0].astype(np.float64)
    cells = cells.dt.to_timestamp() if isinstance(cells.dtype, pd.PeriodDtype) else cells
    times = pd.to_datetime(cells, errors="coerce", utc=True, format="mixed")
    return (times - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy()


def _tags(cells: pd.Series, separator: str) -> pd.Series:
    """Each row's distinct tags, indexed by the row's position."""
    tags = cells.reset_index(drop=True).astype(object).explode().dropna().astype(str)
    tags = tags.str.split(separator, regex=False).explode() if separator else tags
    tags = tags.str.strip().str.removesuffix(".0")  # A hole turns whole numbers into floats.
    tags = tags[tags != ""]
    return tags[~pd.MultiIndex.from_arrays([tags.index, tags]).duplicated()]


def _number_recipe(cells: pd.Series, decimal: str | None) -> dict[str, Any] | None:
    values = _numbers(cells, decimal)
    if np.isinf(values).any():
        raise ValueError(f"The feature {cells.name!r} holds an infinity.")
    seen = values[~np.isnan(values)]
    if not seen.size or not np.ptp(seen):
        return None
    mean, spread = float(seen.mean()), float(seen.std())
    heavy = np.mean(((seen - mean) / spread) ** 4) > _HEAVY_TAILED and len(np.unique(seen)) > 2
    knots = np.unique(np.quantile(seen, _KNOTS if heavy else [0, 1])).tolist()
    return {"decimal": decimal, "mean": mean, "spread": spread, "knots": knots}


def _tag_recipe(cells: pd.Series) -> dict[str, Any] | None:
    """Split where that gives the fewest distinct tags. Rare ones could only be learned by heart."""
    distinct = cells.astype(object).explode().dropna().astype(str).drop_duplicates()
    used = [x for x in _SEPARATORS if distinct.str.contains(x, regex=False).any()]
    separator = min(used, key=lambda x: _tags(distinct, x).nunique(), default="")
    counts = _tags(cells, separator).value_counts(sort=False)
    useful = counts[(counts >= max(2, len(cells) ** (1 / 3) / 2)) & (counts < len(cells))]
    return {"separator": separator, "tags": sorted(useful.index)} if len(useful) else None


def _recipe(cells: pd.Series, notation: Notation) -> dict[str, Any] | None:
    column = describe_one(cells, str(cells.name), notation)
    if column.stray:
        raise ValueError(
            f"The feature {cells.name!r} holds numbers, but also {column.stray[1]!r}. Make that "
            "a missing value, or the column a category."
        )
    plain = cells.dtype.kind in "iuf" and not isinstance(cells.name, str)
    if plain or (
        column.values is not None and (column.role.is_quantity or column.role is Role.TIME)
    ):
        return _number_recipe(cells, notation.decimal)
    return _number_recipe(cells, None) if column.role is Role.TIME else _tag_recipe(cells)


def _block(cells: pd.Series, recipe: dict[str, Any]) -> Any:
    """A number stays within its known range. With heavy tails, its quantile joins it."""
    if "tags" in recipe:
        tags, known = _tags(cells, recipe["separator"]), pd.Index(recipe["tags"])
        at = known.get_indexer(tags)
        places = tags.index[at >= 0], at[at >= 0]
        return scipy.sparse.coo_array((np.ones(len(places[1])), places), (len(cells), len(known)))
    knots = recipe["knots"]
    values = np.clip(_numbers(cells, recipe["decimal"]), knots[0], knots[-1])
    parts = [(values - recipe["mean"]) / recipe["spread"]]
    if len(knots) > 2:
        parts.append(np.interp(values, knots, np.linspace(-1.7, 1.7, len(knots))))
    return scipy.sparse.coo_array(np.nan_to_num(np.column_stack(parts)))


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

    A recipe is plain data, with the column's name. A sparse matrix needs none.
    """

    recipes: list[dict[str, Any]]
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
            found = ((label, _recipe(cells, notation)) for label, cells in table.items())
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


def _raw(table: Any, recipes: list[dict[str, Any]], name: str) -> Any:
    if not isinstance(table, pd.DataFrame):
        return table
    table = table.rename(columns=str)
    if lacking := [recipe["name"] for recipe in recipes if recipe["name"] not in table]:
        raise ValueError(f"{name} lacks the column {lacking[0]!r}, which the fit used.")
    blocks = [_block(table[recipe["name"]], recipe) for recipe in recipes]
    return scipy.sparse.hstack([scipy.sparse.coo_array((len(table), 0)), *blocks], format="csr")
