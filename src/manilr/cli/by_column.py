"""The options of `manilr complete` that say something about single columns."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import typer

from manilr.cli.options import as_arguments

if TYPE_CHECKING:
    from manilr.io import Table

_ALL = None  # in place of a column's name


def _entries(texts: list[str] | None) -> dict[str | None, list[str]]:
    """The words after each COLUMN=. Commas part them, and may part the columns too."""
    found: dict[str | None, list[str]] = {}
    for text in texts or ():
        name = _ALL
        for piece in text.split(",") if text.count("=") != 1 else _around_one_name(text):
            if "=" in piece:
                name, _, piece = piece.rpartition("=")
                found[name] = []
            found.setdefault(name, []).append(piece.strip())
    return found


def _around_one_name(text: str) -> list[str]:
    """A lone name may hold commas."""
    name, _, rest = text.partition("=")
    first, *others = rest.split(",")
    return [f"{name}={first}", *others]


def types(texts: list[str] | None) -> dict[str, Any] | None:
    """The types that --types names, or None without it."""
    if not texts:
        return None
    from manilr.tabular.types import declared

    entries = _entries(texts)
    if strange := set(entries.get(_ALL, ())) - {"auto"}:
        raise typer.BadParameter(f"--types takes auto or COLUMN=TYPE, not {strange.pop()!r}.")
    kinds = {name: x if len(x) > 1 else x[0] for name, x in entries.items() if name is not _ALL}
    with as_arguments():
        return {name: kind for name, kind in kinds.items() if declared(kind, name)}


def roles(kinds: dict[str, Any] | None, imputer: Any) -> dict[str, Any] | None:
    """What `read_table` must know of those types, or of a saved imputer's."""
    from manilr.tabular.roles import Role
    from manilr.tabular.types import Type

    if kinds is None:
        return {} if imputer is not None and imputer.types is not None else None
    numbers = [kind for kind in Type if not kind.has_levels]
    return {name: Role.MEASUREMENT if x in numbers else Role.CATEGORY for name, x in kinds.items()}


def named(kinds: dict[str, Any] | None, table: "Table") -> Any:
    """As the imputer takes them."""
    return None if kinds is None else {table.find(x): kind for x, kind in kinds.items()} or "auto"


@dataclass(frozen=True)
class Bounds:
    """What --min and --max say: each has numbers by column, and may have one for all others."""

    ends: tuple[dict[str | None, float], ...]

    def _by_name(self, table: "Table") -> list[dict[str, float]]:
        found = []
        for flag, end in zip(("--min", "--max"), self.ends, strict=True):
            own = {table.find(name): x for name, x in end.items() if name is not _ALL}
            if strange := [name for name in own if name not in table.values]:
                raise ValueError(f"{flag} names {strange[0]!r}, which is not a column of numbers.")
            found.append(dict.fromkeys(table.values if _ALL in end else (), end.get(_ALL, 0)) | own)
        low, high = found
        for name in low.keys() & high.keys():
            _check_order(low[name], high[name], f" in the column {name!r}")
        return found

    def by_number(self, table: "Table") -> Any:
        """One of each for each column of numbers, with NaN for none."""
        return tuple([end.get(x, math.nan) for x in table.values] for end in self._by_name(table))

    def settings(self, table: "Table", imputer: Any) -> dict[str, Any]:
        """For a new imputer, or for a saved one, which may know its columns by position alone."""
        by_name = imputer is None or hasattr(imputer, "feature_names_in_")
        found = self._by_name(table) if by_name else self.by_number(table)
        each = zip(("min_value", "max_value"), self.ends, found, strict=True)
        return {key: end[_ALL] if [*end] == [_ALL] else own for key, end, own in each if end}


def _check_order(low: float, high: float, where: str = "") -> None:
    if low > high:
        raise typer.BadParameter(f"--min {low:g} is above --max {high:g}{where}.")


def bounds(low: list[str] | None, high: list[str] | None) -> Bounds:
    def number(flag: str, name: str | None, words: list[str]) -> float:
        try:
            (value,) = map(float, words)
        except ValueError:
            value = math.nan
        if math.isnan(value):
            whose = "" if name is _ALL else f" for {name!r}"
            raise typer.BadParameter(f"{flag} takes one number{whose}, not {','.join(words)!r}.")
        return value

    first, last = (
        {name: number(flag, name, words) for name, words in _entries(texts).items()}
        for flag, texts in (("--min", low), ("--max", high))
    )
    _check_order(first.get(_ALL, -math.inf), last.get(_ALL, math.inf))
    return Bounds((first, last))
