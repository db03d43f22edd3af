import json
import shlex
from typing import NamedTuple

import pytest

from manilr.cli import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def facts(self):
        assert self.code == 0, self.err
        return json.loads(self.out)

    @property
    def error(self):
        """The one line that a failed command ends with."""
        assert self.code and not self.out and self.err.count("error: ") == 1
        assert self.err.splitlines()[-1].startswith("error: ")
        return self.err.splitlines()[-1]


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    """Runs `manilr <line>` in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return lambda line: Outcome(main(shlex.split(line)), *capsys.readouterr())
