"""`manilr complete`, `decompose` and `cluster`: commands on a table whose rows are samples."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import manilr
from manilr.cli.files import check_distinct, check_folder, check_outputs, open_model
from manilr.cli.lazy import np
from manilr.cli.options import Fitting, Json, Model, Reading, Save, as_arguments, given
from manilr.cli.output import note, report, working

if TYPE_CHECKING:
    from manilr.io import Table

TableFile = Annotated[
    Path,
    typer.Argument(
        metavar="TABLE", help="Delimited text, Excel, Parquet, .npy, .npz, .mat or Matrix Market."
    ),
]
_SHOWN = 20  # columns whose held-out error is listed


def _read(path: Path, reading: Reading, model: Any = None) -> "Table":
    from manilr.io import read_table

    table = read_table(path, reading.options(), _modelled(model) or ())
    note(table.description)
    return table


def _modelled(model: Any) -> list[str] | None:
    """The names of the columns of numbers that a model knows, if it has names."""
    if (names := getattr(model, "feature_names_in_", None)) is None:
        return None
    return names[np.union1d(model._columns, getattr(model, "_empty", [])).astype(int)].tolist()


def _values_for(model: Any, table: "Table") -> Any:
    """The table's numbers, with the columns in the order that a saved model knows."""
    if (names := _modelled(model)) is None:
        return table.values.to_numpy()
    if strange := set(names) ^ set(table.values.columns):
        raise ValueError(f"The model and the table differ in the columns {sorted(strange)[:5]}.")
    # One that was fitted in Python may expect its frame's labels too, which it only passes on.
    return table.values.reindex(columns=model.feature_names_in_, fill_value=0)


def _in_table_order(values: Any, model: Any, table: "Table") -> Any:
    places = {name: at for at, name in enumerate(getattr(model, "feature_names_in_", table.values))}
    return np.asarray(values)[:, [places[name] for name in table.values]]


def _beside_labels(table: "Table", columns: dict[str, Any]) -> Any:
    """One line for each row: its labels, or else its number, and then `columns`."""
    import pandas as pd

    labels = (
        table.labels if table.labels.shape[1] else pd.DataFrame({"row": table.values.index + 1})
    )
    clashes = {name: f"{name} (input)" for name in columns}
    return labels.rename(columns=clashes).assign(**columns)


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
    source, began = _read(table, reading, imputer), time.perf_counter()
    source.check_output(output)
    settings = given(robust=robust or None, min_value=low, max_value=high)
    with working("Filling") as callback:
        if imputer is None:
            imputer = manilr.LowRankImputer(**settings, **fitting.settings())
            imputer.fit(source.values, callback=callback)
        found = imputer.set_params(**settings).transform(_values_for(imputer, source), bool(std))
    filled, seconds = _in_table_order(found[0] if std else found, imputer, source), _since(began)
    cells = source.write(output, filled, bounds=(low, high))
    if std:
        source.write(std, _in_table_order(found[1], imputer, source), keep_observed=False)
    if save:
        imputer.save(save)
    lines = [f"Filled {count(cells, 'cell')} at rank {imputer.rank_} in {seconds:.1f} s"]
    errors = imputer.report_
    # A saved model's errors are those of the table that it was fitted on.
    if not model and len(measured := errors[errors["held_out"] > 0]):
        names = {"rmse": "held-out RMSE", "mean_rmse": "with the mean"}
        shown = measured.drop(columns="held_out").rename(columns=names).rename_axis(None)
        lines.append(shown.to_string(float_format="{:.4g}".format, max_rows=_SHOWN))
    facts = _describe(source, imputer.rank_, seconds)
    facts |= {"filled": cells, "held_out": errors.to_dict("index")}
    report(facts, lines, [output, std, save], as_json)


