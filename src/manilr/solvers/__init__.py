"""Solvers: the inner optimizers, the ALM loop around them, and the rank searches around that."""

from manilr.solvers.alm import ALM
from manilr.solvers.bayes import VariationalBayes
from manilr.solvers.conjugate_gradient import ConjugateGradient
from manilr.solvers.descent import RiemannianSolver
from manilr.solvers.rank import CoarseToFine, Cut, Grow
from manilr.solvers.sweeps import SOR, GaussSeidel
from manilr.solvers.trust_regions import TrustRegions

__all__ = [
    "ALM",
    "SOR",
    "CoarseToFine",
    "ConjugateGradient",
    "Cut",
    "GaussSeidel",
    "Grow",
    "RiemannianSolver",
    "TrustRegions",
    "VariationalBayes",
]
