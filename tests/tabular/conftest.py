import warnings

import pytest

from manilr.io import ReadOptions, read_table


@pytest.fixture
def read(tmp_path):
    """Reads lines of text as a table, and returns it with the warnings that it gave."""

    def read(lines, **options):
        (path := tmp_path / "table.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            table = read_table(path, ReadOptions(**options))
        return table, " ".join(str(warning.message) for warning in caught)

    return read
