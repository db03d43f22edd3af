"""A belief about a tall table of independent rows, which is worked out a part at a time."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from manilr.support.types import Array, Pair

_MOST_NUMBERS = 2**23  # that a part may need


class Part(Protocol):
    def moments(self, spreads: bool) -> tuple[Array, Array | None]:
        """The cells' means, and their spreads if those are asked for or come free."""

    def draw(self, parameters: Any, rng: np.random.Generator) -> Array:
        """The cells, under one draw of the model's `parameters`."""


class InParts:
    """`explain(rows, cells)` gives the belief about some rows, at `size` numbers for each.
    `parameters(rng)` draws what all parts of one copy of the table share."""

    def __init__(
        self,
        table: Array,
        cells: Pair,
        explain: Callable[[Array, Pair], Part],
        parameters: Callable[[np.random.Generator], Any],
        size: int,
    ) -> None:
        self._table, self._cells, self._explain = table, cells, explain
        self._parameters = parameters
        starts = np.flatnonzero(np.diff(cells[0], prepend=-1))[:: max(_MOST_NUMBERS // size, 1)]
        self._ends = [0, *starts[1:].tolist(), len(cells[0])]
        self._known: tuple[Array, Array | None] | None = None

    def _part(self, start: int, end: int) -> Part:
        rows, local = np.unique(self._cells[0][start:end], return_inverse=True)
        some = self._table[rows] if rows.size else self._table[:1]
        return self._explain(some, (local, self._cells[1][start:end]))

    @cached_property
    def _whole(self) -> Part:
        return self._part(*self._ends)

    def _parts(self) -> Iterator[Part]:
        if len(self._ends) == 2:
            return iter([self._whole])
        return (self._part(*ends) for ends in pairwise(self._ends))

    def _moments(self, spreads: bool) -> tuple[Array, Array | None]:
        if self._known is None or (spreads and self._known[1] is None):
            first, second = zip(*(part.moments(spreads) for part in self._parts()), strict=True)
            self._known = np.hstack(first), None if second[0] is None else np.hstack(second)
        return self._known

    def means(self) -> Array:
        return self._moments(False)[0]

    def spreads(self) -> Array:
        return np.asarray(self._moments(True)[1])

    def draws(self, count: int, rng: np.random.Generator) -> Iterator[Array]:
        for _ in range(count):
            shared = self._parameters(rng)
            yield np.hstack([part.draw(shared, rng) for part in self._parts()])
