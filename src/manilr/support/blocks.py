"""Work on arrays that have a row for each row of the data, wherever those rows are kept.

On a cluster such an array may stay on the workers, beside its rows' entries. It then has only
`shape`, `dtype` and `take`, and `numpy.asarray` fetches it.
"""

from collections.abc import Callable
from typing import Any


def by_rows(function: Callable[..., tuple[Any, Any]], *arguments: Any) -> tuple[Any, list[Any]]:
    """Apply `function` to each block of rows of the `arguments`, which are arrays or observations.

    It returns a tuple of arrays with a row for each of those rows, and an answer of any kind. The
    result is those arrays for all rows, and the list of answers. In memory there is one block.
    """
    for argument in arguments:
        if hasattr(argument, "by_rows"):
            return argument.by_rows(function, arguments)
    arrays, answer = function(*arguments)
    return arrays, [answer]


def answers(function: Callable[..., Any], *arguments: Any) -> list[Any]:
    """`by_rows`, for a function that only answers."""
    return by_rows(lambda *block: ((), function(*block)), *arguments)[1]


def mapped(function: Callable[..., Any], *arguments: Any) -> Any:
    """`by_rows`, for a function that only makes one array."""
    return by_rows(lambda *block: ((function(*block),), None), *arguments)[0][0]
