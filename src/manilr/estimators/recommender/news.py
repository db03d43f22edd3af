"""The part of a log that a model lacks, so that giving it the same log twice changes nothing."""

import numpy as np

from manilr.estimators.recommender.fitted import Fitted
from manilr.estimators.recommender.ratings import Ratings, Triplets, joined


def lacking(fitted: Fitted, log: Triplets, repeats: str) -> Triplets:
    """The ratings that are new or changed, with the pairs that have none. For clicks, what raises
    each pair's count to the log's."""
    if fitted.implicit and fitted.constant is None:
        counts = log._replace(values=np.nan_to_num(log.values, nan=1))
        pairs = Ratings.gather(counts, "sum").triplets()
        known = fitted.ratings.at(pairs.users, pairs.items)
        further = np.where(np.isnan(known), pairs.values, np.maximum(pairs.values - known, 0))
        return pairs._replace(values=further).where(further != 0)
    unrated = np.isnan(log.values)
    pairs = Ratings.gather(log.where(~unrated), repeats).triplets()
    known = fitted.ratings.at(pairs.users, pairs.items)
    if fitted.constant is not None:  # The model holds counts in their place.
        known = np.where(np.isnan(known), np.nan, fitted.constant)
    rated, seen = pairs.where(known != pairs.values), log.where(unrated)
    if not len(seen.values):
        return rated
    values = np.append(rated.values, seen.values)
    return Triplets(joined(rated.users, seen.users), joined(rated.items, seen.items), values)
