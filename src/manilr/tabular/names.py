"""What the name of a column says."""

import re

_ID_WORDS = frozenset({"id", "uid", "uuid", "key", "zip", "zipcode", "postcode", "isbn", "sku"})
_ID_NAMES = frozenset(
    {"", "index", "idx", "row", "rowid", "userid", "itemid", "user", "item", "name", "no", "#"}
    | {"unnamed 0", "date", "datetime", "timestamp"}
)


def words_of(name: str) -> list[str]:
    """Split a column name such as "userId" or "Book-Rating" into lower-case words."""
    return re.findall(r"[^\W_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def is_id_name(name: str) -> bool:
    """Whether a column of this name labels its rows, even if it holds numbers."""
    words = words_of(name)
    return " ".join(words) in _ID_NAMES or bool(_ID_WORDS & {words[0], words[-1]})
