"""The logs of ratings or clicks that `manilr recommend` reads, and the features of their ids."""

from pathlib import Path
from typing import Any
from warnings import warn

from manilr.cli.output import note

_PAIR = ["user", "item"]


def read_log(path: Path | None, options: Any, clicks: bool) -> tuple[Any, dict[str, str]]:
    """The file's rows, and its titles of items."""
    from manilr.io import read_ratings

    if path is None:
        return None, {}
    ratings = read_ratings(path, options, clicks)
    note(ratings.description)
    return ratings.log, ratings.titles


def read_features(
    paths: tuple[Path | None, Path | None], encoding: str | None, known: Any
) -> tuple[dict[str, Any], dict[str, str]]:
    """The features as `fit` takes them, with ids spelled as the `known` users and items are, and
    any titles of items."""
    from manilr.io import features, match_ids

    frames, titles = {}, dict[str, str]()
    for kind, path, ids in zip(_PAIR, paths, known, strict=True):
        if path is not None:
            frame, description, own = features.read_features(path, kind, encoding)
            note(description)
            if len(frame.columns):
                frame = frame.set_axis(match_ids(frame.index, ids))
                frames[f"{kind}_features"] = frame.rename_axis(kind)
            titles = own if kind == "item" else titles
    return frames, titles


def spelled_as(log: Any, users: Any, items: Any) -> Any:
    """One file may give 42 as a number, and another as text beside 007."""
    from manilr.io import match_ids

    return log.assign(user=match_ids(log["user"], users), item=match_ids(log["item"], items))


def without(train: Any, held: Any) -> Any:
    """A pair that is tested must not be trained on, or the measures would flatter."""
    held = spelled_as(held, train["user"].unique(), train["item"].unique())
    shared = train.set_index(_PAIR).index.isin(held.set_index(_PAIR).index)
    what = "rating" if "rating" in train else "click"
    if shared.all():
        raise ValueError(f"Every {what} is also in the test file, so none is left to learn from.")
    if shared.any():
        warn(f"{shared.sum():,} {what}s are in the test file too, and are left out of the fit.")
    return train[~shared]
