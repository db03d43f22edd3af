import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data sets, which is not part of the repository."""
    folder = os.environ.get("MANILR_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("MANILR_DATA does not name the folder of public data sets")
    return Path(folder).resolve()
