"""What becomes of a plain function that is not an ordinary smooth loss."""

import autograd.numpy as anp
import numpy as np
import pytest

import manilr


@pytest.mark.parametrize("function", [lambda e: e**2, lambda p, y, z: p, abs, anp.abs])
def test_the_wrong_number_of_arguments_is_named(function):
    with pytest.raises(ValueError, match=r"\(prediction, target\)") as caught:
        manilr.Problem(np.eye(3), loss=function)
    assert "autograd" not in str(caught.value)
