import os
from pathlib import Path

import pytest
from hypothesis import settings

if "PYTEST_XDIST_WORKER" in os.environ:  # Idle BLAS threads spin, and would slow the other worker.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("quick", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """An id that holds an object's address differs in each run, so that test cannot be chosen."""
    unstable = [item.nodeid for item in items if " at 0x" in item.nodeid]
    if unstable:
        raise pytest.UsageError(f"Give these tests ids that do not change: {unstable}")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data sets, which is not part of the repository."""
    folder = os.environ.get("MANILR_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("MANILR_DATA does not name the folder of public data sets")
    return Path(folder).resolve()
