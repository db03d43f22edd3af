"""Features of rows and columns, from the caller's form into a task."""

from dataclasses import replace
from typing import Any, NamedTuple

from manilr.strategy.task import Task
from manilr.support.types import Array

_LINES = ("row", "column")


class Encoded(NamedTuple):
    """Features that an estimator has standardised itself."""

    values: Array


def _encoded(features: Any, line: str, count: int) -> Array | None:
    if features is None or isinstance(features, Encoded):
        return features and features.values
    from manilr.tabular.features import Encoding, as_table

    table = as_table(features, name := f"{line}_features")
    if table.shape[0] != count:
        raise ValueError(
            f"{name} has {table.shape[0]:,} rows, but it needs one for each of the matrix's "
            f"{count:,} {line}s."
        )
    return Encoding.learned(table, name)[1]


def with_features(task: Task, features: tuple[Any, Any], learns_penalty: bool) -> Task:
    if all(given is None for given in features):
        return task
    if not (learns_penalty and task.learns and task.problem.loss.smooth):
        raise ValueError(
            "Features shape the prior that the fit learns. So they need entries of the matrix, a "
            "smooth loss, and the default penalty and manifold."
        )
    rows, columns = map(_encoded, features, _LINES, task.problem.shape)
    return replace(task, features=(rows, columns))
