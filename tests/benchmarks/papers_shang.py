"""Shang et al.'s text removal (section 6.1), on a picture of the same size and rank as theirs."""

import sys
from pathlib import Path

import numpy as np
from papers_tables import header, row
from sklearn.metrics import roc_auc_score

from manilr.papers import rbf

sys.path.append(str(Path(__file__).parents[1]))
from vision import scenes

DRAWS = 10  # of the missing pixels, as in the paper
SHARES = 0.05, 0.1  # of the pixels under text, which the paper does not give


def _scores(share, rank, weight):
    """The mean AUC of the outliers over the known pixels, and the mean relative error."""
    found = []
    for seed in range(DRAWS):
        _, known, _, truth = scenes.text_removal(seed)
        text = scenes.text_mask(truth.shape, share)
        result = rbf(np.where(known, truth * ~text, np.nan), rank, weight=weight, tol=1e-4)
        auc = roc_auc_score(text[known], np.abs(result.outliers)[known])
        found.append((auc, scenes.relative_error(result.matrix.toarray(), truth)))
    return [f"{mean:.3f}" for mean in np.mean(found, axis=0)]


def shang_text():
    """Shang's Figures 3 to 5: `rbf` at each rank, and then at each weight."""
    covered = [scenes.text_mask((256, 222), share).mean() for share in SHARES]
    names = (f"{name}, text on {share:.0%}" for share in covered for name in ("AUC", "Error"))
    header("Rank", "Weight", *names)
    settings = [(rank, 16) for rank in (20, 40, 60)] + [(20, w) for w in (1, 5, 10, 25, 50, 100)]
    for rank, weight in settings:
        row(rank, weight, *(cell for share in SHARES for cell in _scores(share, rank, weight)))
