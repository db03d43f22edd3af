"""Which sizes of mixture join the one Gaussian, and with how many votes.

Two mixtures of each size are tried on held-out cells. Two tell the error that their kind shares
from the scatter that averaging removes, and so what any number of them would do. Each vote then
goes where it gains most (Caruana, Niculescu-Mizil, Crew and Ksikes, 2004).
"""

from dataclasses import dataclass, replace

import numpy as np

from manilr.estimators.imputer.holdout import some_rows
from manilr.estimators.imputer.mixtures import Mixtures, mixture
from manilr.solvers.bayes.mixture import MixturePrior
from manilr.support.types import Array, Pair

_SIZES = (8, 32, 128)
_MOST_VOTES, _FEWEST_VOTES = 8, 2
_WORTHWHILE = 0.98  # of the squared error so far, which a larger size must get below
_ROWS_IN_A_COMPONENT = 16  # on average, for any size but the first
_MOST_ROWS = 5000  # for one mixture. Each has its own.
_GROSS = 3.0  # standard deviations: a larger error has no more say
_AFFORDABLE = 1e11  # multiply-adds, to fill the table


@dataclass(frozen=True, eq=False)
class Ballot:
    """The `votes` for the one Gaussian and for each size, and the `model` of the trial's members.
    `gain` is what that wins on held-out cells, in standard errors."""

    votes: Array
    model: Mixtures
    gain: float

    def refitted(self, single: Mixtures, table: Array, rng: np.random.Generator) -> Mixtures:
        """With a mixture for each of their votes, beside the `single` Gaussian of these rows."""
        whole, own = single.members[0], int(self.votes[0])
        members, filled = [whole] * (own > 0), None
        for size in np.repeat(_SIZES[: len(self.votes) - 1], self.votes[1:]).tolist():
            rows = some_rows(table, _MOST_ROWS, rng)
            if filled is None or len(rows) < len(table):
                filled = whole.moments(rows)[0]
            members.append(mixture(rows, whole, filled, size, rng))
        votes = np.array([own if member is whole else 1 for member in members])
        return replace(single, members=members, votes=votes)


def _allotted(errors: list[Array], total: int) -> tuple[Array, float]:
    """The votes for each kind, whose `errors` have a row for each of its one or two members; and
    the squared error to expect of their average."""
    shared = np.array([own.mean(axis=0) for own in errors])
    scatter = np.array([np.mean((own[0] - own[-1]) ** 2) / 2 for own in errors])
    gram = shared @ shared.T / shared.shape[1] - np.diag(scatter / 2)
    votes = np.zeros(len(errors), int)
    for cast in range(1, total + 1):
        options = votes + np.eye(len(errors), dtype=int)
        expected = (np.sum(options @ gram * options, axis=1) + options @ scatter) / cast**2
        votes = options[expected.argmin()]
    return votes, float(expected.min())


def ballot(
    single: Mixtures, table: Array, cells: Pair, truth: Array, work: float, rng: np.random.Generator
) -> Ballot | None:
    """For the `single` Gaussian of a `table` whose `cells` hide this `truth`. It takes `work` to
    fill all of the user's rows. None if no mixture gains."""
    whole, rows = single.members[0], table[~np.isnan(table).all(axis=1)]
    first, filled = whole.moments(table)[0][cells] - truth, whole.moments(rows)[0]
    weights = _GROSS / np.maximum(np.abs(first), _GROSS)
    kinds: list[list[MixturePrior]] = [[whole]]
    errors = [(first * weights)[None]]
    votes, lowest = _allotted(errors, 1)
    for size in _SIZES:
        # Eight components are judged in about the time of one, and a few of them fill each row.
        total = int(min(_AFFORDABLE / (work * (2 + size / 8)), _MOST_VOTES))
        crowded = size > _SIZES[0] and len(rows) < _ROWS_IN_A_COMPONENT * size
        if crowded or total < _FEWEST_VOTES:
            break
        kinds.append([mixture(rows, whole, filled, size, rng) for _ in range(2)])
        errors.append(weights * [member.moments(table)[0][cells] - truth for member in kinds[-1]])
        new, error = _allotted(errors, total)
        if error >= _WORTHWHILE * lowest:
            break
        votes, lowest = new, error
    if len(votes) == 1:
        return None
    mixed = np.average([own.mean(axis=0) for own in errors[: len(votes)]], 0, votes)
    squares = errors[0][0] ** 2
    doubt = np.std(squares - mixed**2) / np.sqrt(len(squares))
    voted = [(x, 2 * n // len(own)) for own, n in zip(kinds, votes, strict=False) if n for x in own]
    model = replace(single, members=[x for x, _ in voted], votes=np.array([n for _, n in voted]))
    return Ballot(votes, model, float((squares.mean() - lowest) / (doubt or np.inf)))
