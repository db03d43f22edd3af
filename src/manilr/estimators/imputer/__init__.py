"""From a table with holes to a filled one, with error bars and multiple imputations."""

from manilr.estimators.imputer.estimator import LowRankImputer as LowRankImputer
