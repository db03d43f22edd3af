"""How long the command takes to answer when it has nothing to compute."""

import subprocess
import sys

from timing import main, timed

_PEER = "-c", "import typer, rich"


def quick_answers():
    """Seconds for a new process, and the ratio to importing typer and rich."""
    lines = "--help", "complete --help", "--version", "complete --wrong"
    runs = [_PEER, *(("-m", "manilr", *line.split()) for line in lines)]
    best = dict.fromkeys(runs, float("inf"))
    for _ in range(15):  # in turns, so that a busy moment slows all alike
        for run in runs:
            call = lambda run=run: subprocess.run([sys.executable, *run], capture_output=True)  # noqa: E731
            best[run] = min(best[run], timed(call)[0])
    for run, seconds in best.items():
        print(f"{' '.join(run[1:]):28} {seconds:.3f} s, {seconds / best[_PEER]:.2f} times")


if __name__ == "__main__":
    main(quick_answers)
