"""Checks of the files that a command is given, made before a long fit."""

import errno
import glob
import os
import sys
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import typer

import manilr
from manilr.support.atomic import check_writable
from manilr.support.paths import natural_order


def open_model(path: Path, kind: str, settings: Mapping[str, Any]) -> Any:
    """The saved model of the class `kind`. `settings` are the options of a fit that were given."""
    if settings:
        raise typer.BadParameter("--model is already fitted, so it takes no options for fitting.")
    model = manilr.load(path)
    if type(model).__name__ != kind:
        raise ValueError(f"{path} holds a {type(model).__name__}, and this needs a {kind}.")
    return model


def expand_wildcards(pattern: str | Path) -> list[Path]:
    """The files that * and ? match, in natural order, or else the name itself.

    A shell on Windows leaves this to the program.
    """
    if os.path.exists(pattern):
        return [Path(pattern)]
    matches = glob.glob(str(pattern).replace("[", "[[]")) or [str(pattern)]
    return sorted(map(Path, matches), key=natural_order)


def _identity(path: Path) -> Hashable:
    """The same for every name of one file, such as A.JPG and a.jpg on most Macs."""
    with suppress(OSError):
        if (status := path.stat()).st_ino:
            return status.st_dev, status.st_ino
    name = str(path.resolve())
    ignores_case = sys.platform in ("darwin", "win32")
    return unicodedata.normalize("NFC", name).casefold() if ignores_case else name


def check_distinct(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse an output that is also an input, or another output."""
    taken = {_identity(path): "an input" for path in filter(None, inputs)}
    for path in filter(None, outputs):
        if other := taken.get(_identity(path)):
            raise ValueError(f"Writing {path} would replace {other}. Choose another name.")
        taken[_identity(path)] = "another output"


def check_outputs(
    tables: Sequence[Path | None],
    save: Path | None,
    *,
    data: Sequence[Path | None],
    model: Path | None = None,
    original: Path | None = None,
) -> None:
    """Refuse results that cannot be written or would replace a file in use.

    `save` alone may replace `model`, to update it. The first table may be a copy of `original`.
    """
    from manilr.io import check_output

    for path in filter(None, tables):
        check_output(path, original if path is tables[0] else None)
    if save:
        check_writable(save)
    check_distinct([*tables, save], data)
    check_distinct(tables, [model])


def check_folder(path: Path) -> None:
    """Refuse a folder for results that can be neither made nor written in."""
    nearest = next((folder for folder in (path, *path.parents) if folder.exists()), path)
    if nearest.is_file():
        raise ValueError(f"{nearest} is a file, and -o takes a folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise PermissionError(errno.EACCES, "Not allowed to write in this folder", str(nearest))
