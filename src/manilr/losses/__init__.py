"""Losses: how far a prediction is from what was observed. They are summed over the data."""

from manilr.losses.base import Loss, ProximalLoss
from manilr.losses.columns import ByColumn
from manilr.losses.counts import NegativeBinomial
from manilr.losses.lookup import registry as registry
from manilr.losses.lookup import resolve as resolve
from manilr.losses.ordinal import Ordinal, OrdinalHinge
from manilr.losses.proximal import L1, L21, Equality, Quantile
from manilr.losses.smooth import Cauchy, Huber, Logistic, Poisson, Squared
from manilr.losses.student import StudentT

__all__ = [
    "L1",
    "L21",
    "ByColumn",
    "Cauchy",
    "Equality",
    "Huber",
    "Logistic",
    "Loss",
    "NegativeBinomial",
    "Ordinal",
    "OrdinalHinge",
    "Poisson",
    "ProximalLoss",
    "Quantile",
    "Squared",
    "StudentT",
]
