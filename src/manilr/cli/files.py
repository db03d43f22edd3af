"""Checks of the files that a command is given, made before a long fit."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import typer

import manilr
from manilr.support.atomic import check_writable


def open_model(path: Path, kind: str, settings: Mapping[str, Any]) -> Any:
    """The saved model of the class `kind`. `settings` are the options of a fit that were given."""
    if settings:
        raise typer.BadParameter("--model is already fitted, so it takes no options for fitting.")
    model = manilr.load(path)
    if type(model).__name__ != kind:
        raise ValueError(f"{path} holds a {type(model).__name__}, and this needs a {kind}.")
    return model


def check_distinct(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse an output that is also an input, or another output."""
    taken = {path.resolve(): "an input" for path in filter(None, inputs)}
    for path in filter(None, outputs):
        if other := taken.get(path.resolve()):
            raise ValueError(f"Writing {path} would replace {other}. Choose another name.")
        taken[path.resolve()] = "another output"


def check_outputs(
    tables: Sequence[Path | None],
    save: Path | None,
    *,
    data: Sequence[Path | None],
    model: Path | None = None,
) -> None:
    """Refuse results that cannot be written or would replace a file in use.

    `save` alone may replace `model`, to update it.
    """
    from manilr.io import check_output

    for path in filter(None, tables):
        check_output(path)
    if save:
        check_writable(save)
    check_distinct([*tables, save], data)
    check_distinct(tables, [model])


def check_folder(path: Path) -> None:
    if path.exists() and not path.is_dir():
        raise ValueError(f"{path} is a file, and -o takes a folder.")
