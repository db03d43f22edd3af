"""The search for a step, on slopes whose zero is known."""

import numpy as np
import pytest

from manilr.problems.secant import flat_step


@pytest.mark.parametrize("first", [0.02, 0.7, 3, 100])
@pytest.mark.parametrize(
    "rise",
    [lambda t: t, lambda t: np.tanh(t) / np.tanh(1), lambda t: np.expm1(t) / np.expm1(1)],
    ids=["linear", "levelling", "exponential"],
)
def test_it_ends_where_the_slope_is_nearly_flat(rise, first):
    assert rise(flat_step(-1.0, rise, first)) == pytest.approx(1, abs=0.3)


def test_it_retreats_from_an_overflow():
    assert flat_step(-1.0, lambda t: t if t < 2 else np.nan, 10) == pytest.approx(1, abs=0.3)