def decompose(
    table: TableFile,
    *,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the results.")
    ],
    suffix: Annotated[
        str | None,
        typer.Option("--format", metavar="csv|npy|...", help="The default is the table's own."),
    ] = None,
    scale: Annotated[
        bool | None,
        typer.Option(help="Whether to even out the columns' spreads. By default, if they differ."),
    ] = None,
    save: Save = None,
    model: Model = None,
    as_json: Json = False,
    reading: Reading,
    fitting: Fitting,
) -> None:
    """Split a table, which may have holes, into a low-rank part and sparse outliers.

    It writes `low_rank` and `sparse` in the table's layout, each row's outlier score and
    coordinates in `scores.csv`, and `components.csv`.

    Example: manilr decompose readings.csv -o parts
    """
    import pandas as pd

    from manilr.io import write_table
    from manilr.support.wording import count

    suffix = _output_suffix(table, suffix)
    names = f"low_rank{suffix}", f"sparse{suffix}", "scores.csv", "components.csv"
    paths = [output / name for name in names]
    check_folder(output)
    settings = given(scale=scale) | fitting.settings()
    pca = open_model(model, "RobustPCA", settings) if model else None
    source = _read(table, reading, pca)
    output.mkdir(parents=True, exist_ok=True)
    check_outputs(paths, save, data=[table], model=model)
    began = time.perf_counter()
    with working("Splitting") as callback:
        if pca is None:
            pca = manilr.RobustPCA(**settings)
            pca.fit(source.values, callback=callback)
            (low_rank, sparse), scores = (pca.low_rank_, pca.sparse_), pca.outlier_scores_
        else:
            values = _values_for(pca, source)
            (low_rank, sparse), scores = pca.decompose(values), -pca.score_samples(values)
    seconds, axes = _since(began), [f"component {k + 1}" for k in range(len(pca.components_))]
    for path, part in zip(paths, (low_rank, sparse), strict=False):
        source.write(path, _in_table_order(part, pca, source), keep_observed=False)
    components = _in_table_order(pca.components_, pca, source)
    along = components @ _in_table_order(low_rank, pca, source).T
    coordinates = dict(zip(axes, along, strict=True))
    write_table(_beside_labels(source, {"outlier_score": scores} | coordinates), paths[2])
    write_table(pd.DataFrame(components, axes, source.values.columns), paths[3], index=True)
    if save:
        pca.save(save)
    outliers, worst = int(np.count_nonzero(sparse)), np.argsort(-scores, kind="stable")[:5] + 1
    lines = [
        f"Rank {pca.n_components_} and {count(outliers, 'outlier')} "
        f"({outliers / source.values.count().sum():.1%} of the cells) in {seconds:.1f} s",
        f"Rows that fit worst: {', '.join(map(str, worst))}",
    ]
    facts = _describe(source, pca.n_components_, seconds)
    report(facts | {"outliers": outliers, "worst_rows": worst}, lines, [*paths, save], as_json)


def cluster(
    table: TableFile,
    *,
    clusters: Annotated[
        int, typer.Option("--clusters", "-k", metavar="K", min=1, help="How many groups.")
    ],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Where to write each row's cluster."),
    ] = None,
    rank: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="The dimension of all the subspaces together."),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="The random seed.")] = 0,
    save: Save = None,
    as_json: Json = False,
    reading: Reading,
) -> None:
    """Group the rows of a table by the subspace that each lies near.

    Example: manilr cluster tracks.csv --clusters 3 -o labels.csv
    """
    from manilr.io import write_table

    check_outputs([output], save, data=[table])
    source, began = _read(table, reading), time.perf_counter()
    with working("Clustering"):
        model = manilr.SubspaceClustering(clusters, rank=rank or "auto", random_state=seed)
        labels = model.fit_predict(source.values)
    seconds, sizes = _since(began), np.bincount(labels)
    lines = [f"Clusters of {', '.join(f'{size:,}' for size in sizes)} rows in {seconds:.1f} s"]
    if output:
        columns = {"cluster": labels, "outlier_score": model.outlier_scores_}
        write_table(_beside_labels(source, columns), output)
    else:
        lines.append("To write each row's cluster, add -o FILE.")
    if save:
        model.save(save)
    facts = _describe(source, model.rank_, seconds) | {"sizes": sizes, "labels": labels}
    report(facts, lines, [output, save], as_json)


def _since(began: float) -> float:
    return time.perf_counter() - began


def _describe(table: "Table", rank: int, seconds: float) -> dict[str, Any]:
    rows, columns = table.values.shape
    return {"rows": rows, "columns": columns, "rank": rank, "seconds": seconds}


def _output_suffix(table: Path, chosen: str | None) -> str:
    """That of --format, or else the table's own if that can be written."""
    from manilr.io.writing import format_of

    if chosen is not None:
        suffix = f".{chosen.lstrip('.')}"
        with as_arguments():
            format_of(f"low_rank{suffix}")
        return suffix
    try:
        return format_of(table) or ".csv"
    except ValueError:
        return ".csv"
