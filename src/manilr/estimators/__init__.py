"""Whole jobs in scikit-learn's terms, each a thin recipe over `complete` or `decompose`."""

from manilr.estimators.clustering import SubspaceClustering
from manilr.estimators.imputer import LowRankImputer
from manilr.estimators.recommender import Recommender
from manilr.estimators.robust_pca import RobustPCA
from manilr.estimators.saving import load

__all__ = ["LowRankImputer", "Recommender", "RobustPCA", "SubspaceClustering", "load"]
