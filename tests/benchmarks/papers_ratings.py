"""The papers' experiments on ratings. No weight or rank here is chosen with a test split."""

import numpy as np
import pandas as pd
from papers_tables import header, row
from timing import data_folder

import manilr
from manilr import papers
from manilr.datasets import load_movielens


def movielens(name):
    data_folder()
    frame = load_movielens(name)
    users, items = (pd.factorize(frame[column])[0] for column in ("user", "item"))
    return users, items, frame["rating"].to_numpy(float)


def split(entries, test):
    """The training observations, and a function that scores predictions on the rest."""
    rows, cols, values = entries
    shape = rows.max() + 1, cols.max() + 1

    def rmse(result, *, shift=0, rounded=False):
        guess = np.clip(result.predict(rows[test], cols[test]) + shift, values.min(), values.max())
        return (
            f"{np.sqrt(np.mean(((guess.round() if rounded else guess) - values[test]) ** 2)):.4f}"
        )

    return manilr.observe_entries(rows[~test], cols[~test], values[~test], shape=shape), rmse


def random_split(entries, share):
    return split(entries, np.random.default_rng(0).random(len(entries[2])) < share)


def chen_ratings():
    """Chen's Table 5: test RMSE on the five folds of MovieLens 100K."""
    entries = movielens("100k")
    header("Fold", "Paper", "`hmfalm_recommend`", "`complete` with offsets")
    for fold, paper in enumerate(("0.97", "0.95", "0.96", "0.96", "0.95")):
        train, rmse = split(entries, np.arange(100_000) // 20_000 == fold)
        results = papers.hmfalm_recommend(train), manilr.complete(train, offsets=True)
        row(fold + 1, paper, *map(rmse, results))


def shang_ratings():
    """Shang's Table 2: test RMSE on a 90/10 split."""
    header("MovieLens", "Rank", "Paper", "`rbf_complete`", "`complete` with offsets")
    for name, published in {
        "100k": (0.9393, 0.9513, 0.9485),
        "1m": (0.8672, 0.8624, 0.8591),
    }.items():
        train, rmse = random_split(movielens(name), 0.1)
        default = rmse(manilr.complete(train, offsets=True))
        for rank, paper in zip((5, 6, 7), published, strict=True):
            row(name.upper(), rank, f"{paper}", rmse(papers.rbf_complete(train, rank)), default)


def _jester():
    table = pd.read_csv(data_folder() / "jester" / "jester-data-1.zip", header=None).to_numpy()[
        :, 1:
    ]
    return *np.nonzero(table != 99), table[table != 99]


# The paper's rank, and for LMaFit, ALM-GS and ALM-SOR its steps, its mu and rho, and its NMAE.
TABLE5 = {
    "Jester-1": (80, (117, (), 0.024), (111, (100, 3), 0.023), (109, (100, 3), 0.043)),
    "MovieLens 100K": (100, (507, (), 0.0010), (507, (20, 5), 0.0014), (279, (20, 5), 0.0035)),
    "MovieLens 1M": (100, (170, (), 0.071), (206, (20, 3), 0.0745), (141, (20, 3), 0.0796)),
}


def lara_ratings():
    """Lara's Table 5: NMAE on all the entries, and the RMSE when a tenth is held out."""
    methods = papers.lmafit, papers.alm_gs, papers.alm_sor
    header("Data", "Method", "Steps", "Paper's NMAE", "NMAE", "Rank", "Held-out RMSE")
    sets = _jester(), movielens("100k"), movielens("1m")
    for entries, (name, (rank, *runs)) in zip(sets, TABLE5.items(), strict=True):
        (train, rmse), (rows, cols, values) = random_split(entries, 0.1), entries
        for method, (steps, loop, paper) in zip(methods, runs, strict=True):
            settings = dict(zip(("mu", "growth"), loop, strict=False))
            whole, part = (
                method(data, rank, grow="hurried", max_iter=steps, **settings)
                for data in (manilr.observe_entries(*entries), train)
            )
            nmae = np.abs(whole.predict(rows, cols) - values).mean() / np.ptp(values)
            figures = f"{paper}", f"{nmae:.4f}", whole.rank, rmse(part)
            row(name, f"`{method.__name__}`", steps, *figures)


def _yan_header():
    names = "`lrgeomcg`", "`bnrcg`", "`arss` (rank)", "`complete`"
    header("Data", "Paper's three", *names)


def _ordinal(size, rank):
    """Five equally filled bins. The paper does not say how it binned."""
    rng = np.random.default_rng(0)
    u, v = (np.linalg.qr(rng.normal(size=(size, rank)))[0] for _ in range(2))
    count = round(3.5 * rank * (2 * size - rank))
    rows, cols = np.divmod(rng.choice(size**2, count + 100_000, replace=False), size)
    scores = manilr.LowRank(u * rng.normal(size=rank), v).at(rows, cols)
    values = 1.0 + np.searchsorted(np.quantile(scores, [0.2, 0.4, 0.6, 0.8]), scores)
    return split((rows, cols, values), np.arange(rows.size) >= count)


def _yan_synthetic(size, rank, paper, pull=None, **search):
    """`pull` is the penalty's weight over the share of cells seen."""
    train, rmse = _ordinal(size, rank)
    centred = train.mapped(lambda y: y - 3)  # the mean would cost least squares a component
    plain = papers.lrgeomcg(centred, rank, max_iter=50), manilr.complete(centred)
    plain = [rmse(result, shift=3, rounded=True) for result in plain]
    weight = pull and pull * train.density
    hinge = rmse(papers.bnrcg(train, rank, weight=weight))
    grown = papers.arss(train, weight=weight, **search)
    _yan_header()
    name = f"{size:,} square, rank {rank}"
    row(name, paper, plain[0], hinge, f"{rmse(grown)} ({grown.rank})", plain[1])


def yan_synthetic():
    """Yan's Table 2, small synthetic: test RMSE of the discrete predictions."""
    _yan_synthetic(1000, 20, "0.4679, 0.3698, 0.3693")


def yan_synthetic_large():
    """Yan's Table 2, large synthetic. To save time, the small problem chooses the weight."""
    small = _ordinal(1000, 20)[0]
    pull = papers.bnrcg(small, 20).penalty.weight / small.density
    _yan_synthetic(20_000, 50, "0.4904, 0.3915, 0.3684", pull, step=5)


def yan_ratings():
    """Yan's Table 2: test RMSE of the discrete predictions on an 80/20 split of MovieLens 1M."""
    train, rmse = random_split(movielens("1m"), 0.2)
    grown = papers.arss(train)
    hinge = papers.bnrcg(train, grown.rank, weight=grown.penalty.weight)
    plain = papers.lrgeomcg(train, grown.rank, tol=1e-3), manilr.complete(train, offsets=True)
    plain = [rmse(result, rounded=True) for result in plain]
    _yan_header()
    paper = "0.9321, 0.9285, 0.9222"
    row("MovieLens 1M", paper, plain[0], rmse(hinge), f"{rmse(grown)} ({grown.rank})", plain[1])
