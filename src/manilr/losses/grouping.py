"""Which columns of a table can share one loss, and what kind of loss each column has."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from manilr.support.targets import tagged
from manilr.support.types import Array


def distinct(losses: Sequence[Any], shareable: Callable[[Any], bool]) -> tuple[list[Any], Array]:
    """The losses less their repeats, and where each one is among those."""
    parts: list[Any] = []
    which = []
    for loss in losses:
        same = (k for k, part in enumerate(parts) if _same(part, loss))
        which.append(next(same, len(parts)) if shareable(loss) else len(parts))
        parts += [loss] * (which[-1] == len(parts))
    return parts, np.array(which, np.intp)


def _same(first: Any, second: Any) -> bool:
    try:
        return first is second or bool(first == second)
    except ValueError:  # a dataclass that holds arrays
        return False


def _shared(loss: Any, data: Any) -> Any:
    """`loss`, prepared for all these columns at once, or None if it takes settings from them."""
    try:
        prepared = loss.prepare_for(data) if data.count else loss
    except ValueError:  # one of them is to blame, or they need different settings
        return None
    return prepared if _same(*(getattr(x, "function", x) for x in (loss, prepared))) else None


def _prepared(loss: Any, data: Any, column: int) -> Any:
    own = data.in_columns(np.arange(data.shape[1]) == column)
    try:
        return loss.prepare_for(own) if own.count else loss
    except ValueError as error:
        raise ValueError(f"In column {column}: {error}") from None


def prepared(losses: Sequence[Any], data: Any) -> list[Any]:
    """Each column's loss, prepared for that column."""
    out, (kinds, which) = list(losses), distinct(losses, lambda _: True)
    for k, loss in enumerate(kinds):
        shared = _shared(loss, data.in_columns(which == k))
        for column in np.flatnonzero(which == k).tolist():
            out[column] = shared or _prepared(loss, data, column)
    return out


def _at_the_data(loss: Any, method: str) -> Array:
    """What `method` gives where a few predictions equal their targets."""
    y = np.array([0.5, 1.0, 2.0])
    with np.errstate(all="ignore"):
        return getattr(loss, method)(y, tagged(y, {name: np.ones(3, int) for name in loss.extras}))


def measures_residuals(loss: Any) -> bool:
    """Whether the matrix is on the scale of the data."""
    return not _at_the_data(loss, "slope").any()


def predicts_the_data(loss: Any) -> bool:
    """Whether noise is added to the loss's prediction, as it is not under a link."""
    return hasattr(loss, "thresholds") or measures_residuals(loss)


def needs_dispersion(loss: Any) -> bool:
    """Whether the loss only measures a residual. Any other is taken for a likelihood."""
    return not (loss.likelihood or loss.parameters.size or _at_the_data(loss, "value").any())
