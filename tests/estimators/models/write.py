"""Writes a small model file of each kind, and what each answers, for later versions to open.

Run it when the format changes. It leaves the files of earlier formats, which must stay.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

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
    items = pd.DataFrame({"size": [*clean[0], 1.0], "tags": ["a|b", "b", "a|c"] * 7})
    items.index = 2**63 - 1 - items.index  # The last has no history.
    unseen = [*asked, (pairs[0][0], int(items.index[-1]))]
    chosen = [pair for pair, value in zip(pairs, clean[rows, cols], strict=True) if value > 0]
    centres, hours = np.repeat(rng.normal(0, 3, (4, 3)), 50, axis=0), np.arange(200)[:, None]
    gaps = np.where(rng.random((200, 3)) < 0.15, np.nan, rng.normal(0, 0.2, (200, 3)))
    mixed = np.column_stack([centres + gaps, centres[:, 0] > centres[:, 0].mean()])
    waves = np.column_stack([hours, np.sin(np.pi * hours / 6 + [0, 1, 2]) + gaps])
    cases = {
        "features": (
            manilr.Recommender().fit(chosen, stars[clean[rows, cols] > 0], item_features=items),
            "predict",
            unseen,
        ),
        "clicks": (manilr.Recommender().fit(chosen, item_features=items), "predict", unseen),
        "types": (
            manilr.LowRankImputer(types="auto").fit(mixed),
            "transform",
            mixed[::25].tolist(),
        ),
        "series": (manilr.LowRankImputer(time=0).fit(waves), "transform", waves[:12].tolist()),
        "stream": (
            manilr.RobustPCA().fit(table[:20]).partial_fit(table[20:]),
            "score_samples",
            table[:3].tolist(),
        ),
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
