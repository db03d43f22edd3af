"""Which columns of a user's table the imputer models, and as what."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from manilr.estimators import choices, tables
from manilr.support.checks import is_auto
from manilr.support.types import Array
from manilr.tabular import types
from manilr.tabular.notation import Notation
from manilr.tabular.roles import Column, Role
from manilr.tabular.types import Type, Variable

_RANGE = ("low", "high", "least")


def names_of(imputer: Any) -> list[Any]:
    return getattr(imputer, "feature_names_in_", imputer._numbering).tolist()


def by_position(given: dict[Any, Any], setting: str, names: list[Any]) -> dict[int, Any]:
    """A setting that names some columns."""
    if strange := [name for name in given if name not in names]:
        raise ValueError(f"{setting} names {strange[0]!r}, which is not a column.")
    return {at: given[name] for at, name in enumerate(names) if name in given}


def _declared(imputer: Any) -> dict[int, Any]:
    if imputer.types is not None and choices.has_link(imputer.loss):
        raise ValueError("types gives each column its own link, so the loss must have none.")
    if imputer.types is None or is_auto(imputer.types):
        return {}
    if not isinstance(imputer.types, dict):
        raise ValueError(f'types must be None, "auto" or a dict, not {imputer.types!r}.')
    names = names_of(imputer)
    given = by_position(imputer.types, "types", names)
    kinds = {at: types.declared(kind, names[at]) for at, kind in given.items()}
    return {at: kind for at, kind in kinds.items() if kind is not None}


def is_default_model(imputer: Any) -> bool:
    """Whether nothing asks for one subspace of some rank, or for a way to find it."""
    parts = imputer.rank, imputer.penalty, imputer.manifold, imputer.solver
    return (
        all(map(is_auto, parts)) and choices.is_least_squares(imputer.loss) and not imputer.robust
    )


def read_to_fit(imputer: Any, X: Any) -> tuple[tables.Table, list[Variable | None]]:
    """The table, and what each column of its values is: None if nothing is observed in it."""
    labelled: dict[int, Variable] = {}
    typed = imputer.types is not None

    def choose(frame: pd.DataFrame, found: list[Column], notation: Notation) -> tables.Labels:
        kinds, chosen = _declared(imputer), {}
        for at, column in enumerate(found):
            kind, cells = kinds.get(at), frame.iloc[:, at]
            if isinstance(kind, Type) and not kind.has_levels:
                found[at] = replace(column, role=Role.MEASUREMENT, doubt=None)
            elif kind is not None and (isinstance(kind, tuple) or not column.role.is_quantity):
                labelled[at] = types.label_variable(cells, kind, notation)
                found[at] = replace(column, role=Role.CATEGORY, doubt=None)
            elif typed and types.is_period(column):
                found[at] = replace(column, role=Role.COUNT)
            elif column.role is Role.CATEGORY and not column.doubt:
                labelled[at] = replace(types.label_variable(cells, None, notation), filled=typed)
        for at, variable in labelled.items():
            informs = len(variable.labels) > 1 and is_default_model(imputer)
            if variable.labels and (typed or informs):
                chosen[at] = variable.labels
        return chosen

    table = tables.read_to_fit(imputer, X, choose=choose)
    if not typed and len(table.categories) == len(table.columns):
        raise ValueError(
            f"X has {len(table.values)} rows and 0 columns of numbers. To fill its categories, "
            'pass types="auto".'
        )
    kinds, names, plain = _declared(imputer), names_of(imputer), choices.has_link(imputer.loss)

    def variable(at: int, cells: Array) -> Variable | None:
        kind, seen = kinds.get(at), cells[~np.isnan(cells)]
        if not seen.size or at in table.categories:
            return labelled[at] if seen.size else None
        if isinstance(kind, tuple):
            raise ValueError(f'An array has no labels to list. Call the column {at} "ordered".')
        if typed:
            return types.number_variable(seen, kind, names[at])
        return Variable() if plain else types.with_evident_range(seen)

    columns = zip(table.columns.tolist(), table.values[table.rows.data].T, strict=True)
    return table, [variable(at, np.ascontiguousarray(cells)) for at, cells in columns]


def bounds(imputer: Any) -> list[tuple[float | None, float | None]]:
    """The user's least and greatest value for each column of X, or None."""
    names, ends = names_of(imputer), []
    for setting in ("min_value", "max_value"):
        given = getattr(imputer, setting)
        if isinstance(given, dict):
            found = by_position(given, setting, names)
            given = [found.get(at) for at in range(len(names))]
        bound = np.array(given, np.float64)
        if bound.shape not in ((), (len(names),)):
            raise ValueError(f"{setting} must be one number, or {len(names)}, not {given!r}.")
        ends.append(np.broadcast_to(bound, len(names)))
    if np.any(ends[0] > ends[1]):
        name = names[np.argmax(ends[0] > ends[1])]
        raise ValueError(f"min_value is above max_value in the column {name!r}.")
    low, high = (np.where(np.isnan(end), None, end).tolist() for end in ends)  # type: ignore[call-overload]
    return list(zip(low, high, strict=True))


def to_state(variables: list[Variable]) -> dict[str, Any]:
    """Their ranges as one array, and whatever else differs from a plain number, by position."""
    plain, others = asdict(Variable()), {}
    for at, variable in enumerate(variables):
        fields = asdict(variable) | {"type": str(variable.type)}
        if own := {k: x for k, x in fields.items() if k not in _RANGE and x != plain[k]}:
            others[at] = own
    ranges = [[getattr(variable, name) for name in _RANGE] for variable in variables]
    return {"ranges": np.array(ranges, np.float64), "variables": others}


def from_state(state: dict[str, Any]) -> list[Variable]:
    """Format 1 has neither."""
    found = [Variable()] * len(state["columns"])
    if "ranges" in state:
        found = [Variable(**dict(zip(_RANGE, x, strict=True))) for x in state["ranges"].tolist()]
    for at, fields in state.get("variables", {}).items():
        own = found[at] = replace(
            found[at], **fields | {"type": Type(fields.get("type", "continuous"))}
        )
        counted = not own.labels or own.levels == tuple(range(len(own.labels)))
        if not counted or (own.type.has_levels and not own.levels):
            raise ValueError("its labels and levels disagree")
    return found
