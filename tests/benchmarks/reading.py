"""Time `read_ratings` beside `pandas.read_csv` on a large ratings file.

python tests/benchmarks/reading.py [--lines 10000000] [--ids integer|text|padded]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from manilr.io import read_ratings

SPELLINGS = {"integer": "{}", "text": "u{}", "padded": "{:06}"}


def write_ratings(path, lines, spelling):
    """Shaped like MovieLens 10M, but shuffled, which is the harder order for a reader."""
    rng = np.random.default_rng(0)
    columns = [
        [spelling.format(user) for user in range(70_000)],
        [spelling.format(item) for item in range(10_000)],
        [str(stars / 2) for stars in range(1, 11)],
        [str(second) for second in rng.integers(8e8, 12e8, 100_000)],
    ]
    with path.open("w") as file:
        file.write("userId,movieId,rating,timestamp\n")
        for start in range(0, lines, 1_000_000):
            size = min(1_000_000, lines - start)
            cells = [rng.choice(np.array(column, dtype=object), size) for column in columns]
            file.write("\n".join(map(",".join, zip(*cells, strict=True))) + "\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, default=10_000_000)
    parser.add_argument("--ids", choices=SPELLINGS, default="integer")
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    readers = {"pandas.read_csv": pd.read_csv, "manilr": lambda path: read_ratings(path).frame}
    best = dict.fromkeys(readers, np.inf)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "ratings.csv"
        write_ratings(path, args.lines, SPELLINGS[args.ids])
        for _ in range(args.repeats):
            for name, read in readers.items():
                start = time.perf_counter()
                assert len(read(path)) == args.lines
                best[name] = min(best[name], time.perf_counter() - start)
    times = ", ".join(f"{name} {seconds:.2f} s" for name, seconds in best.items())
    ratio = best["manilr"] / best["pandas.read_csv"]
    print(f"{args.lines:,} lines, {args.ids} ids: {times}, ratio {ratio:.2f}")


if __name__ == "__main__":
    main()
