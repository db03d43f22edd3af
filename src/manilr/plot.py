"""Pictures of data and of fits. They need the ``plot`` extra.

Each function draws on the axes that it is given, or else on a new figure, and returns the axes.

Examples
--------
>>> import manilr
>>> planted = manilr.datasets.make_low_rank((60, 50), 3, observed=0.5, random_state=0)
>>> convergence(manilr.complete(planted.data)).get_xlabel()
'step'
"""

from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.ndimage import binary_dilation
from scipy.special import ndtri

from manilr.lowrank import LowRank
from manilr.observations.numbers import as_numbers
from manilr.result import Result, Step
from manilr.support.extras import require
from manilr.support.types import Array
from manilr.tabular.frames import as_pandas

__all__ = ["convergence", "decomposition", "missingness", "rank_path", "series", "spectrum"]

_PIXELS = 400  # the most rows or columns that a picture of a matrix shows
_MEASURES = {
    "gradient_norm": "distance from stationarity",
    "cost": "cost",
    "feasibility": "violation of the constraints",
}


def _axes(given: Any, count: int = 1) -> Any:
    if given is not None:
        return given
    pyplot, size = require("matplotlib.pyplot", "plot"), (max(6, 3.6 * count), 3.8)
    return pyplot.subplots(1, count, figsize=size, layout="constrained")[1]


def _whole_ticks(*axes: Any) -> None:
    for axis in axes:
        axis.get_major_locator().set_params(integer=True, min_n_ticks=1)


def _scale_to(ax: Any, values: Any) -> None:
    """A logarithmic axis, if the values are not negative and span a power of ten."""
    values = np.asarray(values)
    positive = values[values > 0]
    if positive.size and not (values < 0).any() and positive.max() >= 10 * positive.min():
        ax.set_yscale("log", nonpositive="mask")


def _history(result: Result) -> tuple[Step, ...]:
    if not getattr(result, "history", None):
        raise ValueError("This needs the Result of a solve, with its history of steps.")
    return result.history


def convergence(
    result: Result, *, measure: str = "gradient_norm", against: str = "iteration", ax: Any = None
) -> Any:
    """How a solve closed in, with a colour for each solver that took part.

    Parameters
    ----------
    result : Result
    measure : {"gradient_norm", "cost", "feasibility"}
    against : {"iteration", "time"}
    ax : matplotlib Axes, optional
    """
    if measure not in _MEASURES or against not in ("iteration", "time"):
        raise ValueError(
            f'measure must be one of {", ".join(_MEASURES)}, and against "iteration" or "time", '
            f"not {measure!r} and {against!r}."
        )
    history, ax = _history(result), _axes(ax)
    colours: dict[str, Any] = {}
    for stage, steps in groupby(history, lambda step: step.stage):
        points = np.array([(getattr(x, against), getattr(x, measure)) for x in steps])
        style = {"color": colours[stage]} if stage in colours else {"label": stage}
        colours[stage] = ax.plot(*points.T, marker=".", **style)[0].get_color()
    _scale_to(ax, [getattr(step, measure) for step in history])
    if against == "iteration":
        _whole_ticks(ax.xaxis)
    ax.set(xlabel="step" if against == "iteration" else "seconds", ylabel=_MEASURES[measure])
    ax.legend()
    return ax


def rank_path(result: Result, *, ax: Any = None) -> Any:
    """The rank at each step of a solve, and the rank that was kept."""
    history, ax = _history(result), _axes(ax)
    steps, ranks = zip(*((step.iteration, step.rank) for step in history), strict=True)
    ax.step(steps, ranks, where="post", label="tried")
    ax.axhline(result.rank, color="grey", linestyle=":", label="kept")
    ax.set(xlabel="step", ylabel="rank", ylim=(0, 1.05 * max(*ranks, result.rank, 1)))
    _whole_ticks(ax.xaxis, ax.yaxis)
    ax.legend()
    return ax


