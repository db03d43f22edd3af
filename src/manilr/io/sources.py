"""What a file must offer, so that a copy of it can be written with only its holes changed."""

from dataclasses import dataclass, field
from typing import IO, Any, Protocol

import numpy as np

from manilr.io.digits import Style


@dataclass(frozen=True)
class Fill:
    """The new cells of one column. Rows and columns are places in the file, as in `Grid`.

    Attributes
    ----------
    values : array
        Floats, or objects if they are labels.
    examples : array
        The rows of some observed cells, whose form the new ones take.
    style : Style
        For numbers that are stored as text.
    spelled_in : dict
        For each label that the column already has, one of the `examples` that holds it.
    """

    column: int
    rows: np.ndarray
    values: np.ndarray
    examples: np.ndarray
    style: Style = field(default_factory=Style)
    spelled_in: dict[Any, int] = field(default_factory=dict)

    @property
    def are_labels(self) -> bool:
        return self.values.dtype == object


class CannotCopy(ValueError):
    """A file turns out, before anything is written, to have something that cannot be kept."""


class Source(Protocol):
    """A file that was read."""

    def suits(self, suffix: str) -> bool:
        """Whether a copy may have a name that ends in `suffix`."""

    def write(self, file: IO[bytes], fills: list[Fill]) -> list[str]:
        """Write a copy with `fills`. Return the names of the cells that had to stay as they are."""


@dataclass(frozen=True)
class MatrixSource:
    """A file that holds one matrix and nothing else. It is written anew, with these details."""

    suffix: str
    name: str = "X"
    comment: str = ""
    sparse: str | None = None  # SciPy's name for the layout

    def suits(self, suffix: str) -> bool:
        return suffix == self.suffix
