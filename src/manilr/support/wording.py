"""Counts and lists in messages, which stay short however large the input."""

from collections.abc import Sequence

MOST_NAMES = 8
_LONGEST_NAME = 60


def count(number: int, noun: str) -> str:
    """A number with its noun, such as "1,024 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def brief(text: object) -> str:
    """The user's text on one short line."""
    line = " ".join(str(text)[: 4 * _LONGEST_NAME].split())
    return line if len(line) <= _LONGEST_NAME else line[: _LONGEST_NAME - 3] + "..."


def listing(names: Sequence[object]) -> str:
    """The first few names, and how many more there are.

    >>> listing(range(10))
    '0, 1, 2, 3, 4, 5, 6, 7 and 2 more'
    """
    more = len(names) - MOST_NAMES
    return ", ".join(map(brief, names[:MOST_NAMES])) + (f" and {more:,} more" if more > 0 else "")
