"""The model of what users pick and like: implicit feedback, with its ids and their features.

Only ids with a history are fitted. A new item has had no chance to be picked, so its empty column
says nothing, and its factors come from a regression of the others' on their features.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from manilr import penalties
from manilr.api.folding import fold_in
from manilr.api.session import Session
from manilr.api.solving import solve
from manilr.estimators.recommender.features import Described, Features
from manilr.estimators.recommender.ranking import Scores
from manilr.estimators.recommender.ratings import Ratings
from manilr.losses import Squared
from manilr.lowrank import LowRank
from manilr.observations.implicit import Implicit
from manilr.observations.sparse import Sparse
from manilr.penalties.weighted import WeightedRidge
from manilr.problems.problem import Problem
from manilr.result import Result
from manilr.solvers.alternating import solved_rows
from manilr.strategy import implicit
from manilr.strategy.implicit import Settings
from manilr.strategy.stages import follow
from manilr.support.checks import is_auto
from manilr.support.types import Array

Ids = tuple[pd.Index, pd.Index]  # of users, and of items

_OUTGROWN = 2  # a warm start keeps its settings until the entries have grown by this factor
_FACTS = ("cost", "converged", "reason")


def _taken(factor: Array, known: pd.Index, ids: pd.Index) -> Array:
    """The rows of these ids, and zeros for an unknown one."""
    places = known.get_indexer(ids)
    rows = factor[places]
    rows[places < 0] = 0
    return rows


def _lines(seen: Sparse, side: int, chosen: Array) -> Sparse:
    """Some rows (side 0), or some columns as rows."""
    places = scipy.sparse.csr_array((np.arange(seen.count), seen.columns, seen.starts), seen.shape)
    places = places[:, chosen].T.tocsr() if side else places[chosen]
    weights = seen.weights[places.data] if seen.weights.size else None
    columns = places.indices.astype(np.int32)
    return Sparse(places.shape, places.indptr, columns, seen.values[places.data], weights)


def _active(history: Ratings, seen: Sparse) -> tuple[Ids, Sparse]:
    """The ids that have entries, and the preferences among them."""
    rows, columns = (np.asarray(counts) > 0 for counts in seen.counts)
    if rows.all() and columns.all():
        return history.ids, seen
    numbers, starts = np.cumsum(columns, dtype=np.int32) - 1, seen.starts[np.append(True, rows)]
    shape = int(rows.sum()), int(columns.sum())
    among = Sparse(shape, starts, numbers[seen.columns], seen.values, seen.weights)
    return (history.users[rows], history.items[columns]), among


def _values(features: Described, ids: Ids) -> tuple[Array | None, ...]:
    return tuple(x.of(own) if x else None for x, own in zip(features, ids, strict=True))


def _extended(factor: Array, ids: pd.Index, everyone: pd.Index, features: Features | None) -> Array:
    """A row for `everyone`. Those beyond `ids` get what is usual for their features."""
    if len(ids) == len(everyone):
        return factor
    whole, idle = _taken(factor, ids, everyone), ids.get_indexer(everyone) < 0
    whole[idle] = mean = factor.mean(axis=0)
    if features is not None:
        known = features.of(ids).astype(np.float64)
        known -= (middle := known.mean(axis=0))
        # Beforehand, the features are expected to explain as much of a row as they leave.
        gram = known.T @ known + known.shape[1] * np.eye(known.shape[1])
        coefficients = np.linalg.solve(gram, known.T.astype(factor.dtype) @ (factor - mean))
        whole[idle] += (features.of(everyone[idle]) - middle) @ coefficients
    return whole


@dataclass(frozen=True, eq=False)
class Interest:
    """`result` has a row and a column for each of the `ids`, and `whole` for `everyone`."""

    ids: Ids
    everyone: Ids
    features: Described
    result: Result
    settings: Settings
    count_at_search: int

    @classmethod
    def fit(
        cls,
        history: Ratings,
        seen: Sparse,
        features: Described,
        old: Interest | None = None,
        *,
        rank: Any = "auto",
        loss: Any = "squared",
        penalty: Any = "auto",
        **options: Any,
    ) -> Interest:
        """From the preferences `seen` in `history`. The options are those of `manilr.complete`."""
        ids, seen = _active(history, seen)
        known, count, init = None, seen.count, None
        rank = min(rank, *seen.shape) if isinstance(rank, int) else rank
        problem = Problem(Implicit(seen, 1.0), loss=loss)  # The search replaces this weight.
        alike = old is not None and list(map(bool, old.features)) == list(map(bool, features))
        if old is not None and alike and seen.count <= _OUTGROWN * old.count_at_search:
            most = min(old.settings.rank, *seen.shape, *([rank] if isinstance(rank, int) else []))
            known, count = old.settings._replace(rank=most), old.count_at_search
            init = LowRank(*map(_taken, old.pair, old.ids, ids))
        # A named penalty is solved for afterwards, by the parts that were named with it.
        parts: dict[str, Any] = {} if is_auto(penalty) else {"solver": "auto", "manifold": "auto"}
        session = Session(**options | parts, init=init)
        with session.active():
            task = session.task(problem, rank)
            fit = follow(implicit.route(False, _values(features, ids), known), task)
            data, result = fit.problem.observations, session.result(fit, task)
        settings = Settings(
            data.unobserved, result.penalty.strength, result.rank, *result.penalty.trusts
        )
        if parts:
            problem = Problem(data, penalty=penalty)
            options["tol"] = options["tol"] or 1e-3
            result = replace(solve(problem, result.rank, init=result, **options), _gap=None)
        return cls(ids, history.ids, features, result, settings, count)

    @property
    def pair(self) -> tuple[Array, Array]:
        return self.result.factors.left, self.result.factors.right

    @cached_property
    def whole(self) -> Result:
        factors = map(_extended, self.pair, self.ids, self.everyone, self.features)
        return replace(self.result, factors=LowRank(*factors))

    @cached_property
    def scores(self) -> Scores:
        factors = self.whole.factors
        return Scores(*self.everyone, factors.left, factors.right, self.pair[0].mean(axis=0))

    def updated(
        self, history: Ratings, seen: Sparse, features: Described, changed: Sequence[Array]
    ) -> Interest:
        """With the `changed` rows and columns of `history` fitted afresh, and the others kept."""
        ids, seen = _active(history, seen)
        pair = list(map(_taken, self.pair, self.ids, ids))
        ridge = self.settings.problem(seen, _values(features, ids)).penalty
        assert isinstance(ridge, WeightedRidge)
        for side in (0, 1, 0):
            places = changed[side]
            places = ids[side].get_indexer(history.ids[side][places[places >= 0]])
            if not (places := places[places >= 0]).size:
                continue
            lines = Implicit(_lines(seen, side, places), self.settings.unobserved)
            if isinstance(self.result.penalty, WeightedRidge):
                means = ridge.sides[side].means(pair[side], places)
                rows = solved_rows(lines, pair[1 - side], ridge.strength, means)
            else:
                turned = replace(self.result, factors=LowRank(pair[side], pair[1 - side]))
                rows = fold_in(turned, lines).factors.left
            pair[side][places] = rows
        result = replace(self.result, factors=LowRank(*pair))
        return replace(self, ids=ids, everyone=history.ids, features=features, result=result)

    def to_state(self) -> dict[str, Any]:
        state: dict[str, Any] = {name: getattr(self.result, name) for name in _FACTS}
        state |= dict(zip(("left", "right"), self.pair, strict=True)) | self.settings._asdict()
        state["count_at_search"] = self.count_at_search
        return {f"interest.{name}": value for name, value in state.items()}

    @classmethod
    def from_state(
        cls,
        state: dict[str, Any],
        history: Ratings,
        seen: Sparse,
        features: Described,
        penalty: Any,
    ) -> Interest:
        """`penalty` is the one that the user named, or "auto"."""
        own = {
            name.removeprefix("interest."): x for name, x in state.items() if "interest." in name
        }
        ids, seen = _active(history, seen)
        settings = Settings(*(own[name] for name in Settings._fields))
        factors = LowRank(own["left"], own["right"])
        if factors.shape != seen.shape or factors.dtype != seen.dtype:
            raise ValueError("its ids do not match its factors")
        automatic = settings.problem(seen, _values(features, ids)).penalty
        penalty = automatic if is_auto(penalty) else penalties.resolve(penalty)
        result = Result(factors, loss=Squared(), penalty=penalty, **{x: own[x] for x in _FACTS})
        return cls(ids, history.ids, features, result, settings, own["count_at_search"])
