"""An estimator's settings as JSON: plain values as they are, and manilr's own parts by name."""

import dataclasses
import datetime
from typing import Any

import numpy as np
import scipy.sparse

from manilr import losses, manifolds, penalties, solvers
from manilr.losses.mixture import InliersAndOutliers

_PARTS = {
    f"{package.__name__.rpartition('.')[2]}.{name}": getattr(package, name)
    for package in (losses, manifolds, penalties, solvers)
    for name in package.__all__
} | {"losses.InliersAndOutliers": InliersAndOutliers}
_NAMES = {part: name for name, part in _PARTS.items()}


@dataclasses.dataclass(frozen=True)
class Unsaved:
    """Stands in a loaded model for a setting that was code."""

    name: str

    def __call__(self, *_: Any, **__: Any) -> Any:
        raise ValueError(f"{self.name} was not saved. Give it to the model again with set_params.")


def fields_of(part: Any) -> dict[str, Any]:
    fields = dataclasses.fields(part) if dataclasses.is_dataclass(part) else ()
    return {field.name: getattr(part, field.name) for field in fields if field.init}


def encode(value: Any) -> Any:
    """`value` as JSON. Code becomes ``{"unsaved": its name}``."""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return {"seconds": float(np.timedelta64(value, "us") / np.timedelta64(1, "s"))}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [encode(item) for item in value]
    if scipy.sparse.issparse(value):  # the graph of a penalty
        entries = value.tocoo()
        return {"sparse": encode([entries.data, entries.row, entries.col, list(entries.shape)])}
    if isinstance(value, tuple):
        return {"tuple": [encode(item) for item in value]}
    if isinstance(value, dict):
        return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return None  # it has moved on since the fit, so it could not repeat that anyway
    if isinstance(value, type) and value in _NAMES:
        return {"class": _NAMES[value]}
    if type(value) in _NAMES and dataclasses.is_dataclass(value):
        fields = {name: encode(item) for name, item in fields_of(value).items()}
        parts = getattr(value, "losses", ())  # a table's loss is code if any column's is
        if all(type(part) in _NAMES for part in parts):
            return {"class": _NAMES[type(value)], "fields": fields}
    if isinstance(value, Unsaved):
        return {"unsaved": value.name}
    return {"unsaved": getattr(value, "__name__", type(value).__name__)}


def decode(value: Any) -> Any:
    match value:
        case list():
            return [decode(item) for item in value]
        case {"tuple": items}:
            return tuple(decode(items))
        case {"sparse": [values, rows, columns, shape]}:
            return scipy.sparse.coo_array((values, (rows, columns)), tuple(shape))
        case {"seconds": seconds}:
            return datetime.timedelta(seconds=seconds)
        case {"dict": pairs}:
            return dict(decode(pairs))
        case {"class": name, "fields": fields}:
            return _PARTS[name](**{key: decode(item) for key, item in fields.items()})
        case {"class": name}:
            return _PARTS[name]
        case {"unsaved": name}:
            return Unsaved(name)
    return value
