"""`manilr complete`: fills the holes in a table whose rows are samples."""

import time
from pathlib import Path
from typing import Annotated

import typer

import manilr
from manilr.cli.files import check_distinct, check_outputs, open_model
from manilr.cli.options import Fitting, Json, Model, Reading, Save, given
from manilr.cli.output import report, working
from manilr.cli.table_files import TableFile, describe, in_table_order, read, since, values_for

_SHOWN = 20  # columns whose held-out error is listed


def complete(
    table: TableFile,
    *,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The filled table.")
    ],
    std: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write each cell's standard deviation.")
    ] = None,
    robust: Annotated[
        bool, typer.Option("--robust", help="Do not learn from implausible cells.")
    ] = False,
    low: Annotated[
        float | None, typer.Option("--min", metavar="X", help="Fill in nothing below this.")
    ] = None,
    high: Annotated[
        float | None, typer.Option("--max", metavar="X", help="Fill in nothing above this.")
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
    if low is not None and high is not None and low > high:
        raise typer.BadParameter(f"--min {low:g} is above --max {high:g}.")
    from manilr.support.wording import count

    check_outputs([output, std], save, data=[], model=model, original=table)
    check_distinct([std, save], [table])  # only the filled table may replace its source
    imputer = open_model(model, "LowRankImputer", fitting.settings()) if model else None
    source, began = read(table, reading, imputer), time.perf_counter()
    source.check_output(output)
    settings = given(robust=robust or None, min_value=low, max_value=high)
    with working("Filling") as callback:
        if imputer is None:
            imputer = manilr.LowRankImputer(**settings, **fitting.settings())
            imputer.fit(source.values, callback=callback)
        found = imputer.set_params(**settings).transform(values_for(imputer, source), bool(std))
    filled, seconds = in_table_order(found[0] if std else found, imputer, source), since(began)
    cells = source.write(output, filled, bounds=(low, high))
    if std:
        source.write(std, in_table_order(found[1], imputer, source), keep_observed=False)
    if save:
        imputer.save(save)
    lines = [f"Filled {count(cells, 'cell')} at rank {imputer.rank_} in {seconds:.1f} s"]
    errors = imputer.report_
    # A saved model's errors are those of the table that it was fitted on.
    if not model and len(measured := errors[errors["held_out"] > 0]):
        names = {"rmse": "held-out RMSE", "mean_rmse": "with the mean"}
        shown = measured.drop(columns="held_out").rename(columns=names).rename_axis(None)
        lines.append(shown.to_string(float_format="{:.4g}".format, max_rows=_SHOWN))
    facts = describe(source, imputer.rank_, seconds)
    facts |= {"filled": cells, "held_out": errors.to_dict("index")}
    report(facts, lines, [output, std, save], as_json)
