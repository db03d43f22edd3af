"""`manilr demo`: a photograph loses half of its pixels, and gets them back."""

import time
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import manilr
from manilr.cli.options import Json
from manilr.cli.output import report, working
from manilr.support.atomic import atomic_write, check_writable


def demo(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The PNG to write.")
    ] = Path("manilr-demo.png"),
    as_json: Json = False,
) -> None:
    """Remove half the pixels of a photograph, restore them, and draw before and after."""
