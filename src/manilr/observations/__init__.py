"""Observations: which entries or measurements of a matrix were seen, and their values."""

from manilr.observations.base import Observations as Observations
from manilr.observations.inputs import observe as observe
from manilr.observations.inputs import observe_entries as observe_entries
from manilr.observations.inputs import observe_linear as observe_linear
from manilr.observations.operators import random_projection

__all__ = ["random_projection"]  # the others are public as names of `manilr` itself
