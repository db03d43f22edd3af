"""`--time` and `--period` of `manilr complete`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from manilr.io import Table

Time = Annotated[
    list[str] | None,
    typer.Option(
        "--time",
        metavar="COLUMN|index",
        help="Use neighbouring rows too. The column of times, or several as Date,Time; index if "
        "the rows are evenly spaced.",
    ),
]
Period = Annotated[
    str | None,
    typer.Option(
        metavar="N|24h|none", help="The length of a cycle. By default it is found, if there is one."
    ),
]


def _named(time: list[str] | None) -> list[str]:
    names = [x.strip() for x in time[0].split(",")] if time and len(time) == 1 else time or []
    return [] if names == ["index"] else names


def columns(time: list[str] | None, imputer: Any) -> list[str]:
    """Those that say when, and so are not data. A saved model knows its own, unless it was fitted
    on a frame's index."""
    clock = imputer and imputer._clock
    if imputer and time and not (clock and not clock.columns):
        raise typer.BadParameter("--time cannot change a model that is already fitted.")
    return imputer._names(clock.columns) if clock and clock.columns else _named(time)


def settings(time: list[str] | None, period: str | None, table: "Table") -> dict[str, Any]:
    if not time:
        return {}
    names = [table.find(name) for name in _named(time)]
    try:
        length: Any = float(period or "auto")
    except ValueError:
        length = None if period == "none" else period or "auto"
    return {"time": names[0] if len(names) == 1 else names or "index", "period": length}


def with_times(frame: Any, names: list[str], table: "Table", imputer: Any) -> Any:
    """`frame` with these columns of the table, where the imputer looks for them."""
    if not names:
        return frame
    import pandas as pd

    from manilr.tabular.instants import read_instants

    times = table.labels[[table.find(str(name)) for name in names]].astype(object)
    if imputer.time != "index":
        return frame.assign(**dict(times.items()))
    values, dated, _ = read_instants(times)
    return pd.DataFrame(frame).set_axis(pd.to_datetime(values, unit="s") if dated else values)
