"""Generated problems with a known answer, and loaders of public data."""

from manilr.datasets.movielens import load_movielens
from manilr.datasets.planted import Planted, make_low_rank
from manilr.datasets.ratings import SyntheticRatings, make_ratings

__all__ = ["Planted", "SyntheticRatings", "load_movielens", "make_low_rank", "make_ratings"]
