"""What a fit of ratings expects of a user or an item, before it sees their ratings' values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from manilr.estimators.recommender.pattern import Pattern
from manilr.kernels import linalg
from manilr.solvers.bayes.features import FeaturePrior
from manilr.solvers.bayes.gaussians import Gaussians
from manilr.support.types import Array

_ROUNDS = 8  # of MacKay's iteration


def _by_features_alone(side: Gaussians, features: Array, counts: Array) -> FeaturePrior:
    """A line without ratings has no pattern, so its prior is another regression. Busy lines are
    known better, and weigh more in it. The ratings to predict mostly go to lines that turn out to
    be busy, so the intercept suits the average rating."""
    shares = np.sqrt(counts) / np.sqrt(counts).sum()
    weights = shares / (shares @ shares)  # They add up to the effective sample size.
    means, middle = side.means.astype(np.float64), shares @ features
    centred, mean = features - middle, shares @ means
    prior = FeaturePrior.unused(centred, mean, side.prior_covariance)
    for _ in range(_ROUNDS):
        prior = prior.regressed(means, weights, counts > 0, side.precision_of(prior.covariance))
        rest = (means - prior.centres) * np.sqrt(shares)[:, None]
        # Few lines say little about a covariance, so the fit's counts as one more of them.
        spread = (prior.ridge + side.prior_covariance) / weights.sum()
        prior = prior.around(mean, linalg.gram(rest) + side.uncertainty(shares) + spread)
    intercept = np.average(means - features @ prior.weights, axis=0, weights=counts)
    return prior.around(intercept, prior.covariance)


@dataclass(frozen=True, eq=False)
class Prior:
    """A Gaussian over a line's factors and offset, whose mean is affine in what is known of it."""

    mean: Array
    covariance: Array
    by_features: Array | None = None
    by_pattern: Pattern | None = None

    def at(self, rows: Any, features: Array | None) -> FeaturePrior:
        """For the lines that are the `rows` of a CSR matrix."""
        centres = np.tile(self.mean, (rows.shape[0], 1))
        if self.by_pattern is not None:
            centres += self.by_pattern.of_rows(rows)
        if self.by_features is not None:
            centres += features @ self.by_features
        return FeaturePrior.known(centres, self.covariance)

    def to_state(self) -> dict[str, Any]:
        state = vars(self) | (vars(self.by_pattern) if self.by_pattern else {})
        return {name: x for name, x in state.items() if isinstance(x, np.ndarray)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Prior:
        names = Pattern.__dataclass_fields__
        pattern = Pattern(*(state[name] for name in names)) if "vectors" in state else None
        return cls(state["mean"], state["covariance"], state.get("by_features"), pattern)


class Priors(NamedTuple):
    """For a line with ratings, and for one without. None is the prior that all lines share."""

    rated: Prior | None = None
    unrated: Prior | None = None

    @classmethod
    def learned(
        cls, side: Gaussians, counts: Array, features: Array | None, pattern: Pattern | None
    ) -> Priors:
        """`side` regressed on the given `features`, followed by those of the `pattern`."""
        if (found := side.structure) is None:
            return cls()
        given = 0 if features is None else features.shape[1]
        by_pattern = pattern and pattern.times(found.weights[given:])
        if features is None:
            return cls(Prior(found.mean, found.covariance, None, by_pattern))
        alone = _by_features_alone(side, features, counts)
        rated = Prior(found.mean, found.covariance, found.weights[:given], by_pattern)
        return cls(rated, Prior(alone.mean, alone.covariance, alone.weights))
