"""Whole jobs in scikit-learn's terms, each a thin recipe over `complete` or `decompose`."""

from manilr.estimators.saving import load

__all__ = ["load"]