def spectrum(matrix: Any, *, ax: Any = None) -> Any:
    """The singular values of a `Result` without its offsets, a `LowRank`, or a full array."""
    matrix = matrix.factors if isinstance(matrix, Result) else matrix
    if isinstance(matrix, LowRank):
        values = matrix.svd()[1]
    else:
        full = None if scipy.sparse.issparse(matrix) else as_numbers(matrix, "matrix", None)
        if full is None or not np.isfinite(full).all():
            raise ValueError("A matrix with gaps has no spectrum. Plot that of its completion.")
        values = np.linalg.svd(full, compute_uv=False)
    ax = _axes(ax)
    ax.plot(np.arange(1, len(values) + 1), values, "o", markersize=6 if len(values) < 40 else 3)
    _scale_to(ax, values)
    if ax.get_yscale() == "linear":
        ax.set_ylim(0, 1.05 * values.max(initial=0) or None)
    ax.set(xlabel="component", ylabel="singular value")
    _whole_ticks(ax.xaxis)
    return ax


def _show(
    ax: Any, picture: Array, shape: tuple[int, int], title: str, key: str = "", **colours: Any
) -> None:
    extent = -0.5, shape[1] - 0.5, shape[0] - 0.5, -0.5
    image = ax.imshow(picture, aspect="auto", interpolation="nearest", extent=extent, **colours)
    ax.figure.colorbar(image, ax=ax, label=key)
    ax.set(title=title, xlabel="column", ylabel="row")
    _whole_ticks(ax.xaxis, ax.yaxis)


def _observed_cells(data: Any) -> tuple[Array, Array, tuple[int, int]]:
    if scipy.sparse.issparse(data):
        entries = data.tocoo()
        seen = ~np.isnan(entries.data)
        return entries.row[seen], entries.col[seen], data.shape
    seen = ~np.ma.getmaskarray(data) & ~pd.isna(np.asarray(data))
    if seen.ndim != 2:
        raise ValueError(f"data must be a 2-D matrix, but its shape is {seen.shape}.")
    rows, columns = np.nonzero(seen)
    return rows, columns, seen.shape


def missingness(data: Any, *, ax: Any = None) -> Any:
    """Where an array, DataFrame or sparse matrix is observed. A large one is shown in blocks."""
    rows, columns, shape = _observed_cells(data)
    edges = [np.linspace(0, size, min(size, _PIXELS) + 1).round() for size in shape]
    counts = np.histogram2d(rows, columns, edges)[0]
    shares, ax = counts / np.outer(*map(np.diff, edges)), _axes(ax)
    title = f"{len(rows) / shape[0] / shape[1]:.1%} observed"
    _show(ax, shares, shape, title, "share observed", cmap="Blues", vmin=0, vmax=shares.max() or 1)
    if hasattr(data, "columns") and shape[1] <= 40:
        ax.set_xticks(range(shape[1]), map(str, data.columns), rotation=90, parse_math=False)
    return ax


