"""What the commands on tables share: reading one, and matching its columns with a model's."""

import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from manilr.cli.lazy import np
from manilr.cli.options import Reading
from manilr.cli.output import note

if TYPE_CHECKING:
    from manilr.io import Table

TableFile = Annotated[
    Path,
    typer.Argument(
        metavar="TABLE", help="Delimited text, Excel, Parquet, .npy, .npz, .mat or Matrix Market."
    ),
]


def read(
    path: Path, reading: Reading, model: Any = None, typed: Any = None, aside: Sequence[str] = ()
) -> "Table":
    """The columns that are set `aside` are labels, whatever they hold."""
    from manilr.io import read_table

    options = reading.options()
    options = replace(options, exclude=(*options.exclude, *map(str, aside)))
    table = read_table(path, options, modelled(model) or (), typed=typed)
    note(table.description)
    return table


def modelled(model: Any) -> list[str] | None:
    """The names of the columns of numbers that a model knows, if it has names."""
    if (names := getattr(model, "feature_names_in_", None)) is None:
        return None
    known = names[np.union1d(model._columns, getattr(model, "_empty", [])).astype(int)].tolist()
    categories = set(labelled(model))
    return [name for name in known if name not in categories]


def labelled(model: Any) -> list[str]:
    """The names of a model's columns of categories."""
    if (coding := getattr(model, "_coding", None)) is None:
        return []
    return model._names(model._columns[[bool(x.labels) for x in coding.variables]])


def values_for(model: Any, table: "Table") -> Any:
    """The table's numbers, with the columns in the order that a saved model knows."""
    if (names := modelled(model)) is None:
        return table.values.to_numpy()
    if strange := set(names) ^ set(table.values.columns):
        raise ValueError(f"The model and the table differ in the columns {sorted(strange)[:5]}.")
    # One that was fitted in Python may expect its frame's labels too, which it only passes on.
    values = table.values.reindex(columns=model.feature_names_in_, fill_value=0)
    if categories := labelled(model):
        values[categories] = table.categories(categories).reindex(columns=categories)
    return values


def in_table_order(values: Any, model: Any, table: "Table") -> Any:
    places = {name: at for at, name in enumerate(getattr(model, "feature_names_in_", table.values))}
    order = [places[name] for name in table.values]
    return np.asarray(values.iloc[:, order] if hasattr(values, "iloc") else values[:, order])


def since(began: float) -> float:
    return time.perf_counter() - began


def describe(table: "Table", rank: int, seconds: float) -> dict[str, Any]:
    rows, columns = table.values.shape
    return {"rows": rows, "columns": columns, "rank": rank, "seconds": seconds}
