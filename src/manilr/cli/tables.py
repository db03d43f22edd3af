"""`manilr decompose` and `cluster`: commands on a table whose rows are samples."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import manilr
from manilr.cli.files import check_folder, check_outputs, open_model
from manilr.cli.lazy import np
from manilr.cli.options import Fitting, Json, Model, Reading, Save, as_arguments, given
from manilr.cli.output import report, working
from manilr.cli.table_files import TableFile, describe, in_table_order, read, since, values_for

if TYPE_CHECKING:
    from manilr.io import Table


def _beside_labels(table: "Table", columns: dict[str, Any]) -> Any:
    """One line for each row: its labels, or else its number, and then `columns`."""
    import pandas as pd

    labels = (
        table.labels if table.labels.shape[1] else pd.DataFrame({"row": table.values.index + 1})
    )
    clashes = {name: f"{name} (input)" for name in columns}
    return labels.rename(columns=clashes).assign(**columns)


def _alarms(pca: Any, table: "Table", rate: float | None) -> dict[str, Any]:
    """Whether each row raises an alarm, and if so the column to blame."""
    if pca._detector is None and rate is None:  # a model of the first release
        return {}
    pca.set_params(**given(false_alarms=rate))
    _, alarms, blame = pca._alarms(pca._read(values_for(pca, table))[1])
    names = np.array(getattr(pca, "feature_names_in_", table.values.columns), object)
    return {"alarm": alarms.astype(int), "blame": np.where(alarms, names[pca._columns[blame]], "")}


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
    false_alarms: Annotated[
        float | None,
        typer.Option(metavar="RATE", help="The share of clean rows that raise an alarm: 0.01."),
    ] = None,
    save: Save = None,
    model: Model = None,
    as_json: Json = False,
    reading: Reading,
    fitting: Fitting,
) -> None:
    """Split a table, which may have holes, into a low-rank part and sparse outliers.

    It writes `low_rank` and `sparse` in the table's layout, each row's outlier score,
    coordinates and alarm in `scores.csv`, and `components.csv`.

    Example: manilr decompose readings.csv -o parts
    """
    if false_alarms is not None and not 0 < false_alarms <= 0.5:
        raise typer.BadParameter("--false-alarms must be above 0 and at most 0.5.")
    import pandas as pd

    from manilr.io import write_table
    from manilr.support.wording import count

    suffix = _output_suffix(table, suffix)
    names = f"low_rank{suffix}", f"sparse{suffix}", "scores.csv", "components.csv"
    paths = [output / name for name in names]
    check_folder(output)
    settings = given(scale=scale) | fitting.settings()
    pca = open_model(model, "RobustPCA", settings) if model else None
    source = read(table, reading, pca)
    output.mkdir(parents=True, exist_ok=True)
    check_outputs(paths, save, data=[table], model=model)
    began = time.perf_counter()
    with working("Splitting") as callback:
        if pca is None:
            pca = manilr.RobustPCA(**settings)
            pca.fit(source.values, callback=callback)
            (low_rank, sparse), scores = (pca.low_rank_, pca.sparse_), pca.outlier_scores_
        else:
            values = values_for(pca, source)
            (low_rank, sparse), scores = pca.decompose(values), -pca.score_samples(values)
        alarms = _alarms(pca, source, false_alarms)
    seconds, axes = since(began), [f"component {k + 1}" for k in range(len(pca.components_))]
    for path, part in zip(paths, (low_rank, sparse), strict=False):
        source.write(path, in_table_order(part, pca, source), keep_observed=False)
    components = in_table_order(pca.components_, pca, source)
    along = components @ in_table_order(low_rank, pca, source).T
    coordinates = dict(zip(axes, along, strict=True))
    write_table(_beside_labels(source, {"outlier_score": scores} | coordinates | alarms), paths[2])
    write_table(pd.DataFrame(components, axes, source.values.columns), paths[3], index=True)
    if save:
        pca.save(save)
    outliers, worst = int(np.count_nonzero(sparse)), np.argsort(-scores, kind="stable")[:5] + 1
    lines = [
        f"Rank {pca.n_components_} and {count(outliers, 'outlier')} "
        f"({outliers / source.values.count().sum():.1%} of the cells) in {seconds:.1f} s",
        f"Rows that fit worst: {', '.join(map(str, worst))}",
    ]
    facts = describe(source, pca.n_components_, seconds)
    if alarms:
        facts["alarms"] = np.flatnonzero(alarms["alarm"]) + 1
        expected = pca.false_alarms * np.count_nonzero(~np.isnan(scores))
        lines.append(
            f"Alarms in {count(len(facts['alarms']), 'row')}; "
            f"as many clean rows would raise up to about {expected:,.0f}"
        )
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
    source, began = read(table, reading), time.perf_counter()
    with working("Clustering"):
        model = manilr.SubspaceClustering(clusters, rank=rank or "auto", random_state=seed)
        labels = model.fit_predict(source.values)
    seconds, sizes = since(began), np.bincount(labels)
    lines = [f"Clusters of {', '.join(f'{size:,}' for size in sizes)} rows in {seconds:.1f} s"]
    if output:
        columns = {"cluster": labels, "outlier_score": model.outlier_scores_}
        write_table(_beside_labels(source, columns), output)
    else:
        lines.append("To write each row's cluster, add -o FILE.")
    if save:
        model.save(save)
    facts = describe(source, model.rank_, seconds) | {"sizes": sizes, "labels": labels}
    report(facts, lines, [output, save], as_json)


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
