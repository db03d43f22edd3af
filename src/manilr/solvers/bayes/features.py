"""A prior whose mean is a regression on each row's features (Kim and Choi, 2014).

Row i has the prior N(mean + f_i @ W, covariance). Row k of W has the prior
N(0, covariance / strengths[k]), so the evidence gives each feature its own strength, and switches
off those that say nothing (automatic relevance determination; MacKay, 1992).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from manilr.kernels import linalg
from manilr.support.blocks import answers, mapped
from manilr.support.types import Array

# In rows' worth of data. A feature at the upper limit does nothing, but can come back in few turns.
_WEAKEST, _STRONGEST = 1e-6, 30.0


def _normal_equations(
    features: Array, means: Array, levels: Array, seen: Array, mean: Array
) -> Any:
    roots = np.sqrt(seen * levels).astype(features.dtype)[:, None]
    scaled = features * roots
    return linalg.gram(scaled), scaled.T @ ((means - mean.astype(means.dtype)) * roots)


@dataclass(frozen=True, eq=False)
class FeaturePrior:
    """`features` are centred and of about unit size, and None once the rows have changed.

    `price` is what the weights cost in the bound, for each component.
    """

    features: Any
    weights: Array
    strengths: Array
    mean: Array
    covariance: Array
    price: float = 0.0

    @classmethod
    def unused(cls, features: Any, mean: Array, covariance: Array) -> FeaturePrior:
        """With weights of 0, which may together explain as much as the covariance holds."""
        count = features.shape[1]
        return cls(features, np.zeros((count, len(mean))), np.full(count, count), mean, covariance)

    @classmethod
    def known(cls, centres: Array, covariance: Array) -> FeaturePrior:
        """With nothing left to learn."""
        width = len(covariance)
        return cls(centres, np.eye(width), np.ones(width), np.zeros(width), covariance)

    @property
    def explained(self) -> Any:
        return mapped(lambda f, w=self.weights: f @ w.astype(f.dtype), self.features)

    @property
    def centres(self) -> Any:
        """The mean of each row's prior."""
        return mapped(partial(np.add, self.mean), self.explained)

    def regressed(self, means: Any, levels: Any, seen: Any, precision: Array) -> FeaturePrior:
        """With the weights' posterior, for these rows and this inverse of the covariance. The
        strengths first take one step of MacKay's iteration."""
        equations = partial(_normal_equations, mean=self.mean)
        gram, pull = map(
            sum, zip(*answers(equations, self.features, means, levels, seen), strict=True)
        )
        rows = np.diag(gram).max(initial=1)

        def solved(strengths: Array) -> tuple[Array, Array]:
            root = linalg.inverse_root(gram + np.diag(strengths))
            return root, root @ (root.T @ pull)

        root, weights = solved(self.strengths)
        determined = np.maximum(1 - self.strengths * np.sum(root**2, axis=1), 1e-12)
        sizes = np.sum(weights @ precision * weights, axis=1) / len(precision)
        strengths = determined / np.maximum(sizes, determined / (_STRONGEST * rows))
        strengths = np.maximum(strengths, _WEAKEST * rows)
        root, weights = solved(strengths)
        price = -np.linalg.slogdet(root)[1] - np.log(strengths).sum() / 2
        return replace(self, weights=weights, strengths=strengths, price=float(price))

    def around(self, mean: Array, covariance: Array) -> FeaturePrior:
        return replace(self, mean=mean, covariance=covariance)

    @property
    def ridge(self) -> Array:
        """What the weights add to the rows' scatter about their centres."""
        return self.weights.T * self.strengths @ self.weights

    def transformed(self, change: Array, added: Array) -> FeaturePrior:
        """For rows times `change`, with `added` to their covariance."""
        covariance = change.T @ self.covariance @ change + added
        moved = self.weights @ change
        return replace(self, weights=moved, mean=self.mean @ change, covariance=covariance)
