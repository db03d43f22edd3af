"""Which model the imputer fits, as held-out cells decide.

1. The Bayes loop finds one subspace, in each coding that may suit the table.
2. A narrow table gets a Gaussian of full rank that leans on it. The best coding goes on.
3. Mixtures of more and more components join, for as long as their average gains.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from manilr.estimators import choices, results
from manilr.estimators.imputer import mixtures, voting
from manilr.estimators.imputer.answers import Answers
from manilr.estimators.imputer.coding import Coding, candidates
from manilr.estimators.imputer.holdout import Split, cells_of, some_rows
from manilr.estimators.imputer.mixtures import Mixtures
from manilr.estimators.imputer.model import Model
from manilr.estimators.imputer.subspace import Subspace
from manilr.estimators.imputer.variables import is_default_model
from manilr.estimators.tables import units
from manilr.solvers import VariationalBayes
from manilr.solvers.bayes.mixture import MixturePrior
from manilr.support.checks import generator, is_auto
from manilr.support.types import Array, Shape
from manilr.tabular.types import Type, Variable

# Of the held-out error, what a more elaborate choice must get below.
_WORTHWHILE = 0.99
_CLEARLY = 0.95  # for one subspace, whose draws are only approximate, and for a loose prior
_STANDARD_ERRORS = 2.0  # by which mixtures must win, too

_RANKS = (8, 16, 32, 64, 128)
_RANKS_IF_NARROW = 3
# Rows for each column that the subspace is worth to the full rank. Firm is nearly always better,
# but would hide a total that few rows show whole.
_FIRM, _LOOSE, _UNJUDGED = 4.0, 0.3, 1.0
_ROWS_FOR_FULL_RANK = 5  # for each column
_REPORT_TOL = 3e-3  # for a fit that only has to give two digits of its error, and a start

# What is affordable. Work is in multiply-adds.
_ANY_RANK = 2e8  # in a sweep, up to which every rank is simply allowed
_ROW_AT_FULL_RANK = 3e5
_TURN_AT_FULL_RANK = 3e8
_MOST_CELLS = 2.5e6  # that a fit sees. More would not change its error by a tenth of a per cent.
_FITTED_ROWS = 1000  # enough to judge a subspace, though not to choose its rank
_LOOSE_ROWS = 300  # for each column, beyond which the two strengths come to the same


class Fitted(NamedTuple):
    coding: Coding
    model: Model
    report: Array


@dataclass(frozen=True, eq=False)
class _Trial:
    """`table` is the split's, coded."""

    coding: Coding
    table: Array
    bound: Any
    subspace: Subspace
    model: Model
    guesses: Array
    error: float
    strength: float = _FIRM
    ballot: voting.Ballot | None = None


def _bounds_to_try(shape: Shape) -> list[Any]:
    """With many rows, a component that merely absorbs a column's noise is never dropped. It does
    no harm, but a sweep's cost grows as the cube of the rank."""
    most = min(shape)
    if shape[0] * most**2 * (shape[1] + most) <= _ANY_RANK:
        return ["auto"]
    return sorted({min(rank, most) for rank in _RANKS})


def _row_work(table: Array) -> float:
    return table.shape[1] ** 2 + float(np.mean(np.isnan(table).sum(axis=1) ** 3.0))


def _with_data(table: Array) -> Array:
    return table[~np.isnan(table).all(axis=1)]


