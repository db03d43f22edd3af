"""What the benchmark scripts share: timing, peak memory, the data folder and the command line."""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path


def timed(function, repeats=1):
    """The least time of `repeats` calls, and the last value returned."""
    best = float("inf")
    for _ in range(repeats):
        began = time.perf_counter()
        value = function()
        best = min(best, time.perf_counter() - began)
    return best, value


def in_new_process(code, **environment):
    """Run `code` in a fresh interpreter: its seconds, its peak bytes and what it printed."""
    peak = "print(next(x.split()[1] for x in open('/proc/self/status') if 'VmHWM' in x))"
    command, env = [sys.executable, "-c", f"{code}\n{peak}"], os.environ | environment
    seconds, output = timed(lambda: subprocess.check_output(command, text=True, env=env))
    *printed, kilobytes = output.splitlines()
    return seconds, 1024 * int(kilobytes), "\n".join(printed)


def data_folder():
    if "MANILR_DATA" not in os.environ:
        sys.exit("This benchmark needs MANILR_DATA to name the folder of public data sets.")
    return Path(os.environ["MANILR_DATA"])


def main(*benchmarks):
    """Run the functions named on the command line, or all of them."""
    by_name = {function.__name__: function for function in benchmarks}
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(by_name)}")
    for name in parser.parse_args().names or by_name:
        if name not in by_name:
            parser.error(f"no benchmark is called {name!r}")
        print(f"\n== {name}: {by_name[name].__doc__}", flush=True)
        by_name[name]()
