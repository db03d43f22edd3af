"""The methods of five papers by name, each a short recipe of the library's parts.

Every function takes the data, then `rank`, and returns a `Result`. Each also takes the options of
`manilr.solve`, where `solver` replaces the paper's inner solver. docs/papers.md has the models,
the papers' tables rerun, and where a recipe departs from what is printed.
"""

from manilr.papers.chen import hmfalm, hmfalm_complete, hmfalm_lrr, hmfalm_recommend
from manilr.papers.lara import alm_gs, alm_sor, lmafit
from manilr.papers.liu import slrf_almm, slrf_pfm
from manilr.papers.shang import rbf, rbf_complete, rbf_cpcp
from manilr.papers.yan import arss, bnrcg, lrgeomcg, robust_alm

__all__ = [
    "alm_gs",
    "alm_sor",
    "arss",
    "bnrcg",
    "hmfalm",
    "hmfalm_complete",
    "hmfalm_lrr",
    "hmfalm_recommend",
    "lmafit",
    "lrgeomcg",
    "rbf",
    "rbf_complete",
    "rbf_cpcp",
    "robust_alm",
    "slrf_almm",
    "slrf_pfm",
]
