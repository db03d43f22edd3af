"""How one column of features becomes numbers. A recipe is plain data, so that it can be saved."""

import re
import warnings
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse

from manilr.support.types import Array
from manilr.tabular.columns import as_quantity, describe_one
from manilr.tabular.notation import Notation
from manilr.tabular.roles import Role

Recipe: TypeAlias = dict[str, Any]

_SEPARATORS = ("", "|", ";", ",")
_HEAVY_TAILED = 6.0  # in kurtosis, which is 3 for a Gaussian
_KNOTS = np.linspace(0, 1, 17)
_MEMBER = re.compile(r"'([^']*)'|\"([^\"]*)\"|([^\s,]+)")
_FLOAT = re.compile(r"-?\d+(\.\d*(e[+-]?\d+)?|e[+-]?\d+)")
_CLOCK = r"^\s*(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*$"
_DAY_FIRST = r"\s*(?:1[3-9]|[23]\d)[-/.]\d{1,2}[-/.]"


def recipe_for(cells: pd.Series, notation: Notation) -> Recipe | None:
    """None if the column has nothing to learn from."""
    cells, name = _with_lists(cells), str(cells.name)
    if (vectors := _vectors(cells)) is not None:
        spreads = [spread or 1.0 for spread in np.nanstd(vectors, axis=0).tolist()]
        return {"means": np.nanmean(vectors, axis=0).tolist(), "spreads": spreads}
    column = describe_one(cells, name, notation)
    if column.values is not None:
        unnamed = cells.dtype.kind in "iuf" and not isinstance(cells.name, str)
        if unnamed or column.role.is_quantity or column.role is Role.TIME:
            return _number_recipe(cells, {"decimal": notation.decimal})
    elif column.role is Role.TIME:
        day_first = cells.dtype.kind == "O" and cells.astype(str).str.match(_DAY_FIRST).any()
        return _number_recipe(cells, {"day_first": bool(day_first)})
    elif column.doubt and (unit := as_quantity(cells, name, notation).unit):
        return _number_recipe(cells, {"decimal": unit.decimal})
    return _tag_recipe(cells)


def encoded(cells: pd.Series, recipe: Recipe) -> Any:
    """A sparse matrix with a row for each cell. A missing cell is all zeros."""
    cells = _with_lists(cells)
    if "tags" in recipe:
        tags, known = _tags(cells, recipe["separator"]), pd.Index(recipe["tags"])
        at = known.get_indexer(tags)
        places = tags.index[at >= 0], at[at >= 0]
        return scipy.sparse.coo_array((np.ones(len(places[1])), places), (len(cells), len(known)))
    values = _scaled_vectors(cells, recipe) if "means" in recipe else _scaled_numbers(cells, recipe)
    return scipy.sparse.coo_array(np.nan_to_num(values))


def _with_lists(cells: pd.Series) -> pd.Series:
    """A file of text holds a list as Python or JSON would print it."""

    def as_list(cell: object) -> object:
        if not isinstance(cell, str) or not cell.strip():
            return None
        members = _MEMBER.findall(cell.strip()[1:-1])
        return [_bare(bare) if bare else single or double for single, double, bare in members]

    if cells.dtype.kind != "O" or isinstance(cells.dtype, pd.CategoricalDtype):
        return cells
    texts = (x.strip() if isinstance(x, str) else "?" for x in cells.dropna())
    if not all(not x or (x[0], x[-1]) == ("[", "]") for x in texts):
        return cells
    return pd.Series([as_list(cell) for cell in cells], cells.index, object, cells.name)


def _bare(member: str) -> float | str:
    return float(member) if _FLOAT.fullmatch(member) else member


def _vectors(cells: pd.Series) -> Array | None:
    """The rows of a column of embeddings: lists of floats, all of one length."""
    lists = cells.dropna().tolist() if cells.dtype.kind == "O" else []
    if not lists or not all(isinstance(x, list | tuple | np.ndarray) for x in lists):
        return None
    if len(set(map(len, lists))) > 1 or (vectors := np.array(lists)).dtype.kind != "f":
        return None
    return _finite(vectors, cells).astype(float) if vectors.ndim == 2 and vectors.size else None