def decomposition(result: Result, data: Any = None, *, axes: Any = None) -> Any:
    """The low-rank part and the outliers side by side, after the `data` if it is given.

    Of a large matrix it shows evenly spaced rows and columns. `axes` has one for each panel.
    """
    shape = result.matrix.shape
    rows, columns = (np.arange(0, size, -(-size // _PIXELS)) for size in shape)

    def thinned(matrix: Any, gap: float) -> Array:
        if np.shape(matrix) != shape:
            raise ValueError(f"data has shape {np.shape(matrix)}, and the result {shape}.")
        if not scipy.sparse.issparse(matrix):
            return as_numbers(matrix, "data", None)[np.ix_(rows, columns)]
        entries = scipy.sparse.csr_array(matrix)[rows][:, columns].tocoo()
        picture = np.full(entries.shape, gap)
        picture[entries.coords] = entries.data
        return picture

    clean = result.predict(rows[:, None], columns)
    low, high = np.percentile(clean, [1, 99])  # A few extremes would wash out all the rest.
    same = {"vmin": low, "vmax": high} if low < high else {"vmin": clean.min(), "vmax": clean.max()}
    panels = [] if data is None else [("data", thinned(data, np.nan), same)]
    panels.append((f"low rank ({result.rank})", clean, same))
    if result.outliers is not None:
        outliers = thinned(result.outliers, 0.0)
        reach = np.abs(outliers).max() or 1
        panels.append(("outliers", outliers, {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}))
    axes = np.ravel(_axes(axes, len(panels)))
    if len(axes) != len(panels):
        raise ValueError(f"This picture has {len(panels)} panels, and axes has {len(axes)}.")
    for ax, (title, picture, colours) in zip(axes, panels, strict=True):
        _show(ax, picture, shape, title, **colours)
    return axes


def series(
    imputer: Any,
    X: Any,
    columns: Any = None,
    *,
    rows: Any = None,
    level: float = 0.9,
    axes: Any = None,
) -> Any:
    """Columns of `X` over time, with what a fitted `LowRankImputer` fills in and its band.

    Parameters
    ----------
    imputer : LowRankImputer
    X : array or frame
        With its holes.
    columns : name or list, optional
        By default the four columns of numbers with most holes.
    rows : slice or mask, optional
        The positions to show. All of `X` informs the fills.
    level : float, default 0.9
        The chance that the band holds a reading.
    axes : matplotlib Axes, optional
        One for each column.
    """
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, not {level!r}.")
    filled, std = (pd.DataFrame(as_pandas(x)) for x in imputer.transform(X, return_std=True))
    times = np.arange(len(filled))
    if imputer._clock:
        times = imputer._clock.shown(imputer._read(X)[0])
    numbers = list(filled.select_dtypes("number").columns.intersection(imputer.report_.index))
    shown = np.arange(len(filled))[slice(None) if rows is None else rows]
    shown = shown[~pd.isna(times[shown])]
    shown = shown[np.argsort(times[shown], kind="stable")]
    times, filled, std = times[shown], filled.iloc[shown], std.iloc[shown]
    if columns is None:
        columns = sorted(numbers, key=lambda name: -np.count_nonzero(std[name]))[:4]
    columns = list(columns) if pd.api.types.is_list_like(columns) else [columns]
    if strange := [name for name in columns if name not in numbers]:
        raise ValueError(f"{strange[0]!r} is not a column of numbers that the imputer fills.")
    if axes is None:
        pyplot, size = require("matplotlib.pyplot", "plot"), (9, 1 + 1.7 * len(columns))
        axes = pyplot.subplots(len(columns), sharex=True, figsize=size, layout="constrained")[1]
    if len(axes := np.ravel(axes)) != len(columns):
        raise ValueError(f"This picture has {len(columns)} panels, and axes has {len(axes)}.")
    for ax, name in zip(axes, columns, strict=True):
        values, reach = (x[name].to_numpy(float, na_value=np.nan) for x in (filled, std))
        holes, reach = reach > 0, reach * ndtri((1 + level) / 2)
        joined = binary_dilation(holes)  # with the readings on each side
        ax.plot(times, np.where(holes, np.nan, values), ".-", ms=2, lw=1, label="observed")
        (line,) = ax.plot(times, np.where(joined, values, np.nan), lw=1, label="filled")
        band = {
            "color": line.get_color(),
            "alpha": 0.25,
            "lw": 0,
            "label": f"{100 * level:g} % band",
        }
        ax.fill_between(times, values - reach, values + reach, where=joined, **band)
        ax.set_ylabel(str(name), parse_math=False)
    axes[0].legend(ncols=3, loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
    if times.dtype.kind == "M":
        dates = require("matplotlib.dates", "plot")
        axes[-1].xaxis.set_major_formatter(
            dates.ConciseDateFormatter(axes[-1].xaxis.get_major_locator())
        )
    return axes
