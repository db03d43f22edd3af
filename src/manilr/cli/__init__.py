"""The `manilr` command: arguments, progress and exit codes. It holds no numerics."""

import sys
from collections.abc import Sequence

from manilr.cli.interrupts import interruptible

__all__ = ["main"]


@interruptible
def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return 0, or 1 for a failure, 2 for wrong arguments or 130 for Ctrl-C."""
    from manilr.cli.app import run  # only now that an interrupt would be handled

    return run(list(sys.argv[1:] if arguments is None else arguments))
