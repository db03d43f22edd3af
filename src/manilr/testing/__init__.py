"""Checks for the authors of losses, penalties, manifolds, solvers and problems.

Each raises an `AssertionError` that lists every property that fails, so it is a test as it stands.
manilr's own parts pass the same checks.
"""

from manilr.testing.losses import check_loss
from manilr.testing.manifolds import check_manifold
from manilr.testing.penalties import check_penalty
from manilr.testing.problems import check_problem
from manilr.testing.solvers import check_solver

__all__ = ["check_loss", "check_manifold", "check_penalty", "check_problem", "check_solver"]
