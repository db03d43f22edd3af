"""`manilr recommend`: top lists from a file of ratings or clicks."""

import time
from pathlib import Path
from typing import Annotated, Any

import typer

import manilr
from manilr.cli import lists, logs
from manilr.cli.files import check_outputs, open_model
from manilr.cli.options import READING_PANEL, Fitting, Json, Model, Reading, Save, given, one_of
from manilr.cli.output import note, report, working

_PREVIEW = 3  # users whose lists are shown when no file is asked for


def recommend(
    ratings: Annotated[
        Path | None,
        typer.Argument(
            metavar="RATINGS", help="Rows of user, item and any rating or count, or users by items."
        ),
    ] = None,
    *,
    test: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Ratings or clicks on which to measure the model."),
    ] = None,
    user_features: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A row for each user: the id, then features."),
    ] = None,
    item_features: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The same for items, with any titles.")
    ] = None,
    top: Annotated[int, typer.Option(metavar="N", min=1, help="Items for each user.")] = 10,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Where to write user, item and score."),
    ] = None,
    user: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="Only this user's list. Repeatable.")
    ] = None,
    similar: Annotated[
        list[str] | None,
        typer.Option(metavar="ITEM", help="List the items most like this id or title. Repeatable."),
    ] = None,
    by: Annotated[
        str | None,
        one_of(
            "rating",
            "interest",
            help="Rank by predicted rating (the default), or by what a user would pick and like.",
        ),
    ] = None,
    clip: Annotated[
        bool, typer.Option(help="Keep scores on the scale of the ratings, where the best may tie.")
    ] = True,
    feedback: Annotated[
        str | None,
        one_of(
            "auto", "ratings", "implicit", help="What the rows are. Clicks and counts are implicit."
        ),
    ] = None,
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
    """List the best unseen items for each user, from ratings or from clicks.

    With --model, any of RATINGS that the model lacks are added to it, without a full fit.

    Example: manilr recommend ratings.csv --by interest --top 10 -o top.csv
    """
    if ratings is None and model is None:
        raise typer.BadParameter("give a file of RATINGS, or a --model.")
    if similar and (user or by):
        raise typer.BadParameter("--similar compares items, so it takes no --user and no --by.")
    from manilr.io import warn_of_lookalikes, write_table
    from manilr.io.ids import warn_of_null_ids
    from manilr.io.writing import MATRIX_SUFFIXES, suffix_of
    from manilr.support.wording import count

    check_outputs([output], save, data=[ratings, test, user_features, item_features], model=model)
    settings = fitting.settings() | given(feedback=feedback)
    fitted = open_model(model, "Recommender", settings) if model else None
    clicks = (feedback if fitted is None else fitted.feedback_) == "implicit"
    train, titles = logs.read_log(ratings, reading.options(layout), clicks)
    held, _ = logs.read_log(test, reading.options(layout), clicks)
    if train is not None and fitted is not None:
        train = logs.spelled_as(train, *fitted._ids)
    if train is not None and held is not None:
        train = logs.without(train, held)
    known = (train["user"], train["item"]) if fitted is None else fitted._ids
    features, named = logs.read_features((user_features, item_features), reading.encoding, known)

    began = time.perf_counter()
    with working("Fitting") as callback:
        if fitted is None:
            fitted = manilr.Recommender(**given(repeats=repeats), **settings)
            _note_how_it_was_taken(fitted.fit(train, callback=callback, **features), train)
        else:
            if features:
                fitted.partial_fit(**features)
            if train is not None:
                news = fitted.set_params(**given(repeats=repeats))._catch_up(train)
                note(f"{news:,} of these {'pairs' if clicks else 'ratings'} are new to the model.")
    fitted._titles = (fitted._titles or {}) | titles | named
    facts = _describe(fitted) | {"seconds": time.perf_counter() - began}
    if train is not None:
        for ids, role in ((fitted.users_, "user"), (fitted.items_, "item")):
            warn_of_lookalikes(ids, role)
            warn_of_null_ids(ids, role)
    what = "pairs" if fitted.feedback_ == "implicit" else "ratings"
    summary = "{ratings:,} {}, {users:,} users, {items:,} items: rank {rank}, {seconds:.1f} s"
    lines = [summary.format(what, **facts)]
    with working("Ranking"):
        if held is not None:
            held = logs.spelled_as(held, *fitted._ids)
            facts |= {"test_ratings": len(held)} | fitted._measure(
                held, None, top, [by or "rating"]
            )
            lines += lists.measures(facts, top)
        if save:
            fitted.save(save)
        if similar:
            found = lists.for_items(fitted, similar, top)
        else:
            users = lists.whose(fitted, train, user)[: None if user or output else _PREVIEW]
            found = lists.for_users(fitted, users, top, by=by or "rating", clip=clip)
    if not (by or similar):
        lists.hint_at_interest(fitted)
    if output:
        numbers_only = suffix_of(output) in MATRIX_SUFFIXES
        write_table(found.iloc[:, :3] if numbers_only else found, output)
        whom = count(len(similar), "item") if similar else count(len(users), "user")
        lines.append(f"{count(len(found), 'recommendation')} for {whom}")
    else:
        facts["similar" if similar else "recommendations"] = found.to_dict("records")
        lines += lists.shown(found, fitted._titles)
        lines += [] if user or similar else ["To write every user's list, add -o FILE."]
    report(facts, lines, [output, save], as_json)


def _note_how_it_was_taken(model: Any, log: Any) -> None:
    if "rating" not in log:
        return
    if model.feedback_ == "ratings":
        if repeated := log["rating"].count() - model.ratings_.nnz:
            note(f"{repeated:,} ratings repeat a user and item: the {model.repeats} is used.")
    elif model.feedback == "auto":
        note("The ratings are all equal, so each row is taken for a click.")


def _describe(model: Any) -> dict[str, Any]:
    return {
        "feedback": model.feedback_,
        "ratings": model.ratings_.nnz,
        "users": len(model.users_),
        "items": len(model.items_),
        "rank": model.rank_,
        "converged": model.result_.converged,
    }
