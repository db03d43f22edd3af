"""Telling one rating a row (long) from users by items (wide), and which column is which."""

import numpy as np

from manilr.io.grid import Grid
from manilr.io.options import ReadOptions
from manilr.tabular.interactions import (
    AmbiguousNames,
    Interactions,
    find_interactions,
    find_title,
    is_spare,
    is_text,
)
from manilr.tabular.notation import is_empty

_ROWS_JUDGED = 5000
_MOST_LONG_COLUMNS = 8
_MOST_STARS = 11  # distinct values on a scale of ratings


def find_roles(grid: Grid, options: ReadOptions, clicks: bool = False) -> list[int] | None:
    """The user's, the item's and any rating's column, or None if the grid is users by items.

    If the rows are known to be `clicks`, only a name or a lone column of numbers gives counts.
    """
    if options.layout == "wide":
        return None
    if options.columns:
        chosen = grid.find(options.columns)
        if len(set(chosen)) != len(chosen) or len(chosen) not in (2, 3):
            raise ValueError(
                "--columns takes three different columns: user, item and rating, or two for "
                "clicks. To choose among the items of a users-by-items table, add --layout wide."
            )
        return chosen
    excluded = grid.find(options.exclude)
    columns = [column for column in range(grid.width) if column not in excluded]
    try:
        found = find_interactions({column: grid.name(column) for column in columns})
    except AmbiguousNames as error:
        raise ValueError(f"{error} Pass --columns USER,ITEM,RATING.") from None
    known = found.named
    others = [column for column in found.others if grid.names is None or grid.names[column]]
    long = options.layout == "long" or len(known) >= 2
    if found.item is not None:
        others = [column for column in others if column != title_column(grid, options, known)]
    if pair := _pair_of_clicks(grid, found._replace(others=others), long, clicks):
        return pair
    if len(known) + len(others) < 3:
        if long or (grid.width == 2 and not grid.names):
            raise ValueError(
                "ratings need three columns (user, item, rating) and clicks two columns of ids, "
                f"and the file has {grid.list_names(range(grid.width))}. For users by items, pass "
                "--layout wide, and for clicks --columns USER,ITEM."
            )
        return None
    roles, others = found.completed(others), others[3 - len(known) :]
    if long and others and 2 <= len(known) < 3:
        raise _unclear_columns(grid)
    if long and found.rating is None and is_text(grid.cells[roles[2]], grid.notation):
        raise _unclear_columns(grid)
    numbered = [name.isdecimal() for name in grid.names or ()]
    if (
        not long
        and grid.names
        and grid.names[0]
        and numbered == [False] + [True] * (grid.width - 1)
    ):
        return None  # A heading for the users, and then item ids
    if not long and not _is_long(grid, roles, others):
        return None
    if others and not known:
        _check_positions(grid, roles)
    return roles


def title_column(grid: Grid, options: ReadOptions, taken: list[int]) -> int | None:
    taken = taken + grid.find(options.exclude)
    return find_title({at: grid.name(at) for at in range(grid.width) if at not in taken})


def _pair_of_clicks(grid: Grid, found: Interactions, long: bool, clicks: bool) -> list[int] | None:
    """The user's and the item's column, if no other could hold ratings or counts."""
    unnamed = 2 - len(found.named)
    if found.rating is not None or len(found.others) < unnamed:
        return None
    rest = [
        at for at in found.others[unnamed:] if not is_spare(grid.cells[at], grid.name(at), clicks)
    ]
    pair = found.completed(found.others, rated=False)
    if long or clicks:
        settled = not rest or (clicks and not unnamed and len(rest) > 1)
        return pair if settled and (long or _are_ids(grid, pair)) else None
    return pair if not rest and _are_ids(grid, pair) else None


def _are_ids(grid: Grid, pair: list[int]) -> bool:
    """Whether two columns are unlike ratings of two items: text, or whole and off any scale."""
    cells = grid.cells.iloc[:_ROWS_JUDGED]
    if is_text(grid.cells[pair[1]], grid.notation):
        return True
    numbers = [
        grid.notation.numbers(cells[at])[0]
        for at in pair
        if not is_text(grid.cells[at], grid.notation)
    ]
    if any(np.any(ids % 1 != 0) for ids in numbers):
        return False
    repeats = cells[pair[0]].duplicated().any()
    return any(len(np.unique(ids)) > _MOST_STARS for ids in numbers[-1:]) or (
        repeats and (len(numbers) == 1 or cells[pair[0]].nunique() > _MOST_STARS)
    )


def _is_long(grid: Grid, roles: list[int], others: list[int]) -> bool:
    """Judge by the cells: ids are never missing or fractional, and lie off the ratings' scale."""
    step = len(grid.cells) // _ROWS_JUDGED + 1
    cells = grid.cells.iloc[::step]
    parsed = [grid.notation.numbers(cells[column]) for column in roles]
    (users, _), (items, _), (ratings, _) = parsed
    text_users, text_items, text_ratings = (words.mean() > 0.5 for _, words in parsed)
    if text_ratings:
        raise _unclear_columns(grid)
    if not text_items and len(others) + 3 > _MOST_LONG_COLUMNS:
        return False
    if not text_items and any(np.any(ids[np.isfinite(ids)] % 1) for ids in (users, items)):
        return False

    scale = ratings[np.isfinite(ratings)]
    top = np.abs(scale).max(initial=0)
    many_users, many_items = (np.fmax.reduce(ids) > 1.5 * top for ids in (users, items))
    gaps = max(is_empty(cells[roles[0]]).mean(), np.isnan(items).mean()) > 0.02
    repeats = cells[roles[0]].duplicated().any()
    if gaps and not text_items and not (many_items and repeats):
        return False
    pairs_differ = cells.duplicated(roles[:2]).mean() < 0.2
    off_scale = many_items or (repeats and (many_users or np.any(scale % 1)))
    likely = text_items or (repeats and text_users) or (pairs_differ and off_scale)
    if likely or (others and repeats and pairs_differ and top > 1e6):
        return True
    if grid.names and roles[0] > 0:
        return False  # Rows under an unnamed index
    if len(others) > 1 and not (repeats and pairs_differ and len(cells) > 30):
        return False
    if grid.names and text_users:
        return False  # Each user has one row.
    raise ValueError(
        "this could be one rating a row (user, item, rating) or a table of users by items. "
        "Pass --layout long or --layout wide."
    )


def _check_positions(grid: Grid, roles: list[int]) -> None:
    """Refuse to go by position if the first column numbers the rows, or the third holds times."""
    users, ratings = (grid.notation.numbers(grid.cells[roles[i]].iloc[:200])[0] for i in (0, 2))
    if np.all(ratings > 1e6) or (len(users) > 20 and np.array_equal(users, range(len(users)))):
        raise _unclear_columns(grid)


def _unclear_columns(grid: Grid) -> ValueError:
    return ValueError(
        f"it is unclear which of the columns {grid.list_names(range(grid.width))} are the user, "
        "item and rating. Pass --columns USER,ITEM,RATING, by name or position, or --columns "
        "USER,ITEM if each row is a click."
    )
