"""`manilr recommend`: top lists from a file of ratings."""

import time
from pathlib import Path
from typing import Annotated, Any
from warnings import warn

import typer

import manilr
from manilr.cli.files import check_outputs, open_model
from manilr.cli.lazy import np
from manilr.cli.options import READING_PANEL, Fitting, Json, Model, Reading, Save, given, one_of
from manilr.cli.output import note, report, working

_PAIR = ["user", "item"]
_PREVIEW = 3  # users whose lists are shown when no file is asked for


def recommend(
    ratings: Annotated[
        Path | None,
        typer.Argument(metavar="RATINGS", help="Rows of user, item and rating, or users by items."),
    ] = None,
    *,
    test: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Ratings on which to measure the error.")
    ] = None,
    top: Annotated[int, typer.Option(metavar="N", min=1, help="Items for each user.")] = 10,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Where to write user, item and score."),
    ] = None,
    user: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="Only this user's list. Repeatable.")
    ] = None,
    by: Annotated[
        str,
        one_of(
            "rating",
            "interest",
            help="Rank by the predicted rating, or by what a user is likely to pick and like.",
        ),
    ] = "rating",
    repeats: Annotated[
        str | None,
        one_of("last", "mean", "error", help="If a user rated an item twice. By default, last."),
    ] = None,
    layout: Annotated[
        str | None,
        one_of(
            "long",
            "wide",
            help="One rating a row, or users by items.",
            rich_help_panel=READING_PANEL,
        ),
    ] = None,
    save: Save = None,
    model: Model = None,
    as_json: Json = False,
    reading: Reading,
    fitting: Fitting,
) -> None:
    """Predict ratings, and list the best unseen items for each user.

    With --model, any of RATINGS that the model lacks are added to it, without a full fit.

    Example: manilr recommend ratings.csv --top 10 -o top.csv
    """
    if ratings is None and model is None:
        raise typer.BadParameter("give a file of RATINGS, or a --model.")
    from manilr.io import warn_of_lookalikes, write_table
    from manilr.io.ids import warn_of_null_ids
    from manilr.support.wording import count
    from manilr.tabular.frames import as_pandas

    check_outputs([output], save, data=[ratings, test], model=model)
    fitted = open_model(model, "Recommender", fitting.settings()) if model else None
    train, held = (_read(path, reading.options(layout)) for path in (ratings, test))
    if train is not None and fitted is not None:
        train = _spelled_as(train, fitted.users_, fitted.items_)
    if train is not None and held is not None:
        train = _without(train, _spelled_as(held, train["user"].unique(), train["item"].unique()))

    began = time.perf_counter()
    with working("Fitting") as callback:
        if fitted is None:
            fitted = manilr.Recommender(**given(repeats=repeats), **fitting.settings())
            fitted.fit(train, callback=callback)
            if repeated := len(train) - fitted.ratings_.nnz:
                note(f"{repeated:,} ratings repeat a user and item: the {fitted.repeats} is used.")
        elif train is not None:
            _add_news(fitted.set_params(**given(repeats=repeats)), train)
    facts = _describe(fitted) | {"seconds": time.perf_counter() - began}
    if train is not None:
        for ids, role in ((fitted.users_, "user"), (fitted.items_, "item")):
            warn_of_lookalikes(ids, role)
            warn_of_null_ids(ids, role)
    lines = ["{ratings:,} ratings, {users:,} users, {items:,} items: rank {rank}, {seconds:.1f} s"]
    if held is not None:
        facts |= _errors(fitted, _spelled_as(held, fitted.users_, fitted.items_))
        lines.append(
            "Test RMSE {rmse:.4f} and MAE {mae:.4f}; offsets alone give RMSE {baseline_rmse:.4f}"
        )
    lines = [line.format(**facts) for line in lines]
    if save:
        fitted.save(save)

    users = fitted.users_ if train is None else train["user"].unique()
    if user:
        users = _named_users(user, fitted)
    elif not output:
        users = users[:_PREVIEW]
    with working("Ranking"):
        lists = as_pandas(fitted.recommend(users, top, by=by))
    if output:
        write_table(lists, output)
        lines.append(f"{count(len(lists), 'recommendation')} for {count(len(users), 'user')}")
    else:
        facts["recommendations"] = lists.to_dict("records")
        groups = lists.groupby("user", sort=False)["item"]
        lines += [f"For {name}: {', '.join(map(str, items))}" for name, items in groups]
        lines += [] if user else ["To write every user's list, add -o FILE."]
    report(facts, lines, [output, save], as_json)


def _read(path: Path | None, options: Any) -> Any:
    from manilr.io import read_ratings

    if path is None:
        return None
    ratings = read_ratings(path, options)
    note(ratings.description)
    return ratings.frame


def _named_users(names: list[str], model: Any) -> Any:
    from manilr.io import match_ids

    users = match_ids(names, model.users_)
    if unknown := [user for user in users.tolist() if user not in model.users_]:
        warn(f"The user {unknown[0]!r} has no ratings, and gets the list of an average user.")
    return users


def _spelled_as(frame: Any, users: Any, items: Any) -> Any:
    """One file may give 42 as a number, and another as text beside 007."""
    from manilr.io import match_ids

    return frame.assign(user=match_ids(frame["user"], users), item=match_ids(frame["item"], items))


def _without(train: Any, held: Any) -> Any:
    """A pair that is tested must not be trained on, or the error would flatter."""
    shared = train.set_index(_PAIR).index.isin(held.set_index(_PAIR).index)
    if shared.all():
        raise ValueError("Every rating is also in the test file, so none is left to learn from.")
    if shared.any():
        warn(f"{shared.sum():,} ratings are in the test file too, and are left out of the fit.")
    return train[~shared]


def _add_news(model: Any, frame: Any) -> None:
    """Add the ratings that the model lacks, so that its own file leaves it as it was."""
    from manilr.estimators.recommender.ratings import Ratings, as_triplets

    offered = Ratings.gather(
        as_triplets([x for _, x in frame.items()], None), model.repeats
    ).triplets()
    known = Ratings(model.users_, model.items_, model.ratings_).at(offered.users, offered.items)
    if (news := known != offered.values).any():
        pairs = np.column_stack([ids[news].to_numpy(object) for ids in offered[:2]])
        model.partial_fit(pairs, offered.values[news])
    note(f"{news.sum():,} of these ratings are new to the model.")


def _describe(model: Any) -> dict[str, Any]:
    return {
        "ratings": model.ratings_.nnz,
        "users": len(model.users_),
        "items": len(model.items_),
        "rank": model.rank_,
        "converged": model.result_.converged,
    }


def _errors(model: Any, held: Any) -> dict[str, Any]:
    from manilr.estimators.recommender.offsets import bias_only
    from manilr.estimators.recommender.ratings import Ratings, as_ids

    known = Ratings(model.users_, model.items_, model.ratings_)
    users, items, truth = as_ids(held["user"]), as_ids(held["item"]), held["rating"].to_numpy()
    if learned := np.count_nonzero(~np.isnan(known.at(users, items))):
        warn(f"The model was fitted on {learned:,} of the test ratings, so the error flatters it.")
    errors = model.predict(held[_PAIR]) - truth
    return {
        "test_ratings": len(held),
        "rmse": np.sqrt(np.mean(errors**2)),
        "mae": np.mean(np.abs(errors)),
        "baseline_rmse": np.sqrt(np.mean((bias_only(known, users, items) - truth) ** 2)),
    }
