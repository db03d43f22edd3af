"""Which columns of a log, with one rating or click a row, are the user, the item and the rating."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from manilr.tabular.columns import describe_one
from manilr.tabular.names import Hint, hint_of, vocabulary, words_of
from manilr.tabular.notation import Notation
from manilr.tabular.roles import Role

# In each list, an earlier word wins over a later one.
_USERS = "user customer reviewer member visitor viewer client person account reader uid"
_ITEMS = (
    "item movie product book film song track artist anime game joke business article recipe asin "
    "isbn sku stock iid title"
)
_RATINGS = "rating score stars star rate overall value grade vote preference count plays quantity r"
# These say nothing alone: in i, j and value, the i is the row.
_PAIRS = (("u", "i"), ("i", "j"), ("row", "col"), ("row", "column"))
_ID_ENDINGS = ("id", "", "no", "number", "code", "key", "idx", "index", "name")
_CELLS_JUDGED = 1000
_TIMES = vocabulary("time timestamp date datetime ts")
_LABELS = {"title", "name"}
_ROW_NUMBERS: tuple[list[str], ...] = ([], ["unnamed", "0"], ["index"])


class Interactions(NamedTuple):
    """The columns that their names identify, and the `others` but for any row numbers."""

    user: int | None
    item: int | None
    rating: int | None
    times: list[int]
    others: list[int]

    @property
    def named(self) -> list[int]:
        return [column for column in self[:3] if isinstance(column, int)]

    def completed(self, spare: list[int], rated: bool = True) -> list[int]:
        """The user, the item and the rating, with `spare` columns in turn for those not named."""
        rest = iter(spare)
        wanted = (self.user, self.item, self.rating)[: 2 + rated]
        return [next(rest) if column is None else column for column in wanted]


class AmbiguousNames(ValueError):
    """Several columns have names that give them one role."""


def find_interactions(names: Mapping[int, str]) -> Interactions:
    """Go by the `names` of the columns, in any case and order."""
    words = {column: words_of(name) for column, name in names.items()}
    by_spelling: dict[str, list[int]] = {}
    for column, parts in words.items():
        by_spelling.setdefault("".join(parts), []).append(column)

    def first(role: str, spellings: list[str]) -> int | None:
        found = next((by_spelling[x] for x in spellings if x in by_spelling), [None])
        if len(found) > 1:
            raise AmbiguousNames(f"several columns could be the {role}.")
        return found[0]

    def ids(nouns: str) -> list[str]:
        endings = [noun + end for end in _ID_ENDINGS for noun in nouns.split()]
        return endings + [f"id{noun}" for noun in nouns.split()]

    user, item = first("user", ids(_USERS)), first("item", ids(_ITEMS))
    for pair in _PAIRS:
        one, other = first("user", ids(pair[0])), first("item", ids(pair[1]))
        either = (one if user is None else user, other if item is None else item)
        if None not in either:
            user, item = either
    rating = first("rating", [word + end for word in _RATINGS.split() for end in ("", "s")])
    if rating is None and len(rated := [c for c in words if "rating" in words[c]]) == 1:
        rating = rated[0]
    rest = [column for column in words if column not in (user, item, rating)]
    times = [column for column in rest if _TIMES.intersection(words[column])]
    others = [c for c in rest if words[c] not in _ROW_NUMBERS and not _TIMES.intersection(words[c])]
    return Interactions(user, item, rating, times, others)


def find_title(names: Mapping[int, str], of_items: bool = False) -> int | None:
    """The column that says what an item is called. In a table `of_items`, "name" is enough."""
    nouns = _ITEMS.split()
    spellings = ["title", *(noun + end for end in ("title", "name") for noun in nouns)]
    columns = {"".join(words_of(name)): column for column, name in reversed(dict(names).items())}
    return next((columns[x] for x in spellings + ["name"] * of_items if x in columns), None)


def is_text(cells: pd.Series, notation: Notation | None = None) -> bool:
    """Whether most of the first cells are words."""
    words = (notation or Notation()).numbers(cells.iloc[:_CELLS_JUDGED])[1]
    return 2 * int(words.sum()) > len(words)


def is_spare(cells: pd.Series, name: str, clicks: bool) -> bool:
    """Whether a column that is not named as the rating has ids, times, or text beside clicks."""
    if hint_of(name) is Hint.ID:
        return True
    # Under the other name, numbers pass for times only if they are those of a clock or a calendar.
    name = name if _TIMES.intersection(words_of(name)) else "created"
    role = describe_one(cells.iloc[:_CELLS_JUDGED].infer_objects(), name, Notation()).role
    return role is Role.TIME or (clicks and not role.is_quantity)


def id_column(names: Sequence[str], kind: str) -> int | None:
    """Which column of a table about users or items holds their ids, by its name."""
    if plain := [at for at, name in enumerate(names) if words_of(name) == ["id"]]:
        return plain[0]
    keys = {at: name for at, name in enumerate(names) if not _LABELS & set(words_of(name))}
    try:
        found: int | None = getattr(find_interactions(keys), kind)
    except AmbiguousNames:
        return None
    return found
