"""Clicks with a known answer: most of a user's fall on the items of the user's own group."""

import numpy as np
import pandas as pd

GROUPS = 5


def make_clicks(users=200, items=100, seed=0):
    """An id's group is its remainder. Items with low ids are the more popular."""
    rng = np.random.default_rng(seed)
    own = np.arange(users)[:, None] % GROUPS == np.arange(items) % GROUPS
    chances = np.where(own, 0.7, 0.03) * np.linspace(1.3, 0.1, items)
    rows, cols = np.nonzero(rng.random(chances.shape) < chances)
    return pd.DataFrame({"user": rows, "item": cols}).sample(
        frac=1, random_state=seed, ignore_index=True
    )


def share_in_group(lists):
    """By chance, it is a fifth at most."""
    return np.mean(lists["user"] % GROUPS == lists["item"] % GROUPS)
