"""The imputer's model of a narrow table: one Gaussian of full rank, or an average of mixtures.

One mixture with many components is erratic, like one tree of a forest. So a few are averaged, each
grown from another partition of the rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from manilr.estimators.imputer.parts import InParts
from manilr.kernels import systems
from manilr.solvers.bayes.mixture import MixturePrior
from manilr.support.types import Array, Pair

_COMMON_ROWS = 0.3  # for each column: what the common covariance is worth to a component
_SMOOTHING = 0.03  # of the table's covariance, which every component has at least
_SETTLED = 1e-3  # nats for each parameter: a turn's change, in which chance alone would be 1/2
_MOST_TURNS = 100
_MIXTURE_TURNS = 2  # More would fit each mixture better, but their average hardly.
_LLOYD_TURNS = 3
_FEWEST_ROWS = 8  # in a component, on average
_AUGMENTATIONS = 5


def gaussian(
    table: Array, low_rank: MixturePrior, strength: float, start: MixturePrior | None = None
) -> tuple[MixturePrior, int]:
    """The one Gaussian for these rows, and the turns that it took. The `low_rank` one is worth
    `strength` rows for each column."""
    (count, width), new = table.shape, start or low_rank
    for turns in range(1, _MOST_TURNS + 1):
        old, new = new, new.likeliest(table).leaning_on(low_rank, strength * width)
        if count * new.divergence(old) < _SETTLED * width**2 / 2:
            return new, turns
    return new, _MOST_TURNS


def _partition(filled: Array, size: int, rng: np.random.Generator) -> Array:
    """A rough k-means, in which each column has a random weight."""
    points = (filled * np.sqrt(rng.exponential(size=filled.shape[1]))).astype(np.float32)
    centres = points[rng.choice(len(points), size, replace=False)]
    for _ in range(_LLOYD_TURNS):
        labels = (points @ centres.T - np.sum(centres**2, axis=1) / 2).argmax(axis=1)
        sums = np.transpose([np.bincount(labels, column, size) for column in points.T])
        counts = np.bincount(labels, minlength=size)
        centres = (sums[counts > 0] / counts[counts > 0, None]).astype(np.float32)
    return labels


def mixture(
    table: Array, whole: MixturePrior, filled: Array, size: int, rng: np.random.Generator
) -> MixturePrior:
    """Of up to `size` components, where `whole` is the one Gaussian that `filled` the rows."""
    prior = _COMMON_ROWS * table.shape[1], _SMOOTHING * whole.covariances[0]
    labels = _partition(filled, min(size, len(table) // _FEWEST_ROWS + 1), rng)
    found = whole.split(table, labels).pooled(*prior)
    for _ in range(_MIXTURE_TURNS):
        found = found.likeliest(table).pooled(*prior)
    return found


def information(table: Array) -> Array:
    """For each column, the share of the rows that shows it, discounted by their other holes."""
    seen = ~np.isnan(table)
    return seen.mean(axis=1) @ seen / len(table)


@dataclass(frozen=True, eq=False)
class Mixtures:
    """Each member has some `votes`. `informed` is from `information`, and `discrete` is as for
    `MixturePrior.draw`. The `rank` is that of the low-rank fit on which they lean."""

    members: list[MixturePrior]
    votes: Array
    informed: Array
    discrete: Pair
    rank: int
    steps: int = 0

    @property
    def width(self) -> int:
        return len(self.informed)

    def rows_behind(self, member: MixturePrior) -> Array:
        """How many rows, with the prior's, have shown each column of each component."""
        return member.counts[:, None] * self.informed + self.width + 2

    @cached_property
    def _widening(self) -> list[Array]:
        """A regression on p columns, learned from n rows, predicts with 1 + p / n times its noise's
        variance. Mixtures show that in how they differ."""
        return [
            1 + self.width / self.rows_behind(x).mean(axis=0) * (x.size == 1) for x in self.members
        ]

    def predictive(
        self, table: Array, cells: Pair, settings: Any, times: Array | None = None
    ) -> InParts:
        return InParts(
            table, cells, partial(_Rows, self), partial(self._drawn, table), 8 * self.width
        )

    def _drawn(self, table: Array, rng: np.random.Generator) -> MixturePrior:
        """A member, with a draw of its parameters.

        Where gaps are not nested that draw is too near the fit. So if `table` is large enough to be
        the fit's own, the one Gaussian takes a few steps of data augmentation on it (Tanner and
        Wong, 1987). Mixtures vary enough among themselves.
        """
        member = self.members[rng.choice(len(self.votes), p=self.votes / self.votes.sum())]
        drawn, fitted = member.perturbed(self.rows_behind(member), rng), member.counts.sum()
        if member.size > 1 or len(table) < fitted / 2:
            return drawn
        rows = table[:: max(int(len(table) / fitted), 1)]
        rows = rows[~np.isnan(rows).all(axis=1)]
        for _ in range(_AUGMENTATIONS if len(rows) >= fitted / 2 else 0):
            found = MixturePrior.of_rows(drawn.draw(rows, None, rng))
            found = found.leaning_on(member, self.width)
            drawn = found.perturbed(np.full((1, self.width), len(rows)), rng)
        return drawn

    def state(self, settings: Any) -> dict[str, Any]:
        arrays = {
            "sizes": np.array([member.size for member in self.members]),
            "counts": np.hstack([member.counts for member in self.members]),
            "means": np.vstack([member.means for member in self.members]),
            "covariances": systems.pack(np.vstack([x.covariances for x in self.members])),
            "votes": self.votes,
            "informed": self.informed,
            "choices": self.discrete[0],
            "levels": self.discrete[1],
        }
        return {f"mixtures.{name}": array for name, array in arrays.items()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Mixtures:
        """The kernels trust their arrays, so those from a file must agree with each other."""
        sizes, width = state["mixtures.sizes"], len(state["mixtures.informed"])
        total = int(sizes.sum())
        shapes = {
            "counts": (total,),
            "means": (total, width),
            "covariances": (total, systems.packed_size(width)),
            "votes": sizes.shape,
            "informed": (width,),
            "choices": (width,),
            "levels": (width, 2),
        }
        found = {
            name: np.array(state[f"mixtures.{name}"], np.float64, order="C") for name in shapes
        }
        if any(found[name].shape != shape for name, shape in shapes.items()) or sizes.min() < 1:
            raise ValueError("its arrays disagree in size")
        arrays = found["counts"], found["means"], systems.unpack(found["covariances"])
        parts = zip(*(np.split(array, np.cumsum(sizes)[:-1]) for array in arrays), strict=True)
        discrete = found["choices"].astype(int), found["levels"]
        members, votes = [MixturePrior(*part) for part in parts], found["votes"].astype(int)
        return cls(members, votes, found["informed"], discrete, state["rank_"])


@dataclass(frozen=True, eq=False)
class _Rows:
    model: Mixtures
    table: Array
    cells: Pair

    def moments(self, spreads: bool) -> Pair:
        model, means, squares, votes = self.model, 0.0, 0.0, 0
        for member, own, wider in zip(model.members, model.votes, model._widening, strict=True):
            mean, variance = (x[self.cells] for x in member.moments(self.table))
            gap, votes = mean - means, votes + own
            means = means + gap * (own / votes)
            squares = squares + own * (variance * wider[self.cells[1]] + gap * (mean - means))
        return np.asarray(means), np.sqrt(squares / votes)

    def draw(self, parameters: MixturePrior, rng: np.random.Generator) -> Array:
        return parameters.draw(self.table, self.model.discrete, rng)[self.cells]
