"""The rows' prior in time: each node regresses on the ones before it.

z_k  ~  N(transition @ (z_k-p, ..., z_k-1), innovation)
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from manilr.kernels import chains, linalg
from manilr.solvers.bayes.series.timeline import ORDER, Timeline
from manilr.support.types import Array

LONGEST_MEMORY = 0.9995  # the most of a deviation that may last for another step


def lagged_scatter(nodes: Array, timeline: Timeline) -> Array:
    """The sum of the outer products of ORDER + 1 nodes in a row."""
    ends = np.flatnonzero(timeline.ages >= ORDER)
    return linalg.gram(np.hstack([nodes[ends - lag] for lag in range(ORDER, -1, -1)]))


def _stable(transition: Array) -> Array:
    rank, past = transition.shape
    radius = np.abs(np.linalg.eigvals(np.vstack([np.eye(past)[rank:], transition]))).max()
    damping = LONGEST_MEMORY / max(radius, LONGEST_MEMORY)
    return transition * np.repeat(damping ** np.arange(ORDER, 0, -1), rank)


@dataclass(frozen=True, eq=False)
class Autoregression:
    """`start` is the covariance of the first ORDER nodes of a run."""

    transition: Array
    innovation: Array
    start: Array

    @classmethod
    def likeliest(cls, scatter: Array, count: int) -> Autoregression:
        """For the expected `scatter` of this many windows. The transition is shrunk by James and
        Stein's rule, towards one that treats all components alike."""
        rank = len(scatter) // (ORDER + 1)
        past, moment = ORDER * rank, scatter / count
        metric = linalg.inverse(moment[past:, past:])
        moment = moment + np.kron(np.eye(ORDER + 1), moment[past:, past:]) * 1e-9
        traces = np.einsum("aibj,ij->ab", moment.reshape(ORDER + 1, rank, ORDER + 1, rank), metric)
        common = np.kron(np.linalg.solve(traces[:-1, :-1], traces[:-1, -1]), np.eye(rank))

        def innovation(transition: Array) -> Array:
            errors = np.hstack([-transition, np.eye(rank)])
            return linalg.symmetric(errors @ moment @ errors.T)

        own = np.linalg.solve(moment[:past, :past], moment[:past, past:]).T - common
        gain = np.trace(np.linalg.solve(innovation(common), own @ moment[:past, :past] @ own.T))
        transition = _stable(common + own * (1 - own.size / max(count * gain, own.size)))
        return cls(transition, innovation(transition), moment[:past, :past])

    def given(self, timeline: Timeline, precisions: Array) -> Chain:
        """The covariance of the nodes, once each row has been seen with this packed precision."""
        (rank, past), count = self.transition.shape, len(timeline.ages)
        errors = np.hstack([-self.transition, np.eye(rank)])
        prior = errors.T @ linalg.inverse(self.innovation) @ errors, linalg.inverse(self.start)
        factors = np.empty((count, rank, rank)), np.empty((count, rank, past))
        rows = timeline.nodes, timeline.fractions, np.ascontiguousarray(precisions)
        prior = np.ascontiguousarray(prior[0]), np.ascontiguousarray(prior[1])
        return Chain(timeline, *factors, chains.eliminate(prior, timeline.ages, rows, factors))

    def divergence(self, chain: Chain) -> float:
        """That of a posterior from this prior, if the prior has been learned from it."""
        ages = chain.timeline.ages
        prior = np.sum(ages >= ORDER) * np.linalg.slogdet(self.innovation)[1]
        prior += np.sum(ages == 0) * np.linalg.slogdet(self.start)[1]
        return float(prior + chain.log_determinant) / 2


@dataclass(frozen=True, eq=False)
class Chain:
    """A factorised precision of the nodes (see `kernels.chains`)."""

    timeline: Timeline
    roots: Array
    gains: Array
    log_determinant: float

    def solve(self, pulls: Array) -> Array:
        return chains.substitute(self.roots, self.gains, pulls, pulls[:0])

    def draw(self, rng: np.random.Generator) -> Array:
        normal = rng.standard_normal(self.gains.shape[:2])
        return chains.substitute(self.roots, self.gains, np.zeros_like(normal), normal)

    def covariances(self) -> tuple[Array, Array]:
        """The packed one of each row, and what they add to the nodes' `lagged_scatter`."""
        line, rank = self.timeline, self.roots.shape[1]
        out, factors = np.empty((len(line.nodes), rank * (rank + 1) // 2)), (self.roots, self.gains)
        return out, chains.covariances(factors, line.ages, line.nodes, line.fractions, out)
