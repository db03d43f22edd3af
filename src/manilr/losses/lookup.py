"""Losses by name, and what else may stand for one."""

from typing import Any

from manilr.losses.base import Loss, ProximalLoss
from manilr.losses.counts import NegativeBinomial
from manilr.losses.function import FunctionLoss
from manilr.losses.ordinal import Ordinal, OrdinalHinge
from manilr.losses.proximal import L1, L21, Equality, Quantile, UserTerm
from manilr.losses.smooth import Cauchy, Huber, Logistic, Poisson, Squared
from manilr.losses.student import StudentT
from manilr.support.registry import Registry

registry = Registry(
    "loss",
    "losses",
    {
        "squared": Squared,
        "huber": Huber,
        "cauchy": Cauchy,
        "student-t": StudentT,
        "logistic": Logistic,
        "poisson": Poisson,
        "negative-binomial": NegativeBinomial,
        "ordinal": Ordinal,
        "ordinal-hinge": OrdinalHinge,
        "l1": L1,
        "l21": L21,
        "quantile": Quantile,
        "equality": Equality,
    },
)


def resolve(loss: Any) -> Loss | ProximalLoss:
    """The loss that a name, class, object or function stands for."""
    if isinstance(loss, str):
        loss = registry[loss]
    if isinstance(loss, type):
        loss = loss()
    if isinstance(loss, Loss | ProximalLoss):
        return loss
    if hasattr(loss, "factor") or hasattr(loss, "invariant"):
        raise TypeError(f"{loss!r} is a penalty. For a loss, use one from manilr.losses.")
    if hasattr(loss, "prox"):
        return UserTerm(loss)
    if callable(loss):
        return FunctionLoss(loss)
    raise TypeError(
        "loss must be a name, an object from manilr.losses, a function of (prediction, target) "
        f"or an object with value and prox, not {loss!r}."
    )
