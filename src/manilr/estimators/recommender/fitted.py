"""A recommender's state at one moment."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from manilr.estimators import choices, results
from manilr.estimators.recommender import feedback
from manilr.estimators.recommender.features import Described
from manilr.estimators.recommender.interest import Interest
from manilr.estimators.recommender.offsets import tempered
from manilr.estimators.recommender.priors import Priors
from manilr.estimators.recommender.ranking import Scores, singular_scores
from manilr.estimators.recommender.ratings import Ratings, look_up
from manilr.observations.sparse import Sparse
from manilr.result import Result
from manilr.support.locks import updating
from manilr.support.types import Array


@dataclass(eq=False)
class Fitted:
    """A log and its fit. An update replaces it whole, so a reader needs no lock.

    Attributes
    ----------
    ratings
        For implicit feedback, the counts.
    history
        The same, and NaN for what was seen but not rated.
    found
        The fit of the ratings, or None for implicit feedback.
    interest
        Beside ratings, it is fitted when it is first needed.
    constant
        The one value of all the ratings, if that is why they are taken for clicks.
    singular
        Whether this comes from a file that is older than `interest`.
    features, priors
        Of the users, and of the items. Every id with features is among those of `ratings`.
    """

    ratings: Ratings
    history: Ratings
    found: Result | None
    count_at_fit: int
    interest: Interest | None = None
    constant: float | None = None
    singular: bool = False
    seed: Any = field(default=0, repr=False)
    features: Described = (None, None)
    priors: tuple[Priors, Priors] = (Priors(), Priors())

    @property
    def implicit(self) -> bool:
        return self.found is None

    @property
    def predicts_ratings(self) -> bool:
        """Equal ratings order nothing, but they are still the best guess. Ones are just clicks."""
        return not self.implicit or self.constant not in (None, 1)

    def preferences(self) -> Sparse:
        counted = self.implicit or feedback.are_counts(self.ratings.matrix.data)
        return feedback.preferences(self.history.matrix, counted)

    def with_interest(self) -> Interest:
        with updating(self):
            if self.interest is None:
                self.interest = Interest.fit(
                    self.history, self.preferences(), self.features, random_state=self.seed
                )
        return self.interest

    @cached_property
    def result(self) -> Result:
        """Bayes shrinks offsets by itself. Every other fit leaves them unpenalised."""
        found = self.found
        if found is None:
            return self.with_interest().whole
        return found if results.posterior_of(found) else tempered(found, self.ratings)

    @cached_property
    def with_strangers(self) -> Result:
        """With a last row and column for unknown ids, which is where the position -1 leads."""
        users, items = self.ratings.matrix.shape
        return results.with_shape(self.result, (users + 1, items + 1))

    @cached_property
    def _singular_scores(self) -> Scores:
        return singular_scores(self.ratings)

    def scores(self, by: str) -> Scores:
        if self.implicit or by == "interest":
            return self._singular_scores if self.singular else self.with_interest().scores
        whole, known = self.with_strangers.matrix, self.ratings
        return Scores(known.users, known.items, whole.left[:-1], whole.right[:-1], whole.left[-1])

    @cached_property
    def scale(self) -> tuple[float, float]:
        if self.constant is not None:
            return self.constant, self.constant
        return float(self.ratings.matrix.data.min()), float(self.ratings.matrix.data.max())

    def on_scale(self, predictions: Array) -> Array:
        return np.clip(predictions.astype(np.float64), *self.scale)

    def predict(self, users: pd.Index, items: pd.Index, return_std: bool = False) -> Any:
        if not self.predicts_ratings:
            if return_std:
                raise ValueError("A preference score has no error bars: return_std needs ratings.")
            return self.scores("interest").at(users, items)
        if self.implicit:
            constant = np.full(len(users), self.constant)
            return (constant, np.zeros(len(users))) if return_std else constant
        known = self.ratings
        rows, cols = look_up(users, known.users, "user"), look_up(items, known.items, "item")
        cells = rows % (len(known.users) + 1), cols % (len(known.items) + 1)
        found = self.with_strangers.predict(*cells, return_std=return_std)
        predictions = self.on_scale(found[0] if return_std else found)
        strangers = (rows < 0) & (cols < 0)
        if strangers.any() and not choices.has_link(self.result.loss):
            predictions[strangers] = known.matrix.data.mean(dtype=np.float64)
        return (predictions, found[1].astype(np.float64)) if return_std else predictions
