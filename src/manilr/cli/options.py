"""Options that commands share.

A parameter whose type is one of the groups here stands for all of that group's flags.
"""

import dataclasses
import functools
import importlib
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from manilr.io import ReadOptions

READING_PANEL = "Reading the file"

Json = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]
Save = Annotated[
    Path | None, typer.Option("--save", metavar="MODEL", help="Save the fitted model.")
]
Model = Annotated[
    Path | None, typer.Option("--model", metavar="MODEL", help="Use a saved model, without a fit.")
]


def one_of(*choices: str, help: str, **settings: Any) -> Any:
    """An option that takes one of a few words."""

    def checked(word: str | None) -> str | None:
        if word not in (None, *choices):
            listed = ", ".join(x if x[0].isalnum() else repr(x) for x in choices)
            raise typer.BadParameter(f"{word!r} is not one of {listed}.")
        return word

    return typer.Option(metavar="|".join(choices), callback=checked, help=help, **settings)


@contextmanager
def as_arguments() -> Iterator[None]:
    """Report what the library refuses as a mistake in the arguments, which has its own code."""
    try:
        yield
    except ValueError as error:
        raise typer.BadParameter(str(error)) from error


def given(**settings: Any) -> dict[str, Any]:
    """The settings that the user gave, so that the library's defaults hold for the rest."""
    return {name: value for name, value in settings.items() if value is not None}


def _reads(text: str, *flags: str, metavar: str | None = None) -> Any:
    return typer.Option(*flags, help=text, metavar=metavar, rich_help_panel=READING_PANEL)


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
    decimal: Annotated[
        str | None, one_of(".", ",", help="The decimal mark: . or ,", rich_help_panel=READING_PANEL)
    ] = None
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

    def options(self, layout: str | None = None) -> "ReadOptions":
        from manilr.io import ReadOptions

        flags = dataclasses.asdict(self)
        for name in ("columns", "exclude"):
            lists = flags[name] or []
            # Names that hold commas can be given by repeating the flag.
            flags[name] = [x.strip() for x in lists[0].split(",")] if len(lists) == 1 else lists
        with as_arguments():
            return ReadOptions(layout=layout, **flags)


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
    solver: Annotated[
        str | None,
        _fits("cg, lbfgs, trust-regions, gauss-newton, gauss-seidel, sor or a plugin's."),
    ] = None
    seed: Annotated[int | None, _fits("The random seed, 0 by default.", "N", min=0)] = None

    def __post_init__(self) -> None:
        chosen = {"losses": self.loss, "manifolds": self.manifold, "solvers.lookup": self.solver}
        for module, name in given(**chosen).items():
            registry = importlib.import_module(f"manilr.{module}").registry
            with as_arguments():
                registry[name]  # a wrong name fails before a long file is read

    def settings(self) -> dict[str, Any]:
        """The estimator's keywords for the flags that were given."""
        flags = dataclasses.asdict(self)
        return given(random_state=flags.pop("seed"), **flags)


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
    def spread(**flags: Any) -> None:
        for name, group in groups.items():
            flags[name] = group(**{x.name: flags.pop(x.name) for x in dataclasses.fields(group)})
        command(**flags)

    flat = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    spread.__signature__ = signature.replace(parameters=flat)  # type: ignore[attr-defined]
    spread.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return spread
