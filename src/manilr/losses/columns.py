"""A loss for each column of a table."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np

from manilr.losses import grouping
from manilr.losses.base import NO_PARAMETERS, Loss, ProximalLoss
from manilr.losses.implicit import Implicit, Pieces
from manilr.losses.lookup import resolve
from manilr.support.summary import Summary
from manilr.support.targets import COLUMN, OBSERVED, extras_of, tagged
from manilr.support.types import Array


@dataclass(frozen=True)
class ByColumn(Loss):
    """A loss for each column, for a table of numbers, flags, counts and ratings.

    Each column has its own widths, levels and learned parameters. If any of the losses is not
    smooth, the ALM loop splits them all off.

    Parameters
    ----------
    losses : sequence
        For each column, anything that `Problem` takes as its loss, but for ``"l21"``.

    Examples
    --------
    >>> import manilr
    >>> table = [[0.3, 1, 7], [-1.2, 0, 2], [0.8, 1, 9], [-0.5, 0, 3]]
    >>> problem = manilr.Problem(table, loss=ByColumn(["squared", "logistic", "poisson"]))
    >>> problem.loss.losses[1]
    Logistic(signed=False)
    """

    losses: Sequence[Any]

    groups, by_column = None, True

    def __post_init__(self) -> None:
        if isinstance(self.losses, str | dict) or not np.iterable(self.losses):
            raise TypeError(f"ByColumn takes a list with each column's loss, not {self.losses!r}.")
        given = [str(loss) if isinstance(loss, str) else loss for loss in self.losses]
        resolved = {id(loss): resolve(loss) for loss in given}
        for loss in resolved.values():
            if isinstance(loss, ByColumn) or getattr(loss, "groups", None):
                raise ValueError(f"ByColumn needs losses of single entries, and {loss!r} is not.")
        object.__setattr__(self, "losses", tuple(resolved[id(loss)] for loss in given))

    @cached_property
    def _layout(self) -> tuple[list[Any], Array]:
        """The distinct losses, and for each column which it has. Parameters are never shared."""
        parts, which = grouping.distinct(self.losses, lambda loss: not loss.parameters.size)
        return parts, which.astype(np.min_scalar_type(len(parts)))  # narrow integers sort fastest

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return all(part.smooth for part in self._layout[0])

    @property
    def likelihood(self) -> bool:  # type: ignore[override]
        return all(part.smooth and part.likelihood for part in self._layout[0])

    @property
    def extras(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(dict.fromkeys(name for loss in self.losses for name in loss.extras))

    def where(self, test: Callable[[Any], bool]) -> Array:
        """For each column, whether its loss passes `test`."""
        return np.array([test(part) for part in self._layout[0]])[self._layout[1]]

    def prepare(self, data: Summary) -> Self:
        raise ValueError("ByColumn needs a whole table. Give it to Problem or to complete.")

    def prepare_for(self, data: Any) -> Self:
        if not data.entrywise or data.shape[1] != len(self.losses):
            raise ValueError(
                f"ByColumn has {len(self.losses)} losses, so it needs entries of a matrix with "
                f"that many columns, not {data!r}."
            )
        loss = replace(self, losses=self._prepared(data))
        if not loss.smooth and loss.parameters.size:
            learner = next(part for part in loss.losses if part.parameters.size)
            raise ValueError(
                f"{type(learner).__name__} learns parameters, which the ALM loop cannot do, and "
                'another column\'s loss is not smooth. Make that one "huber", or use complete.'
            )
        return loss

    def _prepared(self, data: Any) -> list[Any]:
        return grouping.prepared(self.losses, data)

    def view_of(self, data: Any) -> Any:
        data = data.with_columns()
        return data if self.smooth else data.linked(self.link)

    def _split(self, target: Array) -> Iterator[tuple[int, Any, Array]]:
        """Each distinct loss that these entries have: its number, itself, and their positions."""
        parts, which = self._layout
        owners = np.append(which, which.dtype.type(len(parts)))[extras_of(target)[COLUMN]]
        order = np.argsort(owners, kind="stable")
        bounds = np.searchsorted(owners[order], np.arange(len(parts) + 1, dtype=which.dtype))
        return ((k, parts[k], order[a:b]) for k, (a, b) in enumerate(pairwise(bounds)) if a < b)

    def _each(self, method: str, prediction: Array, target: Array, dtype: Any = None) -> Array:
        out = np.zeros_like(prediction, dtype, subok=False)
        for _, part, at in self._split(target):
            out[at] = getattr(part, method)(prediction[at], target[at])
        return out

    def value(self, prediction: Array, target: Array) -> Array:
        return self._each("value", prediction, target, np.float64)

    def slope(self, prediction: Array, target: Array) -> Array:
        return self._each("slope", prediction, target)

    def curvature(self, prediction: Array, target: Array) -> Array:
        return self._each("curvature", prediction, target)

    def link(self, target: Array) -> Array:
        out = np.array(target, subok=False)
        for _, part, at in self._split(target):
            out[at] = part.link(target[at]) if part.smooth else target[at]
        return out

    def predict(self, prediction: Array) -> Array:
        """`prediction` is whole rows of the matrix."""
        if prediction.shape[-1:] != (len(self.losses),):
            raise ValueError(f"ByColumn predicts whole rows, not the shape {prediction.shape}.")
        return self.predict_in(np.arange(len(self.losses)), prediction)

    def predict_in(self, columns: Any, prediction: Array) -> Array:
        flat = np.ravel(prediction).copy()
        columns = np.broadcast_to(columns, np.shape(prediction)).ravel().astype(np.intp)
        for _, part, at in self._split(tagged(flat, {COLUMN: columns})):
            flat[at] = part.predict(flat[at])
        return flat.reshape(np.shape(prediction))

    def best_constant(self, target: Array) -> Any:
        """One for each column. A column that `target` misses gets zero."""
        columns, best = extras_of(target)[COLUMN], np.zeros(len(self.losses))
        for column in np.unique(columns):
            best[column] = self.losses[column].best_constant(target[columns == column])
        return best

    def _mean(self, of: Callable[[Any, Array], float], target: Array) -> float:
        return sum(at.size * of(part, target[at]) for _, part, at in self._split(target)) / len(
            target
        )

    def stiffness(self, target: Array) -> float:
        return self._mean(lambda part, y: part.stiffness(y), target)

    def energy(self, target: Array) -> float:
        return self._mean(lambda part, y: part.energy(y), target)

    # The parameters are those of the columns, end to end.

    @cached_property
    def _slots(self) -> list[slice]:
        ends = np.cumsum([0, *(part.parameters.size for part in self._layout[0])])
        return [slice(*pair) for pair in pairwise(ends)]

    @property
    def parameters(self) -> Array:
        return np.concatenate([NO_PARAMETERS, *(part.parameters for part in self._layout[0])])

    def learners(self, target: Array) -> Iterator[tuple[Any, slice, Array]]:
        """Each column's loss that has parameters, their place, and its positions in `target`."""
        found = ((part, self._slots[k], at) for k, part, at in self._split(target))
        return (each for each in found if each[1].start < each[1].stop)

    def with_parameters(self, parameters: Array) -> Self:
        (parts, which), owns = self._layout, (parameters[slot] for slot in self._slots)
        parts = [
            x.with_parameters(own) if own.size else x for x, own in zip(parts, owns, strict=True)
        ]
        return self._like(replace(self, losses=[parts[k] for k in which]), parts)

    def _like(self, other: Self, parts: list[Any] | None = None) -> Self:
        """`other`, which is laid out as this is. Finding that out again would be slow."""
        vars(other).update(_layout=(parts or self._layout[0], self._layout[1]), _slots=self._slots)
        return other

    def parameter_stiffness(self, target: Array) -> Array:
        out = np.full(self._slots[-1].stop, 1 / len(self.losses))  # if the sample misses a column
        for part, slot, at in self.learners(target):
            out[slot] = part.parameter_stiffness(target[at]) * at.size / len(target)
        return out

    def evaluate(
        self, prediction: Array, target: Array, weights: Array | None
    ) -> tuple[Array, Array, Array]:
        values, slopes = np.zeros(prediction.shape), np.zeros_like(prediction, subok=False)
        gradient = np.zeros(self._slots[-1].stop)
        for k, part, at in self._split(target):
            found = part.evaluate(prediction[at], target[at], _at(weights, at))
            values[at], slopes[at], gradient[self._slots[k]] = found
        return values, slopes, gradient

    def parameter_hessian(
        self, prediction: Array, target: Array, weights: Array | None, change: Array, shift: Array
    ) -> tuple[Array, Array]:
        slopes, gradient = np.zeros_like(prediction, subok=False), np.zeros(shift.size)
        for k, part, at in self._split(target):
            slopes[at], gradient[self._slots[k]] = part.parameter_hessian(
                prediction[at], target[at], _at(weights, at), change[at], shift[self._slots[k]]
            )
        return slopes, gradient

    # If it is not smooth, the ALM loop asks for it as a function of the residuals.

    def clipping(self, step: float) -> None:
        return None

    def at_targets(self, target: Array) -> ProximalLoss:
        observed = tagged(extras_of(target)[OBSERVED], extras_of(target))
        return Pieces(
            [
                (
                    at,
                    Implicit(part, observed[at], target[at])
                    if part.smooth
                    else part.at_targets(observed[at]),
                )
                for _, part, at in self._split(target)
            ]
        )


def _at(weights: Array | None, at: Array) -> Array | None:
    return None if weights is None else weights[at]
