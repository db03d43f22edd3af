"""A penalty on the factors."""

from dataclasses import dataclass

import numpy as np

from manilr.penalties import FactorTerm


@dataclass(frozen=True)
class GroupLasso(FactorTerm):
    """`weight` times the sum of the norms of a factor's rows, which sets weak rows to zero."""

    weight: float = 1.0

    def value(self, x):
        return self.weight * float(np.linalg.norm(x, axis=1).sum())

    def prox(self, v, step):
        norms = np.linalg.norm(v, axis=1, keepdims=True)
        kept = np.maximum(norms - step * self.weight, 0)
        return v * np.divide(kept, norms, out=kept, where=norms > 0)
