"""What a column or a row of a table can be."""

from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto
from typing import NamedTuple

import numpy as np

from manilr.support.types import Array
from manilr.tabular.units import Unit


class Role(StrEnum):
    """What a column holds."""

    MEASUREMENT = auto()
    COUNT = auto()  # whole numbers, none negative; flags of 0 and 1 too
    CATEGORY = auto()
    ID = auto()
    TIME = auto()
    NOTE = auto()  # free text, and whatever else is none of the above

    @property
    def is_quantity(self) -> bool:
        """Whether arithmetic on such values means something."""
        return self in (Role.MEASUREMENT, Role.COUNT)


class RowRole(StrEnum):
    """What a row below the header is, if it is not data."""

    UNITS = auto()
    NOTE = auto()
    TOTAL = auto()  # a mean or another summary too


class Remedy(Enum):
    """What the user can do about a doubt. The shell and Python each have their words for it."""

    INCLUDE = auto()
    EXCLUDE = auto()
    RESPELL = auto()
    MARK_MISSING = auto()


class Doubt(NamedTuple):
    """Why a role may be wrong, as the rest of a sentence that begins with the column's name."""

    finding: str
    remedy: Remedy
    cell: str = ""


@dataclass(frozen=True, eq=False)
class Column:
    """One column, and what was decided about it.

    Attributes
    ----------
    holes : int
        How many cells are empty or marked as missing.
    values : array or None
        The cells as floats with NaN in the holes, if they are numbers that floats hold exactly.
    stray : (int, str) or None
        The row and the text of a quantity's first cell that is neither a number nor a hole.
    unit : Unit or None
        What stands around each number, as in $5.
    doubt : Doubt or None
        Set where the evidence is weak.
    """

    name: str
    role: Role
    holes: int
    values: Array | None = None
    stray: tuple[int, str] | None = None
    unit: Unit | None = None
    doubt: Doubt | None = None


@dataclass(frozen=True)
class Rows:
    """The rows of a table by position: those that are not data, and those that may not be."""

    count: int
    aside: dict[int, RowRole] = field(default_factory=dict)
    doubtful: dict[int, RowRole] = field(default_factory=dict)

    @property
    def data(self) -> Array | slice:
        """Selects the rows of data."""
        return np.delete(np.arange(self.count), list(self.aside)) if self.aside else slice(None)