def _scaled_vectors(cells: pd.Series, recipe: Recipe) -> Array:
    means, given = np.array(recipe["means"]), cells.notna().to_numpy()
    values = np.zeros((len(cells), len(means)))
    if any(np.shape(cell) != means.shape for cell in cells[given]):
        raise ValueError(f"The feature {cells.name!r} must hold lists of {len(means)} numbers.")
    vectors = np.array(cells[given].tolist(), float).reshape(-1, len(means))
    values[given] = (_finite(vectors, cells) - means) / recipe["spreads"]
    return values


def _finite(values: Array, cells: pd.Series) -> Array:
    if np.isinf(values).any():
        raise ValueError(f"The feature {cells.name!r} holds an infinity.")
    return values


def _numbers(cells: pd.Series, spelling: Recipe) -> Array:
    if "day_first" in spelling:
        return _seconds(cells, spelling["day_first"])
    column = as_quantity(cells, str(cells.name), Notation(spelling["decimal"]))
    if column.stray:
        raise ValueError(
            f"The feature {cells.name!r} holds numbers, but also {column.stray[1]!r}. Make that "
            "a missing value, or the column a category."
        )
    return _finite(np.asarray(column.values, np.float64), cells)


def _seconds(cells: pd.Series, day_first: bool) -> Array:
    """Of a duration, since midnight, or since 1970."""
    if cells.dtype.kind == "m":
        return cells.dt.total_seconds().to_numpy(float, na_value=np.nan)
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.to_timestamp()
    elif cells.dtype.kind == "O":
        clock = cells.astype(str).str.extract(_CLOCK).astype(float)
        if clock[0].notna().any():
            return clock.fillna({2: 0}).to_numpy() @ [3600, 60, 1]
    with warnings.catch_warnings(action="ignore"):  # pandas comments on spellings that it reads.
        times = pd.to_datetime(cells, errors="coerce", dayfirst=day_first, utc=True, format="mixed")
    return (times.dt.tz_localize(None).to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s")


def _number_recipe(cells: pd.Series, spelling: Recipe) -> Recipe | None:
    values = _numbers(cells, spelling)
    seen = values[~np.isnan(values)]
    if not seen.size or not np.ptp(seen):
        return None
    mean, spread = float(seen.mean()), float(seen.std())
    heavy = np.mean(((seen - mean) / spread) ** 4) > _HEAVY_TAILED and len(np.unique(seen)) > 2
    knots = np.unique(np.quantile(seen, _KNOTS if heavy else [0, 1])).tolist()
    return spelling | {"mean": mean, "spread": spread, "knots": knots}


def _scaled_numbers(cells: pd.Series, recipe: Recipe) -> Array:
    """A number stays within its known range. With heavy tails, its quantile joins it."""
    knots = recipe["knots"]
    values = np.clip(_numbers(cells, recipe), knots[0], knots[-1])
    parts = [(values - recipe["mean"]) / recipe["spread"]]
    if len(knots) > 2:  # An even spread over this range has a variance near 1.
        parts.append(np.interp(values, knots, np.linspace(-1.7, 1.7, len(knots))))
    return np.column_stack(parts)


def _tags(cells: pd.Series, separator: str) -> pd.Series:
    """Each row's distinct tags, indexed by the row's position."""
    tags = cells.reset_index(drop=True).astype(object).explode().dropna().astype(str)
    tags = tags.str.split(separator, regex=False).explode() if separator else tags
    tags = tags.str.strip().str.removesuffix(".0")  # A hole turns whole numbers into floats.
    tags = tags[tags != ""]
    return tags[~pd.MultiIndex.from_arrays([tags.index, tags]).duplicated()]


def _tag_recipe(cells: pd.Series) -> Recipe | None:
    """Split where that gives the fewest distinct tags. Rare ones could only be learned by heart."""
    distinct = cells.astype(object).explode().dropna().astype(str).drop_duplicates()
    used = [x for x in _SEPARATORS if distinct.str.contains(x, regex=False).any()]
    separator = min(used, key=lambda x: _tags(distinct, x).nunique(), default="")
    counts = _tags(cells, separator).value_counts(sort=False)
    useful = counts[(counts >= max(2, len(cells) ** (1 / 3) / 2)) & (counts < len(cells))]
    return {"separator": separator, "tags": sorted(useful.index)} if len(useful) else None
