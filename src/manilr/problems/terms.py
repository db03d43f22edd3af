"""A problem as the solvers see it: its parts, already checked, and the sizes that they imply."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from manilr import manifolds
from manilr.observations import Observations
from manilr.problems.subspace import subspace_side
from manilr.support.caching import cached_property
from manilr.support.types import Array, Pair, Shape

# A loss is probed on part of the data's sample, since a user's function may be slow. An order of
# magnitude is enough for its curvature, and the scale needs a digit.
_FOR_CURVATURE, _FOR_SCALE, _FOR_FLOOR = np.s_[::16], np.s_[::4], np.s_[:256]


@dataclass(eq=False)
class Terms:
    """The parts of a `Problem`, or of one that a solver has derived from it."""

    observations: Observations
    loss: Any
    penalty: Any = None
    offsets: bool = False
    penalty_scale: float = 1.0  # the ALM loop's inner problems scale the penalty
    outer_scale: float | None = None  # an inner problem's `scale` is that of the outer one
    outer_stiffness: float | None = None  # what the ALM loop has measured in place of `stiffness`
    block_preconditioner: bool = False  # each row's own Gram matrix, for thin sampling
    row_inverses: Pair | None = None  # those blocks' packed inverses, if they are known already
    manifold: type[manifolds.LowRankManifold] = manifolds.Factored  # where it is to be solved
    prediction_penalty: Any = None  # a smooth one, of factors that include the offsets

    @property
    def shape(self) -> Shape:
        return self.observations.shape

    @property
    def smooth(self) -> bool:
        return self.loss.smooth and (self.penalty is None or self.penalty.smooth)

    @property
    def invariant(self) -> bool:
        return self.penalty is None or self.penalty.invariant

    @property
    def least_squares(self) -> bool:
        squared = self.loss.smooth and self.loss.cap == np.inf
        return squared and self.observations.count > 0 and self.prediction_penalty is None

    @property
    def is_least_at_the_data(self) -> bool:
        """Whether a prediction that equals its target is the best one, as it is without a link."""
        targets = self.observations.summary.sample[::16].astype(np.float64)
        with np.errstate(all="ignore"):
            return not np.any(self.loss.slope(targets, targets))

    def but(self, **changes: Any) -> Terms:
        """These terms with other parts, which the caller vouches for."""
        kept = {name: getattr(self, name) for name in Terms.__dataclass_fields__}
        return Terms(**kept | changes)

    def check(self, manifold: type[manifolds.LowRankManifold], rank: int) -> None:
        """Refuse a penalty that has no meaning on this manifold, or a faulty function."""
        if self.penalty is not None:
            self.penalty.check(self.shape, rank)
        of_span = hasattr(manifold, "kept_side") and subspace_side(self, rank) is not None
        if manifold.needs_invariance and not (self.invariant or of_span):
            raise ValueError(
                f"{self.penalty!r} depends on the factors, but a point of the {manifold.__name__} "
                'manifold fixes only their product. Use manifold="factored" or "stiefel".'
            )

    @cached_property
    def stiffness(self) -> float:
        """A typical curvature of the loss near a good fit."""
        if self.outer_stiffness is not None:
            return self.outer_stiffness
        if not self.loss.smooth or self.loss.cap is not None:
            return 1.0
        return self.loss.stiffness(self._targets(_FOR_CURVATURE))

    @cached_property
    def parameter_stiffness(self) -> Array:
        """The same in each of the loss's own parameters, for one entry."""
        return self.loss.parameter_stiffness(self._targets(_FOR_CURVATURE))

    def _targets(self, part: slice) -> Array:
        return self.observations.summary.sample[part].astype(np.float64)

    @property
    def cell_curvature(self) -> float:
        """The mean curvature of the data term in one cell. A gradient over it is a move of X."""
        return self.observations.density * self.stiffness

    @property
    def floor(self) -> float:
        """The cost of an exact fit, if the loss adds the same constant to every entry."""
        if not self.loss.smooth or self.loss.cap is not None:
            return 0.0
        targets = self._targets(_FOR_FLOOR)
        with np.errstate(all="ignore"):
            values = self.loss.value(targets, targets)
        return float(values[0]) * self.observations.total if np.all(values == values[0]) else 0.0

    @cached_property
    def scale(self) -> float:
        """The size of the data as the loss sees it: for the squared loss, its norm."""
        data = self.observations
        if self.outer_scale is not None:
            return self.outer_scale
        if not data.count or self.loss.cap == np.inf:
            return data.norm
        energy = self.loss.energy(self._targets(_FOR_SCALE))
        total = data.total if data.entrywise else data.count
        return float(np.sqrt(total * energy)) if np.isfinite(energy) else 0.0
