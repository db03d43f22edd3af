"""Generated problems with a known answer, and loaders of public data."""

from manilr.datasets.movielens import load_movielens
from manilr.datasets.planted import Planted, make_low_rank

__all__ = ["Planted", "load_movielens", "make_low_rank"]
