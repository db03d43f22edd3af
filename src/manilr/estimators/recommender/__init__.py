"""From users' ratings or clicks to predictions and top lists."""

from manilr.estimators.recommender.model import Recommender as Recommender
