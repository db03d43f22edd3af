"""Chen, Yang and Yang's Tables 1 to 4, and `SubspaceClustering` beside them."""

import numpy as np
import scipy.io
from papers_tables import header, row
from scipy.optimize import linear_sum_assignment
from sklearn.cluster import KMeans, SpectralClustering, spectral_clustering
from sklearn.metrics.cluster import contingency_matrix
from sklearn.preprocessing import normalize
from timing import data_folder

import manilr
from manilr.datasets import make_low_rank

# The paper's errors for 20, 40, 60 and 80 % of the cells: Table 3, and then Table 4.
COMPLETION = {
    900: ((0.1953, 7.3e-6, 2.8e-9, 1.4e-9), (0.1782, 2.1e-3, 1.1e-4, 6.2e-5)),
    1400: ((0.1644, 2.6e-3, 2.1e-5, 9.8e-5), (0.1652, 1.6e-4, 5.6e-5, 4.8e-5)),
    2000: ((0.1844, 2.5e-3, 1.7e-6, 7.3e-8), (0.2439, 5.1e-3, 1.6e-4, 8.4e-5)),
}


def accuracy(truth, labels):
    counts = contingency_matrix(truth, labels)
    return 100 * counts[linear_sum_assignment(-counts)].sum() / len(truth)


def by_representation(data, count, rank):
    """The paper does not say how Z becomes clusters. This is the usual way, Liu et al.'s."""
    rows = normalize(manilr.papers.hmfalm_lrr(data, rank, tol=1e-5).representation.svd()[0])
    return spectral_clustering((rows @ rows.T) ** 4, n_clusters=count, random_state=0)


def _subspaces(*cases):
    header("Subspaces, points in each, dimension", "Paper", "`hmfalm_lrr`", "`SubspaceClustering`")
    for count, size, width, paper in cases:
        rng = np.random.default_rng(0)
        rotation, basis = (np.linalg.qr(rng.normal(size=(width, k)))[0] for k in (width, 5))
        data = np.vstack(
            [rng.normal(size=(size, 5)) @ (basis := rotation @ basis).T for _ in range(count)]
        )
        bad = rng.random(len(data)) < 0.2
        data[bad] += (
            0.1 * np.linalg.norm(data[bad], axis=1)[:, None] * rng.normal(size=data[bad].shape)
        )
        ours = by_representation(normalize(data), count, 5 * count)
        found = ours, manilr.SubspaceClustering(count).fit_predict(data)
        scores = (f"{accuracy(np.arange(len(data)) // size, x):.2f}" for x in found)
        row(f"{count}, {size}, {width}", f"{paper:.2f}", *scores)


def subspaces():
    """Chen's Table 1: % of samples in the right cluster."""
    _subspaces(
        (10, 20, 200, 98.17), (15, 20, 300, 98.89), (20, 25, 500, 99.8), (30, 30, 900, 99.93)
    )


def subspaces_large():
    """The last two rows of Chen's Table 1."""
    _subspaces((35, 40, 1400, 99.86), (40, 50, 2000, 99.9))


def hopkins():
    """Chen's Table 2: mean % of tracks with the right motion on Hopkins155."""
    sequences, scores = np.load(data_folder() / "hopkins155" / "sequences.npz"), []
    for name in (key for key in sequences if key.endswith(".tracks")):
        tracks, truth = sequences[name], sequences[name.replace(".tracks", ".labels")]
        count = np.unique(truth).size
        lifted = np.column_stack([tracks, np.ones(len(tracks))])
        ours = by_representation(lifted, count, 2 * count + 2)
        found = ours, manilr.SubspaceClustering(count).fit_predict(tracks)
        scores.append([count, *(accuracy(truth, labels) for labels in found)])
    counts, scores = np.array(scores)[:, 0], np.array(scores)[:, 1:]
    header("Motions", "Paper", "`hmfalm_lrr`", "`SubspaceClustering`")
    groups = ("two", 97.72, counts == 2), ("three", 96.16, counts == 3), ("all", 97.24, counts > 0)
    for name, paper, chosen in groups:
        row(name, f"{paper}", *(f"{mean:.2f}" for mean in scores[chosen].mean(axis=0)))


def faces():
    """% of images with the right person, for the first 10 subjects of Extended Yale B."""
    yale = scipy.io.loadmat(data_folder() / "yaleb" / "ExtendedYaleB.mat")
    people = yale["EYALEB_LABEL"].ravel()
    images, people = yale["EYALEB_DATA"].T[people <= 10].astype(float), people[people <= 10]
    header("Method", "Pixels", "Unit-length images")
    for model in (
        manilr.SubspaceClustering(10),
        KMeans(10, n_init=10, random_state=0),
        SpectralClustering(10, affinity="nearest_neighbors", random_state=0),
    ):
        scores = (accuracy(people, model.fit_predict(x)) for x in (images, normalize(images)))
        row(f"`{type(model).__name__}`", *(f"{score:.1f}" for score in scores))


def _completion(*sizes):
    names = "`hmfalm_complete`", "`complete`"
    header("n", "Seen", "Table 3", *names, "Table 4", "Noise floor", *names)
    for n in sizes:
        rank = n // 50
        for share, *published in zip((0.2, 0.4, 0.6, 0.8), *COMPLETION[n], strict=True):
            errors = []
            for noise, tol in ((0, 1e-10), (0.01 / rank**0.5, 1e-6)):
                planted = make_low_rank((n, n), rank, observed=share, noise=noise, random_state=0)
                ours = manilr.papers.hmfalm_complete(planted.data, tol=tol)
                errors.append([planted.error(x) for x in (ours, manilr.complete(planted.data))])
            unknowns = rank * (2 * n - rank)
            floor = noise * (unknowns / (share * n * n - unknowns)) ** 0.5
            row(n, f"{share:.0%}", published[0], *errors[0], published[1], floor, *errors[1])


def chen_completion():
    """Chen's Tables 3 and 4 at n = 900: relative error, at rank n / 50, which is not given."""
    _completion(900)


def chen_completion_large():
    """The same at n = 1400 and 2000."""
    _completion(1400, 2000)
