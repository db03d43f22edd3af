"""The Bayes loop: mean-field variational inference for a low-rank matrix, under any likelihood.

The model is  y_ij ~ p(y | u_i . v_j + offsets).  The rows of each factor have a Gaussian prior
(Lim and Teh, 2007; Ilin and Raiko, 2010), which `levels` can make a Student t. Over independent
Gaussians q for those rows, and over the priors and the noise, the loop raises the evidence lower
bound

    sum_ij E_q[log p(y_ij | u_i . v_j)]  -  KL(q(U) || prior)  -  KL(q(V) || prior).

A turn solves the weighted least-squares problem that stands for the likelihood, either row by row
or with an inner solver. It then updates the covariances, the noise and the priors. A turn that
lowers the bound is taken again, without momentum and then shorter.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from manilr.kernels import linalg
from manilr.observations import Observations
from manilr.solvers.base import Run, Solver
from manilr.solvers.bayes.inner import improved_means
from manilr.solvers.bayes.likelihoods import Sites
from manilr.solvers.bayes.noise import noise_floor
from manilr.solvers.bayes.posterior import Posterior
from manilr.solvers.bayes.regression import regressed, squared_errors
from manilr.support.blocks import answers, mapped

_SHORTEST = 1 / 16  # of a turn. If that lowers the bound, the cause is not the turn's length.


@dataclass(frozen=True)
class Bound:
    """The evidence lower bound in nats, `score - loss / dispersion`. A loss that is not a
    likelihood has an unknown constant, so two bounds are compared at one dispersion."""

    score: float = -math.inf
    loss: float = 0.0
    dispersion: float = 1.0

    @property
    def value(self) -> float:
        return self.score - self.loss / self.dispersion

    def __sub__(self, other: Bound) -> float:
        dispersion = math.sqrt(self.dispersion) * math.sqrt(other.dispersion)
        return self.score - other.score - (self.loss - other.loss) / dispersion


class Prices(NamedTuple):
    """What the bound must gain before a side's lines get levels of their own."""

    noise: float
    prior: float


class BayesLoop:
    """The state of one fit. `inner` is the solver for the means, or None for per-row sweeps.

    `moved` is the last turn's change in a typical prediction, but for momentum, and `gain`
    its rise in the bound.
    """

    def __init__(
        self, data: Observations, posterior: Posterior, inner: Solver | None, run: Run
    ) -> None:
        self._data, self._inner, self._run = data, inner, run
        self._seen = mapped(lambda block: block.totals[0] > 0, data), data.totals[1] > 0
        self.floor = noise_floor(data)
        self.restart(posterior)

    def restart(self, posterior: Posterior) -> None:
        """Go on from `posterior`, whose bound is not known until the next turn."""
        self.posterior, self._sites = posterior, posterior.likelihood.sites(self._data, posterior)
        self.bound, self.gain, self.moved = Bound(), math.inf, math.inf
        self._before: Any = None  # what momentum needs of the last turn's start
        self._streak, self._length = 0, 1.0

    @property
    def sites(self) -> Observations:
        """The pseudo-targets, weighted by their precisions but for the noise's levels."""
        return self._sites.data

    def _updated(self, posterior: Posterior, price: float | None) -> tuple[Posterior, float]:
        """Both sides and the noise, and the expected log-likelihood under Gaussian noise."""
        # New components have no covariances yet, so their first turn is a sweep.
        inner = (
            self._inner if posterior.rank and posterior.rows.log_determinants is not None else None
        )
        if inner:
            posterior, self.inner_steps = improved_means(
                self.sites, posterior.fetched(), inner, self._run
            )
        score = math.nan
        for side in (0, 1):
            own, sums = regressed(self.sites, posterior, side, hold_factor=bool(inner))
            posterior, noise = posterior.with_side(side, own), posterior.noise
            gaussian, chosen = posterior.likelihood.is_gaussian, price is not None
            if (chosen and posterior.likelihood.adds_noise) or (
                gaussian and (side or not noise.levels[side].even)
            ):
                errors, counts = squared_errors(self._data, self.sites, posterior, side, sums)
                learned, score = noise.learned(side, errors, counts, price)
                # Under any other loss those errors only compare the lines with each other.
                posterior = replace(
                    posterior, noise=learned if gaussian else learned.with_mean(noise.mean)
                )
        return posterior, score

    def _attempt(self, momentum: float, prices: Prices | None) -> tuple[Posterior, Sites, Bound]:
        old = start = self.posterior
        if momentum:
            means, *priors = self._before
            rows, columns = (
                x.with_weights_past(y, momentum) for x, y in zip(old.sides, priors, strict=True)
            )
            ahead = columns.means + momentum * (columns.means - means)
            start = replace(old, rows=rows, columns=replace(columns, means=ahead))
        new, score = self._updated(start, prices and prices.noise)
        for side, seen in enumerate(self._seen):
            own = start.sides[side].towards(new.sides[side], self._length)
            new = new.with_side(side, own.with_learned_prior(seen, prices and prices.prior))
        sites = new.likelihood.sites(self._data, new)
        score = score if sites.score is None else sites.score
        score -= new.rows.divergence(self._seen[0]) + new.columns.divergence(self._seen[1])
        return new, sites, Bound(score, sites.loss, new.noise.variance if sites.loss else 1.0)

    def _rises(self, sites: Sites, bound: Bound) -> bool:
        data = self._data
        if self.bound.score == -math.inf:  # without a bound, only a ruinous turn shows
            ruin = data.count * self.posterior.noise.variance
            return bound.score > -math.inf and sites.loss - self._sites.loss <= ruin
        signal_to_noise = (data.summary.size / self.posterior.noise_size(data)) ** 2
        rounding = np.clip(10 * np.finfo(data.dtype).eps * signal_to_noise, 1e-9, 1e-3)
        return bool(bound - self.bound >= -rounding * data.count)

    def turn(self, prices: Prices | None = None) -> None:
        """With `prices`, the evidence also chooses which sides have levels."""
        old, self.inner_steps = self.posterior, 0
        while True:
            # Nesterov's sequence. An inner solver has a momentum of its own.
            momentum = 0 if self._inner else max(self._streak - 1, 0) / (self._streak + 2)
            new, sites, bound = self._attempt(momentum, prices)
            # A loss has an unknown constant, so its sums under other levels cannot be compared.
            releveled = bool(prices and sites.loss) and not (old.noise.even and new.noise.even)
            if (releveled and bound.score > -math.inf) or self._rises(sites, bound):
                self._streak += self._length == 1
                self._length = min(2 * self._length, 1)
                break
            if momentum:
                self._streak = 0
            elif old.likelihood.is_gaussian or self._length <= _SHORTEST:
                break  # Gaussian updates cannot overshoot
            else:
                self._length /= 2
            del new, sites
        self.posterior = new.likelihood.refitted(self._data, new, sites)
        self._sites, self.bound, self.gain = (
            sites,
            bound,
            math.inf if releveled else bound - self.bound,
        )
        self._before = old.columns.means, old.rows.structure, old.columns.structure
        (before, then), (after, now) = old.whole, new.whole
        parts = (
            answers(lambda a, b: linalg.distance((a, now), (b, then)), after, before)
            if now.size
            else []
        )
        distance = math.hypot(*parts)
        self.moved = (1 - momentum) * distance / math.sqrt(math.prod(self._data.extent))
