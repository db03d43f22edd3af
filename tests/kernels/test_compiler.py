import errno
import importlib.util
import os
import subprocess
import sys

import pytest
from numba.core import caching

from manilr.kernels import compiler

FILES = {
    "constants": "STEP = 1",
    "unrelated": "",
    "helper": """
from manilr.kernels.compiler import inline
from manilr.kernels.constants import STEP
add = inline(lambda x: x + STEP)
""",
    "top": """
from manilr.kernels import (
    helper,
)
from manilr.kernels.compiler import kernel
@kernel
def run(x):
    return helper.add(x)
""",
}


@pytest.fixture
def rerun(tmp_path, monkeypatch):
    """Changes files of a small copy of `kernels`, and calls its kernel as a new process would."""
    folder = tmp_path / "kernels"
    folder.mkdir()
    monkeypatch.setattr(compiler, "_PACKAGE", tmp_path)

    def run(**changes):
        for name, text in changes.items():
            (folder / f"{name}.py").write_text(text)
        compiler._source.cache_clear()
        compiler._fingerprint.cache_clear()
        for name in FILES:
            path = folder / f"{name}.py"
            spec = importlib.util.spec_from_file_location(f"manilr.kernels.{name}", path)
            module = importlib.util.module_from_spec(spec)
            monkeypatch.setitem(sys.modules, spec.name, module)
            exec(compile(path.read_text(), path, "exec"), vars(module))  # past Python's own cache
        return module.run(10), "cached" if module.run.stats.cache_hits else "compiled"

    assert run(**FILES) == (11, "compiled")
    return run


def test_the_cache_follows_what_a_kernel_imports_and_nothing_else(rerun):
    assert rerun(unrelated="x = 1") == (11, "cached")
    assert rerun(constants="STEP = 2") == (12, "compiled")
    assert rerun(helper=FILES["helper"].replace("+", "-")) == (8, "compiled")
    assert rerun() == (8, "cached")


def test_a_full_disk_neither_stops_a_kernel_nor_revives_its_old_code(rerun, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(caching.IndexDataCacheFile, "_save_data", full)
        assert rerun(constants="STEP = 2") == (12, "compiled")
    assert rerun() == (12, "compiled")


def test_with_the_compiler_switched_off_the_error_names_the_switch():
    code = "import manilr; manilr.complete(manilr.observe_entries([0, 9], [0, 9], [1., 2.]), 1)"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    run = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert b"NUMBA_DISABLE_JIT is set" in run.stderr.splitlines()[-1]
