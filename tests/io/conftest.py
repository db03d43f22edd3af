import itertools

import pytest


@pytest.fixture(scope="session")
def save(tmp_path_factory):
    """Write text or bytes to a new file, and return its path."""
    folder, numbers = tmp_path_factory.mktemp("files"), itertools.count()

    def save(contents=b"", suffix=".csv"):
        path = folder / f"{next(numbers)}{suffix}"
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return path

    return save
