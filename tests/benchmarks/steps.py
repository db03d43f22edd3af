"""The time of a step: on a small problem beside the first release, and as problems grow."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from timing import main, timed

import manilr
from manilr.datasets import make_low_rank

RELEASE = "ac33501"

# It prints each case's seconds for a step, with the start and the result counted in.
SMALL = """
import json, timeit, manilr
from manilr.penalties import Nuclear, Ridge
cases = {
    "exact, 35 % seen": (0.35, 0, None, {}),
    "exact, 60 % seen": (0.6, 0, None, {}),
    "noisy, with CG named": (0.5, 0.1, None, {"solver": "cg"}),
    "Ridge": (0.4, 0.1, Ridge(1.0), {}),
    "Nuclear, 35 % seen": (0.35, 0.1, Nuclear(1.0), {}),
    "Nuclear, 60 % seen": (0.6, 0.1, Nuclear(1.0), {}),
    "trust regions": (0.5, 0, None, {"solver": "trust-regions"}),
    **{name: (0.5, 0, None, {"manifold": name}) for name in ("stiefel", "fixed-rank", "grassmann")},
}
seconds = {}
for name, (seen, noise, penalty, options) in cases.items():
    planted = manilr.datasets.make_low_rank((60, 50), 3, observed=seen, noise=noise, random_state=0)
    problem = manilr.Problem(planted.data, penalty=penalty)
    solve = lambda: manilr.solve(problem, 3, **options)
    steps = solve().history[-1].iteration
    seconds[name] = min(timeit.repeat(solve, number=1, repeat=15)) / steps
print(json.dumps(seconds))
"""


def step_times(source):
    env = os.environ | {"PYTHONPATH": str(source)}
    return json.loads(subprocess.check_output([sys.executable, "-c", SMALL], env=env))


def small():
    """A whole solve's time over its steps, on 60 x 50 at rank 3, beside the first release."""
    root = Path(__file__).parents[2]
    archive = subprocess.check_output(["git", "-C", root, "archive", RELEASE, "src"])
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        rounds = [[step_times(Path(top) / "src") for top in (folder, root)] for _ in range(2)]
    for name in rounds[0][0]:
        then, now = (min(times[k][name] for times in rounds) for k in (0, 1))
        print(f"{name}: {now * 1e6:.0f} us, the release {then * 1e6:.0f}, {then / now:.1f} times")


def growth():
    """A whole solve's time for each entry, at rank 8 with five entries for each unknown."""
    for name, call in {
        "solve": lambda data: manilr.solve(manilr.Problem(data), 8),
        "complete": lambda data: manilr.complete(data, 8),
    }.items():
        each = []
        for shape, repeats in ((10_000, 1000), 10), ((100_000, 10_000), 3):
            planted = make_low_rank(shape, 8, oversampling=5, random_state=0)
            seconds, result = timed(lambda call=call, p=planted: call(p.data), repeats)
            each.append(seconds / planted.data.nnz)
            print(
                f"{name}, {shape}: {seconds:.3f} s, {each[-1] * 1e9:.0f} ns an entry, "
                f"{result.history[-1].iteration} steps, error {planted.error(result):.1e}"
            )
        print(f"{name}: {each[1] / each[0]:.2f} times as long for each entry")


if __name__ == "__main__":
    main(small, growth)
