"""Writes a small model file of each kind, and what each answers, for later versions to open.

Run it when the format changes. It leaves the files of earlier formats, which must stay.
"""

import json
from pathlib import Path

import numpy as np

import manilr
from manilr.archive import FORMAT_VERSION

FOLDER = Path(__file__).parent / f"format-{FORMAT_VERSION}"

if __name__ == "__main__":
    FOLDER.mkdir()
    rng = np.random.default_rng(0)
    clean = rng.normal(size=(30, 2)) @ rng.normal(size=(2, 20))
    table = np.where(rng.random(clean.shape) < 0.2, np.nan, rng.normal(clean, 0.1))
    rows, cols = np.nonzero(~np.isnan(table))
    pairs = [(f"{row:03d}é", 2**63 - 1 - int(col)) for row, col in zip(rows, cols, strict=True)]
    stars = np.clip(np.round(3 + table[rows, cols]), 1, 5)
    spoiled = clean + 9 * (rng.random(clean.shape) < 0.03)
    planes = np.vstack([rng.normal(size=(15, 2)) @ rng.normal(size=(2, 8)) for _ in range(2)])
    asked = [*pairs[::60], ("stranger", 2**63 - 1)]
    cases = {
        "recommender": (manilr.Recommender().fit(pairs, stars), "predict", asked),
        "ordinal": (
            manilr.Recommender(2, loss="ordinal-hinge").fit(pairs, stars),
            "predict",
            asked,
        ),
        "imputer": (manilr.LowRankImputer(holdout=0).fit(table), "transform", table[:2].tolist()),
        "robust-pca": (manilr.RobustPCA().fit(spoiled), "transform", spoiled[:2].tolist()),
        "clustering": (manilr.SubspaceClustering().fit(planes), "predict", planes[::9].tolist()),
    }
    answers = {}
    for name, (model, method, question) in cases.items():
        model.save(FOLDER / f"{name}.manilr")
        answers[name] = [method, question, getattr(model, method)(question).tolist()]
    (FOLDER / "answers.json").write_text(json.dumps(answers) + "\n")
