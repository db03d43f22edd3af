import errno
import os
import signal
import stat
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import pytest

from manilr.support.atomic import atomic_path, atomic_write, check_writable

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")


@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt])
def test_failure_leaves_the_old_file_and_nothing_else(tmp_path, failure):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(failure), atomic_write(path) as file:
        file.write(b"new")
        raise failure
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_scratch_path_has_the_suffix_and_appears_only_at_the_end(tmp_path):
    path = tmp_path / "out.mp4"
    with atomic_path(path) as scratch:
        scratch.write_text("new")
        assert scratch.suffix == ".mp4" and not path.exists()
    assert path.read_text() == "new"


@posix
def test_new_file_has_normal_permissions(tmp_path):
    (tmp_path / "plain").write_bytes(b"")
    with atomic_write(tmp_path / "atomic"):
        pass
    assert (tmp_path / "atomic").stat().st_mode == (tmp_path / "plain").stat().st_mode


@posix
def test_link_and_permissions_survive(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    real.touch(0o600)
    link.symlink_to(real)
    with atomic_write(link) as file:
        file.write(b"new")
    assert link.is_symlink() and real.read_text() == "new"
    assert stat.S_IMODE(real.stat().st_mode) == 0o600


@posix
def test_pipe_is_written_and_not_replaced(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    with atomic_write(pipe) as file:
        file.write(b"new")
    assert os.read(reader, 9) == b"new" and pipe.is_fifo()
    os.close(reader)


def test_errors_name_the_users_path(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"), atomic_write(tmp_path / "absent" / "x"):
        pass
    with pytest.raises(IsADirectoryError), atomic_write(tmp_path):
        pass


def write(path):
    with atomic_write(path) as file:
        file.write(b"new")


@posix
@pytest.mark.parametrize("name", ["/dev/fd/{}", "link"])
@pytest.mark.parametrize("mode", ["ab", "wb"])
def test_an_open_log_is_continued(tmp_path, name, mode):
    with (tmp_path / "log").open(mode, buffering=0) as log:
        (tmp_path / "link").symlink_to(f"/dev/fd/{log.fileno()}")
        log.write(b"before ")
        with atomic_write(tmp_path / name.format(log.fileno())) as file:
            file.write(b"few")
            file.seek(0)  # as the writers of zip files do
            file.write(b"n")
        log.write(b" after")
    assert (tmp_path / "log").read_text() == "before new after"


@pytest.mark.skipif(os.name != "posix" or os.geteuid(), reason="needs root, to give a file away")
@pytest.mark.parametrize("privileged", [True, False])
def test_the_owner_is_kept(tmp_path, monkeypatch, privileged):
    (path := tmp_path / "out").write_text("old and long")
    os.chown(path, 1234, 5678)
    path.chmod(0o664)
    if not privileged:
        monkeypatch.setattr(os, "chown", Mock(side_effect=PermissionError))
    write(path)
    status = path.stat()
    assert (status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode)) == (1234, 5678, 0o664)
    assert [x.read_text() for x in tmp_path.iterdir()] == ["new"]


def test_a_file_that_is_a_mount_point_is_overwritten(tmp_path, monkeypatch):
    (path := tmp_path / "out").write_text("old and long")
    monkeypatch.setattr(Path, "replace", Mock(side_effect=OSError(errno.EBUSY, "Busy")))
    write(path)
    assert [x.read_text() for x in tmp_path.iterdir()] == ["new"]


@posix
@pytest.mark.parametrize("name", ["locked/out", "link"])
def test_a_writable_file_in_a_read_only_folder_is_refused_early(tmp_path, monkeypatch, name):
    (tmp_path / "locked").mkdir()
    (tmp_path / "locked/out").touch()
    (tmp_path / "link").symlink_to("locked/out")
    monkeypatch.setattr(os, "access", lambda path, _: Path(path).name != "locked")  # even for root
    with pytest.raises(PermissionError, match=f"its folder.*{name}"):
        check_writable(tmp_path / name)


@posix
def test_a_program_that_is_terminated_while_writing_leaves_nothing(tmp_path):
    code = f"""
import signal
from manilr.support.atomic import atomic_write
with atomic_write({str(tmp_path / "a")!r}), atomic_write({str(tmp_path / "b")!r}):
    signal.raise_signal(signal.SIGTERM)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == -signal.SIGTERM
    assert not list(tmp_path.iterdir())
