"""Observations: which entries or measurements of a matrix were seen, and their values."""

from manilr.observations.base import Observations
from manilr.observations.inputs import observe, observe_entries, observe_linear
from manilr.observations.operators import random_projection

__all__ = ["Observations", "observe", "observe_entries", "observe_linear", "random_projection"]