class Selection:
    """For these `values` of these variables, which `bounded` has within the user's bounds."""

    def __init__(
        self,
        values: Array,
        variables: list[Variable],
        bounded: list[Variable],
        settings: Any,
        callback: Callable[..., Any] | None,
    ) -> None:
        self._bounded, self._settings, self._callback = bounded, settings, callback
        # A child stream, or the same seed would pick the very cells that a user's test has hidden.
        self._rng = generator(settings.random_state).spawn(1)[0]
        self._count, self._missing = len(values), np.isnan(values).sum(axis=0)
        in_a_row = values.shape[1] - self._missing.sum() / len(values)
        self._values = some_rows(values, _MOST_CELLS / in_a_row, self._rng)
        self._codings = list(candidates(variables, self._values, settings))
        shape = len(self._values), len(self._codings[0].sources)
        bayes = isinstance(choices.solve_options(settings, shape)["solver"], VariationalBayes)
        free = bayes and is_auto(settings.rank)
        self._bounds = _bounds_to_try(shape) if free else [settings.rank]
        self._judged = np.array([variable.filled for variable in variables])
        share = settings.holdout or 0.1 * (len(self._bounds) > 1)
        self._split = Split.of(self._values, self._judged, share, self._rng)
        table = _with_data(self._codings[0].coded(self._split.sample))
        self._work = _row_work(table)
        self._narrow = (
            is_default_model(settings)
            and len(table) >= _ROWS_FOR_FULL_RANK * shape[1]
            and self._work <= _ROW_AT_FULL_RANK
        )
        if self._narrow and len(self._bounds) > 1:  # The full rank does what a high one would.
            self._bounds = self._bounds[: 1 if self._codings[0].owners.size else _RANKS_IF_NARROW]
        self._rough = bayes and (len(self._bounds) == 1 or self._narrow) and settings.tol is None
        if not bayes:  # The mean of a curve needs error bars.
            self._codings = [x for x in self._codings if np.all(x.power == 1)]

    def fitted(self) -> Fitted:
        split, coding = self._split, self._codings[0]
        if not (split.held & self._judged).any():
            table = coding.coded(self._values)
            subspace = self._subspace(table, self._bounds[-1])
            whole = self._full_rank(coding, table, subspace, _UNJUDGED) if self._narrow else None
            report = split.report(split.sample, self._bounded, self._missing)
            return Fitted(coding, whole or subspace, report)
        best = self._first_trial(coding, self._bounds)
        for coding in self._codings[1:]:
            rival = self._first_trial(coding, [best.bound])
            best = rival if rival.error < _WORTHWHILE * best.error else best
        best = self._with_mixtures(best) if isinstance(best.model, Mixtures) else best
        report = split.report(best.guesses, self._bounded, self._missing)
        return Fitted(best.coding, self._final(best), report)

    def _subspace(self, table: Array, bound: Any, *earlier: Subspace, **given: Any) -> Subspace:
        given["callback"] = self._callback
        return Subspace.fitted(table, self._settings, bound, *earlier, **given)

    def _full_rank(
        self,
        coding: Coding,
        table: Array,
        subspace: Subspace,
        strength: float,
        start: MixturePrior | None = None,
    ) -> Mixtures | None:
        """None if the subspace is exact, and so leaves nothing to learn."""
        if not (posterior := results.posterior_of(subspace.result)) or subspace.is_exact:
            return None
        table = some_rows(_with_data(table), _TURN_AT_FULL_RANK / self._work, self._rng)
        low_rank = MixturePrior.of_low_rank(posterior)
        whole, turns = mixtures.gaussian(table, low_rank, strength, start)
        about = mixtures.information(table), coding.discrete(), subspace.rank
        return Mixtures([whole], np.ones(1, int), *about, turns + subspace.steps * (not start))

    def _judge(self, coding: Coding, model: Model) -> tuple[Array, float]:
        """A table of guesses, and their mean absolute error, which gross errors cannot swamp."""
        split, variables = self._split, self._bounded
        held = split.held & self._judged
        found = Answers(model, coding, variables, split.kept, held, self._settings)
        guesses, columns = np.zeros_like(split.sample), found.cells[1]
        guesses[found.cells] = found.points()
        errors = np.abs(guesses[found.cells] - split.sample[found.cells])
        spreads = units(split.sample, robust=False)[1]
        spreads[spreads == 0] = np.inf
        labels = np.array([x.is_judged_by_accuracy for x in variables])[columns]
        return guesses, float(np.mean(np.where(labels, errors > 0, errors / spreads[columns])))

    def _first_trial(self, coding: Coding, bounds: list[Any]) -> _Trial:
        """The best subspace within these `bounds` on its rank, or the full rank."""
        table = coding.coded(self._split.kept)
        trials: list[_Trial] = []
        few = len(self._bounds) == 1 or self._narrow
        some = some_rows(table, _FITTED_ROWS, self._rng) if few else table
        tol = _REPORT_TOL if self._rough else self._settings.tol
        for bound in bounds:
            found = self._subspace(some, bound, tol=tol)
            trial = _Trial(coding, table, bound, found, found, *self._judge(coding, found))
            if trials and trial.error > _WORTHWHILE * trials[-1].error:
                break
            trials.append(trial)
            if len(bounds) == 1 or found.rank <= bound / 2:
                break
        best = trials[-1]
        if not self._narrow or not (whole := self._at_full_rank(best, _FIRM)):
            return best
        if len(table) < _LOOSE_ROWS * table.shape[1]:
            loose = self._at_full_rank(whole, _LOOSE)
            whole = loose if loose and loose.error < _CLEARLY * whole.error else whole
        return best if best.error < _CLEARLY * whole.error else whole

    def _at_full_rank(self, trial: _Trial, strength: float) -> _Trial | None:
        start = trial.model.members[0] if isinstance(trial.model, Mixtures) else None
        model = self._full_rank(trial.coding, trial.table, trial.subspace, strength, start)
        if model is None:
            return None
        guesses, error = self._judge(trial.coding, model)
        return replace(trial, model=model, guesses=guesses, error=error, strength=strength)

    def _with_mixtures(self, trial: _Trial) -> _Trial:
        single, coding = trial.model, trial.coding
        assert isinstance(single, Mixtures)
        cells = cells_of((self._split.held & self._judged)[:, coding.sources])
        truth, work = coding.coded(self._split.sample)[cells], self._count * self._work
        ballot = voting.ballot(single, trial.table, cells, truth, work, self._rng)
        # One Gaussian's chances are straight lines, so a level between two others would never win.
        needed = any(x.filled and x.type is Type.UNORDERED for x in coding.variables)
        if ballot is None or (ballot.gain < _STANDARD_ERRORS and not needed):
            return trial
        return replace(trial, guesses=self._judge(coding, ballot.model)[0], ballot=ballot)

    def _final(self, trial: _Trial) -> Model:
        """The trial's choice, fitted to all the cells."""
        table, model = trial.coding.coded(self._values), trial.model
        if not isinstance(model, Mixtures):
            return self._subspace(table, trial.bound, trial.subspace)
        start = model.members[0]
        single = self._full_rank(trial.coding, table, trial.subspace, trial.strength, start)
        assert single is not None
        if trial.ballot is None:
            return single
        return trial.ballot.refitted(single, _with_data(table), self._rng)
