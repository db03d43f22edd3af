"""Saying where a column's role is in doubt, and which holes will stay."""

from collections.abc import Mapping, Sequence

from manilr.support.checks import warn
from manilr.support.wording import brief, listing
from manilr.tabular.roles import Column, Remedy

_MOST_DOUBTS = 3

# A sentence for each remedy, in which {cell} may stand
Advice = Mapping[Remedy, str]


def warn_of_doubts(columns: Sequence[Column], advice: Advice) -> None:
    """Explain the first few doubts, and name the columns of the rest."""
    doubts = [(column.name, column.doubt) for column in columns if column.doubt]
    for name, doubt in doubts[:_MOST_DOUBTS]:
        remedy = advice[doubt.remedy].format(cell=doubt.cell)
        warn(f"The column {brief(name)} {doubt.finding}. {remedy}")
    if rest := [name for name, _ in doubts[_MOST_DOUBTS:]]:
        warn(f"There are such doubts about more columns: {listing(rest)}.")


def warn_of_holes(columns: Sequence[Column], advice: Advice) -> None:
    """Name those of these unmodelled columns that have holes."""
    holed = [column for column in columns if column.holes]
    if holed:
        names = listing([f"{brief(c.name)[:30]} ({c.holes:,}, {c.role})" for c in holed])
        numeric = any(column.values is not None for column in holed)
        remedy = f" {advice[Remedy.INCLUDE]}" if numeric else ""
        warn(f"Holes stay in the columns that are not measurements: {names}.{remedy}")
