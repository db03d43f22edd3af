import pickle
import subprocess
import sys

import pytest

import manilr


def test_the_names_of_a_fresh_import():
    code = """
import pickle, sys
import manilr
assert "numpy" not in sys.modules and "complete" in dir(manilr)
loss = pickle.load(sys.stdin.buffer)
assert type(loss) is manilr.losses.Huber
assert manilr.result.Step is manilr.Step
from manilr import *
assert set(manilr.__all__) <= set(globals())
"""
    subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(manilr.losses.Huber(2.0)), check=True
    )


@pytest.mark.parametrize("name", ["nothing", "__main__", "no.thing", ""])
def test_an_unknown_name_is_an_attribute_error(name):
    with pytest.raises(AttributeError, match="has no attribute"):
        getattr(manilr, name)
