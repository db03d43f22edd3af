"""The `manilr` command: arguments, progress and exit codes. It holds no numerics."""

from manilr.cli.app import main

__all__ = ["main"]
