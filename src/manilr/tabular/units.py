"""Numbers that carry a currency or a unit in their cells, such as $5, ($5), 5 % and 5 kg."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from manilr.support.types import Array
from manilr.tabular.notation import AmbiguousDecimal, Notation, find_decimal

_AMOUNT = re.compile(
    r"(?P<open>\()?(?P<minus>[-\u2212])?(?P<prefix>(?:[A-Z]{0,2}\$|[€£¥₹])\s?)?(?P<inner>[-(])?"
    r"(?P<number>[0-9](?:[0-9.,'\s]*[0-9])?)"
    r"(?P<suffix>\s?[%‰$€£°][^\s)]{0,5}|\s[^\W\d_][^\s)]{0,5})?(?P<close>\))?"
)
# (5) and 5- for a negative number, and <5 for one below a limit of detection
_DECORATED = re.compile(r"\([0-9][0-9.,]*\)|[0-9][0-9.,]*-|[<>≤≥~]=? ?-?[0-9][0-9.,]*")


@dataclass(frozen=True)
class Unit:
    """What stands before and after a column's numbers, and whether (5) is its way to write -5."""

    prefix: str
    suffix: str
    parentheses: bool
    decimal: str

    @property
    def symbol(self) -> str:
        return (self.prefix + self.suffix).strip()

    def around(self, number: str) -> str:
        """A cell for a number that is already spelled."""
        cell = f"{self.prefix}{number.removeprefix('-')}{self.suffix}"
        if number.startswith("-"):
            return f"({cell})" if self.parentheses else f"-{cell}"
        return cell


def has_unit(text: str) -> bool:
    return bool((found := _AMOUNT.fullmatch(text)) and (found["prefix"] or found["suffix"]))


def is_decorated(text: str) -> bool:
    return bool(_DECORATED.fullmatch(text))


def read_amounts(cells: pd.Series, notation: Notation) -> tuple[Array, Unit] | None:
    """A column's values, if all but its zeros are numbers in one and the same unit."""
    codes, distinct = pd.factorize(cells.to_numpy(object))
    values, amounts = np.full(len(distinct) + 1, np.nan), {}
    for at, cell in enumerate(distinct):
        if (plain := notation.number(cell)) is None and has_unit(text := str(cell).strip()):
            amounts[at] = _AMOUNT.fullmatch(text)
        elif plain is not None and not abs(plain) > 0:
            values[at] = plain
        else:
            return None
    found = {at: match for at, match in amounts.items() if match}
    affixes = [(match["prefix"] or "", match["suffix"] or "") for match in found.values()]
    if len({(prefix.strip(), suffix.strip()) for prefix, suffix in affixes}) != 1:
        return None
    decimal = _decimal([match["number"] for match in found.values()], affixes[0][0], notation)
    if decimal is None:
        return None
    bare = Notation(decimal)
    for at, match in found.items():
        if (size := bare.number(match["number"])) is None:
            return None
        if bool(match["close"]) != bool(match["open"] or match["inner"] == "("):
            return None
        values[at] = -size if match["close"] or match["minus"] or match["inner"] else size
    unit = Unit(*affixes[0], any(match["close"] for match in found.values()), decimal)
    return notation.without_markers(values[codes]), unit


def _decimal(numbers: list[str], prefix: str, notation: Notation) -> str | None:
    """The decimal mark of these numbers, or None if it could be either."""
    if notation.certain:
        return notation.decimal
    try:
        return find_decimal([numbers], "") or notation.decimal
    except AmbiguousDecimal:  # Where these currencies come first, a comma groups thousands.
        return "." if prefix.strip() in ("$", "£", "¥", "₹") else None
