"""A recommender's state at one moment, and the lock under which one update follows another."""

import os
import threading
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from manilr.estimators import results
from manilr.estimators.recommender import ranking
from manilr.estimators.recommender.offsets import tempered
from manilr.estimators.recommender.ratings import Ratings
from manilr.result import Result
from manilr.support.types import Array, Pair

# Kept outside the models, which must stay free to be pickled and copied.
_locks: "WeakKeyDictionary[object, threading.RLock]" = WeakKeyDictionary()
if hasattr(os, "register_at_fork"):  # The thread that holds one does not exist in the child.
    os.register_at_fork(after_in_child=_locks.clear)


def updating(model: object) -> "threading.RLock":
    """The lock to hold from reading a model's state until its successor is in place."""
    return _locks.setdefault(model, threading.RLock())


@dataclass(frozen=True, eq=False)
class Fitted:
    """Ratings and their fit. An update replaces it whole, so a reader needs no lock."""

    ratings: Ratings
    found: Result
    count_at_fit: int

    @cached_property
    def result(self) -> Result:
        """Bayes shrinks offsets by itself. Every other fit leaves them unpenalised."""
        found = self.found
        return found if results.posterior_of(found) else tempered(found, self.ratings)

    @cached_property
    def with_strangers(self) -> Result:
        """With a last row and column for unknown ids, which is where the position -1 leads."""
        users, items = self.ratings.matrix.shape
        return results.with_shape(self.result, (users + 1, items + 1))

    @cached_property
    def interest(self) -> Pair:
        return ranking.interest_factors(self.ratings.matrix)

    @cached_property
    def _scale(self) -> tuple[float, float]:
        return float(self.ratings.matrix.data.min()), float(self.ratings.matrix.data.max())

    def on_scale(self, predictions: Array) -> Array:
        return np.clip(predictions.astype(np.float64), *self._scale)
