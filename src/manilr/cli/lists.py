"""The lists that `manilr recommend` shows: whose they are, their titles, and how good they are."""

from typing import Any
from warnings import warn

from manilr.cli.lazy import np
from manilr.cli.output import note

_LISTS = "NDCG {:.3f}, recall {:.3f}, hit rate {:.3f}, coverage {:.3f}"
_MEASURES = ("ndcg", "recall", "hit_rate", "coverage")
_UNEVEN = 3  # the variance of the items' counts, over what random picks would give
_SPARSE = 0.5  # of the cells; beyond this, users hardly chose what to rate


def whose(model: Any, log: Any, names: list[str] | None) -> Any:
    """The users that were named, or else those of the log, or else all."""
    from manilr.io import match_ids

    known = model._ids[0]
    if not names:
        return known if log is None else log["user"].unique()
    users = match_ids(names, known)
    if unknown := [user for user in users.tolist() if user not in known]:
        warn(f"The user {unknown[0]!r} has no ratings, and gets the list of an average user.")
    return users


def for_users(model: Any, users: Any, top: int, **order: Any) -> Any:
    return _titled(model.recommend(users, top, **order), "item", model._titles)


def for_items(model: Any, names: list[str], top: int) -> Any:
    from manilr.io import match_ids

    known = model._ids[1]
    given = zip(names, match_ids(names, known).tolist(), strict=True)
    ids = [name if item in known else _by_title(name, model._titles) for name, item in given]
    return _titled(model.similar_items(match_ids(ids, known), top), "similar", model._titles)


def _by_title(name: str, titles: dict[str, str]) -> str:
    """The id of the one item that has this title, or else of the one whose title contains it."""
    text, folded = name.strip().casefold(), {id_: x.casefold() for id_, x in titles.items()}
    found = [id_ for id_, title in folded.items() if title == text]
    found = found or [id_ for id_, title in folded.items() if text in title]
    if len(found) > 1:
        some = ", ".join(f"{id_} for {titles[id_]!r}" for id_ in found[:4])
        raise ValueError(f"{len(found):,} titles match {name!r}. Give an id, such as {some}.")
    return found[0] if found else name


def _titled(lists: Any, column: str, titles: dict[str, str]) -> Any:
    from manilr.tabular.frames import as_pandas

    lists = as_pandas(lists)
    if not titles:
        return lists
    codes, items = lists[column].factorize()
    return lists.assign(title=np.array([titles.get(str(x), "") for x in items], object)[codes])


def shown(lists: Any, titles: dict[str, str]) -> list[str]:
    """A line for each list, or with titles a line for each item."""
    owner, listed = lists.columns[:2]
    lines = []
    for name, items in lists.groupby(owner, sort=False)[listed]:
        heading = f"For {name}:" if owner == "user" else f"Like {titles.get(str(name), name)}:"
        if titles:
            lines += [heading, *(f"  {x}  {titles.get(str(x), '')}".rstrip() for x in items)]
        else:
            lines.append(f"{heading} {', '.join(map(str, items))}")
    return lines


def measures(facts: dict[str, Any], top: int) -> list[str]:
    lines = []
    if "rmse" in facts:
        errors = (
            "Test RMSE {rmse:.4f} and MAE {mae:.4f}; offsets alone give RMSE {baseline_rmse:.4f}"
        )
        lines.append(errors.format(**facts))
    if "ndcg" not in facts:
        return [*lines, "The lists are not measured: the test file has nothing new that was liked."]
    for prefix, label in (("", f"Lists of {top}"), ("popularity_", "The most popular items")):
        lines.append(f"{label}: {_LISTS.format(*(facts[prefix + name] for name in _MEASURES))}")
    return lines


def hint_at_interest(model: Any) -> None:
    """Where users chose what to rate, that choice says more of their next pick than the stars."""
    if model.feedback_ == "implicit":
        return
    users, items = model.ratings_.shape
    counts = np.bincount(model.ratings_.indices, minlength=items)
    share = counts.mean() / users
    if share < _SPARSE and counts.var() > _UNEVEN * users * share * (1 - share):
        note(
            "These lists are by predicted rating, however unlikely a user is to try the item. For "
            "what each is likely to pick and like, you probably want --by interest."
        )
