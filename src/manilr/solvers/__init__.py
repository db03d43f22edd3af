"""Solvers: the inner optimizers, the ALM loop around them, and the rank searches around that."""

from typing import TYPE_CHECKING

from manilr.solvers.alm.loop import ALM
from manilr.solvers.bayes.options import VariationalBayes
from manilr.solvers.riemannian.conjugate_gradient import ConjugateGradient
from manilr.solvers.riemannian.descent import RiemannianSolver
from manilr.solvers.riemannian.gauss_newton import GaussNewton
from manilr.solvers.riemannian.lbfgs import LBFGS
from manilr.solvers.riemannian.trust_regions import TrustRegions
from manilr.solvers.sweeps import SOR, GaussSeidel
from manilr.support.lazy import lazy_attributes

if TYPE_CHECKING:
    from manilr.strategy.rank import CoarseToFine, Cut, Grow

__all__ = [
    "ALM",
    "LBFGS",
    "SOR",
    "CoarseToFine",
    "ConjugateGradient",
    "Cut",
    "GaussNewton",
    "GaussSeidel",
    "Grow",
    "RiemannianSolver",
    "TrustRegions",
    "VariationalBayes",
]

# The rank searches are public here, but belong to the layer above, which imports this one.
__getattr__ = lazy_attributes(
    __name__, dict.fromkeys(("CoarseToFine", "Cut", "Grow"), "manilr.strategy.rank")
)


def __dir__() -> list[str]:
    return __all__
