"""Options that commands share.

A parameter whose type is one of the groups here stands for all of that group's flags.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

import manilr
from manilr.archive import read_archive
from manilr.support.atomic import check_writable

Json = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]
Save = Annotated[
    Path | None, typer.Option("--save", metavar="MODEL", help="Save the fitted model.")
]
Model = Annotated[
    Path | None, typer.Option("--model", metavar="MODEL", help="Use a saved model, without a fit.")
]


def _reads(text: str, *flags: str, metavar: str | None = None) -> Any:
    return typer.Option(*flags, help=text, metavar=metavar, rich_help_panel="Reading the file")


def _fits(text: str, metavar: str = "NAME", **limits: Any) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Fitting", **limits)


@dataclasses.dataclass(frozen=True)
class Reading:
    """The flags behind `manilr.io.ReadOptions`."""

    missing: Annotated[
        list[str] | None,
        _reads("Another marker of a missing number, such as -200. Repeatable.", metavar="VALUE"),
    ] = None
    header: Annotated[
        bool | None, _reads("Whether the first row names the columns.", "--header/--no-header")
    ] = None
    separator: Annotated[str | None, _reads("Any text, or tab or space.", metavar="TEXT")] = None
    decimal: Annotated[str | None, _reads("The decimal mark: . or ,", metavar="MARK")] = None
    encoding: Annotated[str | None, _reads("Such as utf-8 or cp1252.", metavar="NAME")] = None
    sheet: Annotated[str | None, _reads("Which sheet of a workbook.", metavar="NAME")] = None
    variable: Annotated[
        str | None, _reads("Which array of a .npz or .mat, or file of a zip.", metavar="NAME")
    ] = None
    mask: Annotated[
        str | None, _reads("The array that is nonzero where the data is observed.", metavar="NAME")
    ] = None
    columns: Annotated[
        list[str] | None,
        _reads("The columns to use, by name or position from 1.", metavar="A,B,C"),
    ] = None
    exclude: Annotated[list[str] | None, _reads("Columns that are not data.", metavar="A,B")] = None

    def options(self, layout: str | None = None) -> Any:
        from manilr.io import ReadOptions

        given = dataclasses.asdict(self)
        for name in ("columns", "exclude"):
            lists = given[name] or []
            # Names that hold commas can be given by repeating the flag.
            given[name] = [x.strip() for x in lists[0].split(",")] if len(lists) == 1 else lists
        return ReadOptions(layout=layout, **given)


@dataclasses.dataclass(frozen=True)
class Fitting:
    """The parts of a fit, by their built-in names or those that plugins add."""

    rank: Annotated[int | None, _fits("An upper bound on the rank.", "N", min=1)] = None
    loss: Annotated[
        str | None, _fits("squared, huber, cauchy, l1, l21, ordinal-hinge, ... or a plugin's.")
    ] = None
    manifold: Annotated[
        str | None, _fits("factored, fixed-rank, stiefel, grassmann or a plugin's.")
    ] = None
    solver: Annotated[str | None, _fits("cg, trust-regions, gauss-seidel, sor or a plugin's.")] = (
        None
    )
    seed: Annotated[int | None, _fits("Of the random numbers. The default is 0.", "N", min=0)] = (
        None
    )

    def __post_init__(self) -> None:
        from manilr import losses, manifolds
        from manilr.solvers import names

        chosen = (losses, self.loss), (manifolds, self.manifold), (names, self.solver)
        for package, name in chosen:
            if name is not None:
                package.registry[name]  # a wrong name fails before a long file is read

    def settings(self) -> dict[str, Any]:
        """The keywords that the user gave, so that the library's defaults hold for the rest."""
        given = dataclasses.asdict(self)
        given["random_state"] = given.pop("seed")
        return {name: value for name, value in given.items() if value is not None}


def open_model(path: Path, kind: str, fitting: Fitting) -> Any:
    if fitting.settings():
        raise typer.BadParameter("--model is already fitted, so it takes no options for fitting.")
    model = manilr.load(path)
    if type(model).__name__ != kind:
        raise ValueError(f"{path} holds a {type(model).__name__}, and this needs a {kind}.")
    return model


def check_outputs(
    tables: Sequence[Path | None], model: Path | None, *, inputs: Sequence[Path | None]
) -> None:
    """Fail before a long fit if a result cannot be written, or would replace other data."""
    from manilr.io import check_output

    for path in filter(None, tables):
        check_output(path)
    if model:
        check_writable(model)
    taken = [path.resolve() for path in filter(None, inputs)]
    for path in filter(None, [*tables, model]):
        # A model may be updated in place.
        if path.resolve() in taken and not (path is model and _is_model(path)):
            raise ValueError(f"Writing {path} would replace an input or another output.")
        taken.append(path.resolve())


def _is_model(path: Path) -> bool:
    try:
        return bool(read_archive(path))
    except (OSError, ValueError):
        return False


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """`command` as typer should see it, with each group spread out into its flags."""
    signature = inspect.signature(command, eval_str=True)
    groups: dict[str, Any] = {}
    parameters: list[inspect.Parameter] = []
    for name, parameter in signature.parameters.items():
        if dataclasses.is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            parameters += inspect.signature(groups[name]).parameters.values()
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def spread(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{x.name: given.pop(x.name) for x in dataclasses.fields(group)})
        command(**given)

    flat = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    spread.__signature__ = signature.replace(parameters=flat)  # type: ignore[attr-defined]
    spread.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return spread
