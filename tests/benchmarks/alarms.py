"""`RobustPCA` as a detector on the air-quality table, beside the Mahalanobis distance."""

import warnings

import numpy as np
from sklearn.metrics import average_precision_score
from splits import table_split
from timing import main

from manilr import RobustPCA

RATE = 0.01


def spiked(table, share, size, rng):
    """With one cell off by `size` in this share of the rows; those rows; and each row's cell."""
    table, bad = table.copy(), rng.random(len(table)) < share
    columns = rng.integers(0, table.shape[1], len(table))
    table[bad, columns[bad]] += size * rng.choice([-1, 1], bad.sum())
    return table, bad, columns


def compare(order):
    table = table_split("air")[0]
    table = table[:, np.isnan(table).mean(axis=0) < 0.5]
    table, rng = table[~np.isnan(table).any(axis=1)], np.random.default_rng(0)
    old, new = np.split(table[order(len(table))], [int(0.7 * len(table))])
    trials = [spiked(new, 0.03, 3, rng) for _ in range(10)]
    for name, rows in (("clean", old), ("faults in 10 %", spiked(old, 0.1, 6, rng)[0])):
        model, precision = RobustPCA(false_alarms=RATE).fit(rows), np.linalg.inv(np.cov(rows.T))

        def distances(x, centre=rows.mean(axis=0), precision=precision):  # noqa: B008
            return np.sum((x - centre) @ precision * (x - centre), axis=1)

        ours, theirs = (
            np.mean([average_precision_score(bad, score(x)) for x, bad, _ in trials])
            for score in (lambda x, model=model: -model.score_samples(x), distances)
        )
        x, bad, columns = spiked(new, 0.2, 3, rng)
        blamed = np.abs(model.decompose(x[bad])[1]).argmax(axis=1) == columns[bad]
        print(
            f"{name:15} average precision {ours:.3f} (Mahalanobis {theirs:.3f}), alarms on clean "
            f"rows {np.mean(model.predict(new) == -1):.1%}, right cell {blamed.mean():.0%}"
        )


def shuffled():
    """a random 70 % of the complete rows are fitted, and 3 % of the others get a 3-sigma spike"""
    compare(np.random.default_rng(0).permutation)


def later():
    """the same with the first 70 %, after which the sensors drift"""
    compare(np.arange)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(shuffled, later)
