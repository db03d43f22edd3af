"""The list of commands, and how any failure becomes one line and an exit code."""

import os
import warnings
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

import manilr
from manilr.cli import completion, demo, interrupts, pictures, ratings, tables, video
from manilr.cli.files import expand_wildcards
from manilr.cli.options import with_groups
from manilr.cli.output import announcing_compiles, note

_COMMANDS = (
    *(demo.demo, ratings.recommend, completion.complete, tables.decompose, tables.cluster),
    *(video.background, pictures.restore, pictures.hdr, pictures.align),
)
_SELF_EXPLAINING = ValueError, OSError, ImportError, MemoryError, NotImplementedError
_FAILED = 1


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"manilr {manilr.__version__}")
        raise typer.Exit


def _manilr(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Recover low-rank structure from ratings, tables and pictures. Try: manilr demo"""


class _Command(TyperCommand):
    """A command that expands wildcards, and whose help has a heading for each group of options."""

    def invoke(self, ctx: Any) -> Any:
        for parameter in self.params:
            if parameter.param_type_name == "argument" and (given := ctx.params[parameter.name]):
                if parameter.nargs != 1:
                    ctx.params[parameter.name] = [x for y in given for x in expand_wildcards(y)]
                elif len(found := expand_wildcards(given)) == 1:
                    ctx.params[parameter.name] = found[0]
                else:
                    raise typer.BadParameter(
                        f"{given} matches {len(found):,} files. Name one.", ctx
                    )
        return super().invoke(ctx)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for parameter in self.get_params(ctx):
            default = "Arguments" if parameter.param_type_name == "argument" else "Options"
            heading = getattr(parameter, "rich_help_panel", None) or default
            if record := parameter.get_help_record(ctx):
                sections.setdefault(heading, []).append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)


def _build() -> typer.Typer:
    app = typer.Typer(
        callback=_manilr,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,  # typer takes as long to import its rich help as all the rest
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    for command in _COMMANDS:
        summary = (command.__doc__ or "").partition("\n")[0]  # by default it is cut to fit a line
        app.command(cls=_Command, short_help=summary)(with_groups(command))
    return app


def _explain(error: Exception) -> str:
    if hasattr(error, "format_message"):  # a mistake in the arguments
        command = getattr(getattr(error, "ctx", None), "command_path", "manilr")
        return f"{error.format_message()} See {command} --help."
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, _SELF_EXPLAINING) and str(error):
        return str(error)
    return f"{error!r}. Set MANILR_TRACEBACK=1 to see where."


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    note(f"warning: {message}")


def run(arguments: list[str]) -> int:
    try:
        with warnings.catch_warnings(), announcing_compiles():
            warnings.showwarning = _show_warning
            return _build()(arguments or ["--help"], prog_name="manilr", standalone_mode=False) or 0
    except typer.Abort:
        return interrupts.INTERRUPTED
    except Exception as error:
        if interrupts.received or os.environ.get("MANILR_TRACEBACK"):
            raise
        note(f"error: {_explain(error)}")
        return getattr(error, "exit_code", _FAILED)
