"""`manilr complete`: fills the holes in a table whose rows are samples."""

import time
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import manilr
from manilr.cli import by_column, when
from manilr.cli.files import check_distinct, check_outputs, open_model
from manilr.cli.options import Fitting, Json, Model, Reading, Save, given
from manilr.cli.output import report, working
from manilr.cli.table_files import (
    TableFile,
    describe,
    in_table_order,
    labelled,
    read,
    since,
    values_for,
)

if TYPE_CHECKING:
    from manilr.io import Table

_SHOWN = 20  # columns whose held-out error is listed


def _with_categories(table: "Table") -> Any:
    """Its numbers and its categories, in the order of the file."""
    frame = table.values.join(table.categories())
    frame = frame[[name for name in table.roles if name in frame]]
    frame.attrs = table.values.attrs
    return frame


def complete(
    table: TableFile,
    *,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The filled table.")
    ],
    std: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write each cell's standard deviation.")
    ] = None,
    times: when.Time = None,
    period: when.Period = None,
    robust: Annotated[
        bool, typer.Option("--robust", help="Do not learn from implausible cells.")
    ] = False,
    types: Annotated[
        list[str] | None,
        typer.Option(
            metavar="auto|COLUMN=TYPE",
            help="Fill categories too, and each column in its own type: continuous, positive, "
            "count, binary, ordered, unordered, or labels in order as size=S,M,L. Repeatable.",
        ),
    ] = None,
    low: Annotated[
        list[str] | None,
        typer.Option("--min", metavar="[COLUMN=]X", help="Fill in nothing below this. Repeatable."),
    ] = None,
    high: Annotated[
        list[str] | None,
        typer.Option("--max", metavar="[COLUMN=]X", help="Fill in nothing above this. Repeatable."),
    ] = None,
    save: Save = None,
    model: Model = None,
    as_json: Json = False,
    reading: Reading,
    fitting: Fitting,
) -> None:
    """Fill the holes in a table, and leave every other cell as it is.

    It hides some cells first, to report each column's error beside that of filling in the mean.

    Example: manilr complete sensors.csv --missing -200 -o filled.csv
    """
    from manilr.support.wording import count

    if period and not times:
        raise typer.BadParameter("--period needs --time.")
    kinds, bounds = by_column.types(types), by_column.bounds(low, high)
    check_outputs([output, std], save, data=[], model=model, original=table)
    check_distinct([std, save], [table])  # only the filled table may replace its source
    fixed = fitting.settings() | given(types=kinds, period=period)
    imputer = open_model(model, "LowRankImputer", fixed) if model else None
    clock = when.columns(times, imputer)
    source = read(table, reading, imputer, by_column.roles(kinds, imputer), clock)
    began = time.perf_counter()
    source.check_output(output)
    settings = given(robust=robust or None) | bounds.settings(source, imputer)
    with working("Filling") as callback, warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Holes stay"
        )  # Reading has said so, in the shell's words.
        if imputer is None:
            named = given(types=by_column.named(kinds, source)) | when.settings(
                times, period, source
            )
            imputer = manilr.LowRankImputer(**settings, **fitting.settings(), **named)
            frame = when.with_times(_with_categories(source), clock, source, imputer)
            imputer.fit(frame, callback=callback)
        frame = when.with_times(values_for(imputer, source), clock, source, imputer)
        found = imputer.set_params(**settings).transform(frame, bool(std))
    filled, seconds = found[0] if std else found, since(began)
    labels = filled[labelled(imputer)] if labelled(imputer) else None
    numbers = in_table_order(filled, imputer, source)
    cells = source.write(output, numbers, bounds=bounds.by_number(source), categories=labels)
    if std:
        source.write(std, in_table_order(found[1], imputer, source), keep_observed=False)
    if save:
        imputer.save(save)
    lines = [f"Filled {count(cells, 'cell')} at rank {imputer.rank_} in {seconds:.1f} s"]
    if imputer.time is not None:
        lines.append(
            f"The period is {imputer.period_}" if imputer.period_ else "There is no period"
        )
    errors = imputer.report_
    # A saved model's errors are those of the table that it was fitted on.
    if not model and len(measured := errors[errors["held_out"] > 0]):
        names = {
            "rmse": "held-out RMSE",
            "mean_rmse": "with the mean",
            "mode_accuracy": "with the mode",
            "interpolation_rmse": "interpolated",
            "neighbour_accuracy": "with the nearest",
        }
        shown = measured.drop(columns="held_out").rename(columns=names).rename_axis(None)
        lines.append(shown.to_string(float_format="{:.4g}".format, max_rows=_SHOWN, na_rep=""))
    if imputer.types is None and source.categories().isna().any(axis=None):
        lines.append("To fill the categories too, add --types auto.")
    facts = describe(source, imputer.rank_, seconds)
    facts |= {"filled": cells, "held_out": errors.to_dict("index")}
    if imputer.time is not None:
        length = imputer.period_
        facts["period"] = length.total_seconds() if hasattr(length, "total_seconds") else length
    report(facts, lines, [output, std, save], as_json)
