"""The model of what users pick and like: implicit feedback, with its ids and their features."""

from __future__ import annotations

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
from manilr.estimators.recommender.ranking import Scores
from manilr.estimators.recommender.ratings import Ratings, Triplets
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


@dataclass(frozen=True, eq=False)
class Interest:
    """`result` has a row for each of `ids[0]`, and a column for each of `ids[1]`."""

    ids: tuple[pd.Index, pd.Index]
    result: Result
    settings: Settings
    count_at_search: int

    @classmethod
    def fit(
        cls,
        history: Ratings,
        seen: Sparse,
        old: Interest | None = None,
        *,
        rank: Any = "auto",
        loss: Any = "squared",
        penalty: Any = "auto",
        **options: Any,
    ) -> Interest:
        """From the preferences `seen` in `history`. The options are those of `manilr.complete`."""
        ids, known, count, init = (history.users, history.items), None, seen.count, None
        problem = Problem(Implicit(seen, 1.0), loss=loss)  # The search replaces this weight.
        if old is not None and seen.count <= _OUTGROWN * old.count_at_search:
            most = min(old.settings.rank, *seen.shape, *([rank] if isinstance(rank, int) else []))
            known, count = old.settings._replace(rank=most), old.count_at_search
            init = LowRank(*map(_taken, old.pair, old.ids, ids))
        # A named penalty is solved for afterwards, by the parts that were named with it.
        parts: dict[str, Any] = {} if is_auto(penalty) else {"solver": "auto", "manifold": "auto"}
        session = Session(**options | parts, init=init)
        with session.active():
            task = session.task(problem, rank)
            fit = follow(implicit.route(False, known=known), task)
            data, result = fit.problem.observations, session.result(fit, task)
        settings = Settings(data.unobserved, result.penalty.strength, result.rank)
        if parts:
            problem = Problem(data, penalty=penalty)
            options["tol"] = options["tol"] or 1e-3
            result = replace(solve(problem, result.rank, init=result, **options), _gap=None)
        return cls(ids, result, settings, count)

    @property
    def pair(self) -> tuple[Array, Array]:
        return self.result.factors.left, self.result.factors.right

    @cached_property
    def scores(self) -> Scores:
        left, right = self.pair
        return Scores(*self.ids, left, right, left.mean(axis=0))

    def updated(self, history: Ratings, seen: Sparse, new: Triplets) -> Interest:
        """With the users and items that `new` names fitted afresh, and the others as they are."""
        ids = history.users, history.items
        pair = list(map(_taken, self.pair, self.ids, ids))
        named = [known.get_indexer(x.unique()) for known, x in zip(ids, new[:2], strict=True)]
        lines = [Implicit(_lines(seen, k, named[k]), self.settings.unobserved) for k in (0, 1)]
        for side in (0, 1, 0) if len(new.values) else ():
            if isinstance(self.result.penalty, WeightedRidge):
                rows = solved_rows(lines[side], pair[1 - side], self.settings.strength)
            else:
                turned = replace(self.result, factors=LowRank(pair[side], pair[1 - side]))
                rows = fold_in(turned, lines[side]).factors.left
            pair[side][named[side]] = rows
        return replace(self, ids=ids, result=replace(self.result, factors=LowRank(*pair)))

    def to_state(self) -> dict[str, Any]:
        state: dict[str, Any] = {name: getattr(self.result, name) for name in _FACTS}
        state |= dict(zip(("left", "right"), self.pair, strict=True)) | self.settings._asdict()
        state["count_at_search"] = self.count_at_search
        return {f"interest.{name}": value for name, value in state.items()}

    @classmethod
    def from_state(
        cls, state: dict[str, Any], history: Ratings, seen: Sparse, penalty: Any
    ) -> Interest:
        """`penalty` is the one that the user named, or "auto"."""
        own = {
            name.removeprefix("interest."): x for name, x in state.items() if "interest." in name
        }
        settings = Settings(*(own[name] for name in Settings._fields))
        factors = LowRank(own["left"], own["right"])
        if factors.shape != seen.shape or factors.dtype != seen.dtype:
            raise ValueError("its ids do not match its factors")
        penalty = settings.problem(seen).penalty if is_auto(penalty) else penalties.resolve(penalty)
        result = Result(factors, loss=Squared(), penalty=penalty, **{x: own[x] for x in _FACTS})
        return cls((history.users, history.items), result, settings, own["count_at_search"])
