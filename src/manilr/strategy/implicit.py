"""What "auto" means for implicit feedback: the settings that rank held-out entries highest.

One positive entry is hidden from each of some rows, and a fit is scored by the mean logarithm of
its place in that row's list. That cares most for the top, as NDCG does, but every row counts
towards it, so it is far less noisy. The search climbs on a grid of the unobserved cells' weight,
the penalty's strength and the trust in any features. It begins at a low rank, where fits are cheap,
which rises while it pays.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from manilr.kernels.threads import run_over_rows
from manilr.losses import Squared
from manilr.observations.implicit import Implicit
from manilr.observations.sparse import Sparse
from manilr.penalties.weighted import WeightedRidge
from manilr.problems.estimate import Estimate
from manilr.problems.terms import Terms
from manilr.solvers.alternating import Alternating
from manilr.solvers.base import Fit, Run
from manilr.strategy import thresholds
from manilr.strategy.stages import Rule, first
from manilr.strategy.task import Task
from manilr.support.types import Array

_BLOCK = 2**20  # scores that a thread holds at once
_NOISE_RATIO = 20  # Old components get a little noise, since one that is zero would stay so.
_TRUSTS = ("row_trust", "column_trust")
_RATIOS = {"unobserved": thresholds.WEIGHT_RATIO, "strength": thresholds.STRENGTH_RATIO}
_RATIOS |= dict.fromkeys(_TRUSTS, thresholds.TRUST_RATIO)


class Settings(NamedTuple):
    unobserved: float
    strength: float
    rank: int
    row_trust: float = 0.0  # in the rows' features, which 0 leaves out
    column_trust: float = 0.0

    def problem(self, seen: Sparse, features: Any = (None, None)) -> Terms:
        data, trusts = Implicit(seen, self.unobserved), (self.row_trust, self.column_trust)
        return Terms(data, Squared(), WeightedRidge(self.strength, data.totals, features, trusts))


def start_for(data: Any, rank: int, rng: np.random.Generator, old: Any = None) -> Estimate:
    """The components of an `old` estimate, and then random ones. A sweep starts with the left."""
    (m, n), kept = data.shape, 0 if old is None else min(old.rank, rank)
    left, right = np.zeros((m, rank), data.dtype), rng.standard_normal((n, rank), data.dtype)
    right *= thresholds.FIRST_FACTOR * (_size(data.seen) / rank) ** 0.5
    if kept:
        # Near zero is a saddle point, where a sweep gains so little that it would be the last.
        typical = np.sqrt(np.mean(old.right**2))
        right *= (typical or right.std()) / (right.std() or 1)
        left[:, :kept] = old.left[:, :kept]
        right[:, :kept] = old.right[:, :kept] + right[:, :kept] / _NOISE_RATIO
    return Estimate(left, right)


def _size(seen: Sparse) -> float:
    """Of the values. The best strength is in proportion to it."""
    return seen.norm / seen.total**0.5 or 1.0


def _part(seen: Sparse, rows: Array, kept: Array) -> Sparse:
    """The `kept` entries, which all lie in these `rows`."""
    before = np.append(0, np.cumsum(kept))[seen.starts]
    starts, weights = np.append(before[rows], before[-1]), seen.weights
    vectors = seen.columns[kept], seen.values[kept], weights[kept] if weights.size else None
    return Sparse((len(rows), seen.shape[1]), starts, *vectors)


class _HeldOut:
    """A sample of the rows without the hidden entries, and the fits that were tried on it."""

    def __init__(self, seen: Sparse, features: Any, run: Run) -> None:
        rng, m, lengths = run.rng, seen.shape[0], np.diff(seen.starts)
        sampled = rng.random(m) < thresholds.MOST_SEARCHED / seen.count
        sampled[lengths.argmax()] = True
        kept, rows = np.repeat(sampled, lengths), np.flatnonzero(sampled)
        liked = np.flatnonzero(kept & (seen.values >= seen.values.max() / 2) & (seen.values > 0))
        firsts = np.searchsorted(liked, seen.starts)
        counts = np.diff(firsts)
        asked = np.flatnonzero((counts > 0) & (lengths > 1))
        asked = np.sort(rng.permutation(asked)[: thresholds.MOST_ASKED])
        hidden = liked[firsts[asked] + rng.integers(counts[asked])]
        kept[hidden] = False
        self.asked, self._wanted = np.searchsorted(rows, asked), seen.columns[hidden]
        self.seen = part = _part(seen, rows, kept)
        pattern = np.ones(part.count, bool), part.columns, part.starts
        self._barred = scipy.sparse.csr_array(pattern, part.shape)[self.asked]
        self._features = None if features[0] is None else features[0][rows], features[1]
        self._run, self.scores = run, dict[Settings, float]()
        self.rows, self.score = rows, np.inf
        self.estimate: Estimate | None = None

    def _score(self, estimate: Estimate) -> float:
        left, right = estimate.left[self.asked], np.ascontiguousarray(estimate.right.T)
        height = 1 + _BLOCK // right.shape[1]

        def total(share: slice) -> float:
            places = []
            for top in range(share.start, share.stop, height):
                rows = slice(top, min(top + height, share.stop))
                scores, barred = left[rows] @ right, self._barred[rows].tocoo()
                own = scores[np.arange(len(scores)), self._wanted[rows]]
                scores[barred.row, barred.col] = -np.inf
                places.append((scores >= own[:, None]).sum(axis=1, dtype=np.int32))
            return float(np.log1p(np.concatenate(places)).sum())

        return sum(run_over_rows(total, len(left), right.size / 4)) / len(left)

    def improves(self, settings: Settings, margin: float) -> bool:
        """Fit with these settings, and keep the fit if it beats the best by the `margin`."""
        budget = self._run.budget
        if settings in self.scores or (self.scores and budget.spent):
            return False
        problem = settings.problem(self.seen, self._features)
        start = start_for(problem.observations, settings.rank, self._run.rng, self.estimate)
        estimate = Alternating().minimise(problem, start, self._run).estimate
        score = self.scores[settings] = self._score(estimate)
        if better := score < self.score - margin:
            self.score, self.estimate = score, estimate
        return better


def _climb(trials: _HeldOut, best: Settings, names: list[str]) -> Settings:
    """Move each setting up or down its grid for as long as that helps."""
    heaviest = trials.seen.total / trials.seen.count  # A cell without an entry never says more.
    for name in names:
        for ratio in _RATIOS[name], 1 / _RATIOS[name]:
            before = best
            for _ in range(thresholds.MOST_MOVES):
                value: Any = getattr(best, name) * ratio or thresholds.FIRST_TRUST * min(ratio, 1)
                trial = best._replace(**{name: value})
                if name == "unobserved" and value > heaviest:
                    break
                if not trials.improves(trial, thresholds.BETTER_PLACE):
                    break
                best = trial
            if best != before:
                break
    return best


def _between(trials: _HeldOut, best: Settings) -> Settings:
    """The strength at the least of a parabola through the best and its neighbours. The score is
    sharp in it, and this costs no fit."""
    tried = trials.scores.items()
    alike = {x.strength: y for x, y in tried if x._replace(strength=best.strength) == best}
    moves = np.log(np.array(list(alike)) / best.strength) / np.log(thresholds.STRENGTH_RATIO)
    if np.count_nonzero(near := np.abs(moves) < 1.5) < 3:
        return best
    a, b, _ = np.polyfit(moves[near], np.array(list(alike.values()))[near], 2)
    move = float(np.clip(-b / (2 * a), -0.5, 0.5)) if a > 0 else 0.0
    return best._replace(strength=best.strength * thresholds.STRENGTH_RATIO**move)


def search(
    seen: Sparse,
    most: int | None,
    run: Run,
    unobserved: float | None = None,
    features: Any = (None, None),
) -> tuple[Settings, Estimate | None]:
    """The best settings, with a rank of at `most` this and any given weight, and a start."""
    m, n = seen.shape
    most = min(most or thresholds.MOST_FOR_LISTS, m, n)
    # At first, the unobserved cells together weigh a few times as much as the observed ones.
    weight = min(thresholds.FIRST_WEIGHT * seen.count / (m * n), 0.5) * seen.total / seen.count
    strength, rank = thresholds.FIRST_STRENGTH * _size(seen), min(thresholds.FIRST_RANK, most)
    best = Settings(unobserved or weight, strength, rank)
    trials = _HeldOut(seen, features, run.but(tol=None))
    if len(trials.asked) < thresholds.FEWEST_ASKED:
        return best._replace(rank=min(rank, 1 + min(m, n) // 4)), None
    names = ["strength"] if unobserved else ["unobserved", "strength"]
    trusts = [name for name, given in zip(_TRUSTS, features, strict=True) if given is not None]
    trials.improves(best, 0.0)
    best = _climb(trials, best, names + trusts + ["strength"] * bool(trusts))
    while best.rank < most:
        lower, score, estimate = best, trials.score, trials.estimate
        best = best._replace(rank=min(thresholds.RANK_RATIO * best.rank, most))
        trials.improves(best, -np.inf)
        # More components need more penalty, so they are judged only with their own.
        best = _climb(trials, best, trusts + (names[::-1] if best.rank < most else ["strength"]))
        if trials.score > score - thresholds.BETTER_PLACE:
            best, trials.estimate = lower, estimate
            break
    found = trials.estimate
    assert found is not None
    if len(trials.rows) < m:
        found = found.with_factors(np.broadcast_to(0 * found.left[0], (m, found.rank)), found.right)
    return _between(trials, best), found


def _automatic(
    weight_is_given: bool, features: Any, known: Settings | None, task: Task, _: None
) -> Fit:
    data, run, found = task.problem.observations, task.run, None
    assert isinstance(data, Implicit)
    if task.problem.offsets:
        raise ValueError('With unobserved, penalty="auto" fits no offsets. Name a penalty.')
    if known is None:
        weight = data.unobserved if weight_is_given else None
        known, found = search(data.seen, task.bound, run, weight, features)
    problem = known.problem(data.seen, features)
    start = start_for(data, known.rank, run.rng, task.init(problem, known.rank) or found)
    return Alternating().minimise(problem, start, run.but(tol=run.tol or thresholds.FINAL_GAIN))


def _as_named(task: Task, fit: Fit) -> Fit:
    problem = fit.problem.but(manifold=task.run.manifold)
    problem.check(task.run.manifold, fit.rank)
    run = task.run.but(tol=task.run.tol or thresholds.FINAL_GAIN / 10)
    return task.solver(problem).minimise(problem, fit.estimate.copy(), run)


def route(
    weight_is_given: bool = True, features: Any = (None, None), known: Settings | None = None
) -> tuple[Rule, ...]:
    """With `known` settings, there is no search."""
    automatic = partial(_automatic, weight_is_given, features, known)
    return (
        Rule("held-out-lists", first("the unobserved cells are weak zeros"), automatic),
        Rule("solve", lambda task, _: not task.all_auto and "a part is named", _as_named),
    )
